"""Random stored vectors, for fitting filters and for calibrating them."""

import numpy as np
from numpy.typing import NDArray

from streamlsf.arrays import Floats, UInt64s
from streamlsf.storage import items
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, State


def is_held_out(row_ids: UInt64s) -> NDArray[np.bool_]:
    """One item in eight never shapes a filter, so that it can stand in for an unseen query."""
    return row_ids * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(61) == 0  # type: ignore[no-any-return]


def generator(generation: Generation, *stream: int) -> np.random.Generator:
    seed = generation.plan.seed
    return np.random.default_rng(None if seed is None else [seed, *stream])


def pool(txn: Txn, state: State, *, held_out: bool, least: int = 1) -> UInt64s:
    live = items.live_row_ids(txn, state)
    chosen = live[is_held_out(live) == held_out]
    return chosen if len(chosen) >= least else live


def choose(row_ids: UInt64s, count: int, rng: np.random.Generator) -> UInt64s:
    """Up to `count` of them, in order."""
    return (
        row_ids
        if count >= len(row_ids)
        else np.sort(rng.choice(row_ids, count, replace=False, shuffle=False))
    )


def vectors_of(txn: Txn, state: State, row_ids: UInt64s) -> Floats:
    return items.as_vectors(state, items.take_records(txn, state, row_ids).heads)


def draw(txn: Txn, state: State, row_ids: UInt64s, count: int, rng: np.random.Generator) -> Floats:
    return vectors_of(txn, state, choose(row_ids, count, rng))
