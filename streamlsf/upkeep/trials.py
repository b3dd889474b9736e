"""Calibrates a generation of fitted filters, some trial queries in each step."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import NO_NUMBERS, Floats, Numbers
from streamlsf.search import calibration, stopping
from streamlsf.search.nearest import NO_FLOOR
from streamlsf.search.prober import Prober
from streamlsf.storage import items, keys
from streamlsf.storage.buckets import Fetcher
from streamlsf.storage.environment import Environment
from streamlsf.storage.state import Generation, State
from streamlsf.storage.values import Txn, delete_prefix, get_blob, put_blob
from streamlsf.upkeep import sampling

TRIALS = 1_000
MOST_USER_QUERIES = 4_000
_DEEP_EVERY = 5  # recall varies less between queries at the largest k, so fewer need to seek that many
_STEP_WORK = 2**33  # entries scanned × dimension
_LEAST_ITEMS = 1_024  # below this, probing everything is cheap
_STALE_SHARE = 0.4  # of the items, changed since the last calibration


def applies(state: State, generation: Generation) -> bool:
    return generation.plan.filters == "fitted" and generation.plan.m > 1 and state.count >= _LEAST_ITEMS


def is_due(state: State) -> bool:
    serving = state.serving
    stale = state.changes - serving.calibrated_changes >= _STALE_SHARE * state.count
    return applies(state, serving) and (serving.trials > 0 or not serving.calibration or stale)


def set_user_queries(txn: Txn, state: State, queries: Floats) -> None:
    """From now on they are the trials. None at all returns to stored items."""
    chosen = np.random.default_rng(0).permutation(len(queries))[:MOST_USER_QUERIES]
    put_blob(txn, keys.QUERIES, queries[chosen].tobytes())
    for generation in state.generations:
        delete_prefix(txn, keys.of_generation(generation.number, keys.TRIALS))
        generation.trials, generation.calibrated_changes = 0, -state.changes


def step(txn: Txn, environment: Environment, state: State, generation: Generation) -> bool:
    """Returns whether the calibration is complete."""
    prefix, matrix = keys.of_generation(generation.number, keys.TRIALS), environment.matrix(generation)
    tally = calibration.Tally(get_blob(txn, prefix, "a calibration under way"))
    queries, own_numbers = _remaining_queries(txn, state, generation)
    prober = Prober(txn, state, generation, matrix, environment.page_bytes)
    fetcher, rule = Fetcher(txn, prober.buckets), stopping.until_dry(state, generation)
    few = generation.trials + len(queries) < TRIALS // 2
    work = 0
    for row, query in enumerate(queries):
        if work > _STEP_WORK:
            put_blob(txn, prefix, tally.sums.tobytes())
            return False
        depth = calibration.KS[-1 if few or generation.trials % _DEEP_EVERY == 0 else -2]
        searcher = prober.hiding(own_numbers[row : row + 1])
        ((candidates, probed, entries, buckets),) = searcher.search(
            fetcher, query, depth, NO_FLOOR, rule, None, False, True
        )
        tally.add(candidates, probed, matrix.lift, depth, cut_short=buckets > rule.max_buckets)
        work += (entries + 200 * buckets) * max(state.dim, 256)
        generation.trials += 1
    delete_prefix(txn, prefix)
    generation.calibration, generation.calibrated_changes, generation.trials = (
        tally.curves(),
        state.changes,
        0,
    )
    return True


def _remaining_queries(txn: Txn, state: State, generation: Generation) -> tuple[Floats, Numbers]:
    """With the numbers of the items that they are, if they are any."""
    if given := get_blob(txn, keys.QUERIES, "the calibration queries"):
        return np.frombuffer(given, np.float32).reshape(-1, state.dim)[generation.trials :], NO_NUMBERS
    # Ordered by a hash, so that a later step goes on with other items.
    numbers = sampling.pool(txn, state, held_out=True)
    ranks = (numbers + np.uint64(generation.calibrated_changes % 2**32)) * np.uint64(0xD6E8FEB86659FD93)
    numbers = numbers[
        np.argsort((ranks ^ ranks >> 32) * np.uint64(0xD6E8FEB86659FD93))[generation.trials : TRIALS]
    ]
    rows = items.take_records(txn, state, np.sort(numbers))
    return items.as_units(state, rows.heads)[rows.numbers.searchsorted(numbers)], numbers
