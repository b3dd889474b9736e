"""Calibrates fitted filters: finds some queries' exact neighbours in steps, and from them the stop levels."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from streamlsf.arrays import Floats, distinct, is_in
from streamlsf.calibration import curves, ranges, sampling
from streamlsf.calibration.ground_truth import NO_ROW_ID, GroundTruth
from streamlsf.filters.matrix import FilterMatrix, padded
from streamlsf.search import stop_levels
from streamlsf.storage import filter_file, items, keys
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn, delete_prefix, get_blob, put_blob
from streamlsf.storage.state import CalibrationProgress, Generation, State
from streamlsf.write.entries import as_signatures

QUERIES = 1_000
MOST_USER_QUERIES = 2_000
_SOME, _MANY = 24, 140  # neighbours to know: a few more than k, for the k-th hit before all k are found
_DEEP_QUERIES = 200  # recall varies less between queries at the largest k, so fewer need many neighbours
_STEP_PRODUCTS = 2**35
_LEAST_ITEMS = 1_024  # below this, probing everything is cheap


def applies(state: State, generation: Generation) -> bool:
    return generation.plan.filters == "fitted" and generation.plan.m > 1 and state.count >= _LEAST_ITEMS


def set_user_queries(txn: Txn, state: State, queries: Floats) -> None:
    """From now on they are the calibration queries. None at all returns to stored items."""
    chosen = np.random.default_rng(0).permutation(len(queries))[:MOST_USER_QUERIES]
    put_blob(txn, keys.QUERIES, queries[chosen].tobytes())
    for generation in state.generations:
        generation.calibration_progress, generation.calibrated_changes = None, -state.count


def step(txn: Txn, environment: Environment, state: State, generation: Generation) -> bool:
    """Returns whether the calibration is complete."""
    prefix, matrix = (
        keys.of_generation(generation.number, keys.GROUND_TRUTH),
        filter_file.matrix_of(environment, generation),
    )
    if generation.calibration_progress is None:
        start, stop = 0, state.next_row_id if generation is state.serving else generation.routed
        known = _new_queries(txn, state, generation)
    else:
        start, stop = generation.calibration_progress
        known = GroundTruth.from_bytes(get_blob(txn, prefix, "a calibration under way"))

    budget = _STEP_PRODUCTS // (max(padded(state.dim), 256) * max(len(known.queries), 1_000))
    reader = items.VectorReader(txn, state, start, stop, budget)
    known.gather(matrix.flattened(), reader)
    if reader.start < stop:
        put_blob(txn, prefix, known.to_bytes())
        generation.calibration_progress = CalibrationProgress(reader.start, stop)
        return False
    delete_prefix(txn, prefix)
    generation.calibration = curves.stop_levels(list(_required_levels(txn, state, generation, matrix, known)))
    groups = known.row_ids[:, : 3 * ranges.GROUP : 3]
    groups = groups[is_in(groups, items.live_row_ids(txn, state)).all(axis=1)]
    generation.range_calibration = ranges.range_levels(txn, state, generation, matrix, groups)
    generation.calibration_progress = None
    generation.calibrated_changes, generation.calibrated_drift = state.changes, generation.drift
    generation.calibrated_items = state.count
    return True


def _new_queries(txn: Txn, state: State, generation: Generation) -> GroundTruth:
    if given := get_blob(txn, keys.QUERIES, "the calibration queries"):
        queries = np.frombuffer(given, np.float32).reshape(-1, state.dim)
        own = np.full(len(queries), NO_ROW_ID)
    else:
        pool = sampling.pool(txn, state, held_out=True)
        own = sampling.generator(generation, state.changes).choice(
            pool, min(QUERIES, len(pool)), replace=False
        )
        rows = items.take_records(txn, state, np.sort(own))
        queries = items.as_vectors(state, rows.heads)[rows.row_ids.searchsorted(own)]
    return GroundTruth.of(
        queries, own, np.where(np.arange(len(own)) < _DEEP_QUERIES, _MANY, _SOME).astype(np.uint64)
    )


def _required_levels(
    txn: Txn, state: State, generation: Generation, matrix: FilterMatrix, known: GroundTruth
) -> Iterator[curves.RequiredLevels]:
    plan, table = generation.plan, items.signatures(generation.number)
    entries = np.zeros(plan.m, np.int64)
    for group in table.read_all(txn, items.deleted_row_ids(txn, state)) if plan.eta == 1 else ():
        entries += np.bincount(as_signatures(group).filters, minlength=plan.m)

    stored = table.take(txn, distinct(known.row_ids[known.row_ids != NO_ROW_ID]))
    signatures, present = as_signatures(stored), is_in(known.row_ids, stored.row_ids)
    order = np.argsort(~present, axis=1, kind="stable")  # a vacuum may have taken some neighbours since
    rows = np.take_along_axis(np.where(present, stored.row_ids.searchsorted(known.row_ids), -1), order, 1)
    similarities = np.take_along_axis(known.similarities, order, 1)
    for k in stop_levels.KS:
        able, levels = present.sum(axis=1) >= k, b""
        if able.any():
            neighbours = rows[able], similarities[able], signatures.filters, signatures.ends
            levels = matrix.kernel.required_levels(
                known.queries[able], *neighbours, entries, state.count, plan.eta, k
            )
        own = None if known.own[0] == NO_ROW_ID else known.own[able]
        yield curves.RequiredLevels(np.frombuffer(levels, np.float32).reshape(-1, k), own)
