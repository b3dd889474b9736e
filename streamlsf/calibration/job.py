"""Calibrates fitted filters: finds some queries' exact neighbours in steps, and from them the stop levels."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import Floats, mean_of, unit_rows
from streamlsf.calibration import curves, ranges, sampling, stand_ins, traces
from streamlsf.calibration.ground_truth import GroundTruth, is_centred
from streamlsf.filters.matrix import padded
from streamlsf.policy import Policy
from streamlsf.search.stop_levels import STOP_RULE
from streamlsf.storage import filter_file, items, keys
from streamlsf.storage.lmdb.values import CHECKSUM_BYTES, Txn, delete_prefix, get_blob, put_blob
from streamlsf.storage.state import CalibrationProgress, Generation, State
from streamlsf.write.pacing import WRITE, Context, Piece

MOST_USER_QUERIES = 2_000
_SOME, _MANY = 14, 120  # neighbours to know: a few more than k, as some may be deleted meanwhile
_DEEP_QUERIES = 200  # recall varies less between queries at the largest k, so fewer need many neighbours
_SLICE_PRODUCTS = 2**30


def applies(state: State, generation: Generation, policy: Policy) -> bool:
    plan = generation.plan
    return plan.filters == "fitted" and plan.m > 1 and state.count >= policy.least_calibrated


def set_user_queries(txn: Txn, state: State, queries: Floats) -> None:
    """From now on they are the calibration queries. None at all returns to stored items."""
    chosen = np.random.default_rng(0).permutation(len(queries))[:MOST_USER_QUERIES]
    put_blob(txn, keys.QUERIES, queries[chosen].tobytes())
    for generation in state.generations:
        generation.calibration_progress, generation.calibrated_changes = None, -state.count


def queries_checksum(txn: Txn) -> bytes:
    return bytes(txn.get(keys.QUERIES + bytes(8), b"")[-CHECKSUM_BYTES:])


def piece(now: Context) -> Piece:
    """Goes through some of the items, and after the last ones works out the levels."""
    matrix = filter_file.matrix_of(now.environment, now.generation)
    generation, prefix = now.generation, keys.of_generation(now.generation.number, keys.GROUND_TRUTH)
    if generation.calibration_progress is None:
        start, stop = 0, now.state.next_row_id if generation is now.state.serving else generation.routed
        known = _new_queries(now.txn, now.state, generation, now.policy.calibration_queries)
    else:
        start, stop = generation.calibration_progress
        known = GroundTruth.from_bytes(get_blob(now.txn, prefix, "a calibration under way"))

    gather, deleted = (
        known.gatherer(matrix.flattened(), now.threads),
        items.deleted_row_ids(now.txn, now.state),
    )
    row_products = max(padded(matrix.dim), 256) * max(len(known.wanted), 1_000)
    left = now.policy.calibration_products // row_products
    while start < stop and left > 0:
        yield None
        most = min(int(_SLICE_PRODUCTS * now.scale) // row_products + 1, left)
        row_ids, vectors, start = items.read_vectors(now.txn, now.state, start, stop, most, deleted)
        gather(row_ids, vectors)
        left -= most
    if start < stop:
        stored = known.to_bytes()
        yield WRITE
        put_blob(now.txn, prefix, stored)
        now.generation.calibration_progress = CalibrationProgress(start, stop)
        return
    stop_curves = curves.stop_levels((yield from traces.required_levels(now, known, stop)))
    range_curves = yield from ranges.range_levels(now, matrix, known)
    yield WRITE
    delete_prefix(now.txn, prefix)
    generation = now.generation
    generation.calibration, generation.range_calibration, generation.calibration_progress = (
        stop_curves,
        range_curves,
        None,
    )
    generation.calibrated_changes, generation.calibrated_drift = now.state.changes, generation.drift
    generation.calibrated_items, generation.stop_rule = now.state.count, STOP_RULE


def _new_queries(txn: Txn, state: State, generation: Generation, count: int) -> GroundTruth:
    if given := get_blob(txn, keys.QUERIES, "the calibration queries"):
        queries = stand_ins.Queries.given(np.frombuffer(given, np.float32).reshape(-1, state.dim))
    else:
        queries = stand_ins.draw(txn, state, count, sampling.generator(generation, state.changes))
    if state.metric == "dot":  # where only a query's direction matters, and one without has no neighbours
        vectors = queries.vectors - mean_of(queries.vectors) * is_centred(queries.own, state.metric)[:, None]
        queries = queries._replace(vectors=unit_rows(vectors)).chosen(vectors.any(axis=1) | ~vectors.any())
    depths = np.where(np.arange(len(queries.own)) < _DEEP_QUERIES, _MANY, _SOME)
    return GroundTruth.of(queries, depths.astype(np.uint64))
