"""Random stored vectors, for fitting filters and for calibrating them."""

import numpy as np
from numpy.typing import NDArray

from streamlsf.arrays import Floats, Numbers
from streamlsf.storage import items
from streamlsf.storage.state import Generation, State
from streamlsf.storage.values import Txn


def is_held_out(numbers: Numbers) -> NDArray[np.bool_]:
    """One item in eight never shapes a filter, so that it can stand in for an unseen query."""
    return numbers * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(61) == 0  # type: ignore[no-any-return]


def generator(generation: Generation, *stream: int) -> np.random.Generator:
    seed = generation.plan.seed
    return np.random.default_rng(None if seed is None else [seed, *stream])


def pool(txn: Txn, state: State, *, held_out: bool) -> Numbers:
    live = items.live_numbers(txn, state)
    chosen = live[is_held_out(live) == held_out]
    return chosen if len(chosen) else live


def draw(txn: Txn, state: State, numbers: Numbers, count: int, rng: np.random.Generator) -> Floats:
    """Up to `count` of the items' vectors."""
    chosen = (
        numbers
        if count >= len(numbers)
        else np.sort(rng.choice(numbers, count, replace=False, shuffle=False))
    )
    return items.as_units(state, items.take_records(txn, state, chosen).heads)
