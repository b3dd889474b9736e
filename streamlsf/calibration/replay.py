"""Replays the search of each calibration query, to find the level that each of its neighbours requires."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from streamlsf.arrays import Floats, Offsets, distinct, is_in
from streamlsf.calibration.curves import RequiredLevels
from streamlsf.calibration.ground_truth import NO_ROW_ID, GroundTruth, is_centred
from streamlsf.filters.matrix import FilterMatrix, Signatures
from streamlsf.search.stop_levels import KS
from streamlsf.storage import items
from streamlsf.threads import in_threads, shares
from streamlsf.write.entries import as_signatures
from streamlsf.write.pacing import Context

_SLICE_QUERIES = 2_000  # that each look for one neighbour
_SLICE_SIGNATURES = 2**17


def required_levels(
    now: Context, matrix: FilterMatrix, known: GroundTruth
) -> Generator[None, None, list[RequiredLevels]]:
    """For each of KS."""
    entries = yield from _bucket_sizes(now)
    stored = items.signatures(now.generation.number).take(
        now.txn, distinct(known.row_ids[known.row_ids != NO_ROW_ID])
    )
    yield
    present = is_in(known.row_ids, stored.row_ids)
    order = np.argsort(~present, axis=1, kind="stable")  # a vacuum may have taken some neighbours since
    rows = np.take_along_axis(np.where(present, stored.row_ids.searchsorted(known.row_ids), -1), order, 1)
    similarities, required = np.take_along_axis(known.similarities, order, 1), []
    for k in KS:
        able = present.sum(axis=1) >= k
        neighbours = known.queries[able], rows[able], similarities[able]
        levels = yield from replay(now, matrix, neighbours, as_signatures(stored), entries, k)
        if matrix.metric != "cosine":
            levels = levels + _margins_for_sharing(rows[able, :k])
        own = None if known.own[0] == NO_ROW_ID else known.own[able]
        required.append(RequiredLevels(levels, own, is_centred(known.own[able], matrix.metric)))
    return required


def _margins_for_sharing(neighbours: Offsets) -> Floats:
    """Queries that want the same items count as fewer, and the next such item may be harder to find."""
    others = np.bincount(neighbours.ravel())[neighbours] - 1
    return np.asarray(np.sqrt(others / max(len(neighbours), 1)), np.float32)


def _bucket_sizes(now: Context) -> Generator[None, None, Offsets]:
    plan, deleted = now.generation.plan, items.deleted_row_ids(now.txn, now.state)
    sizes, table = np.zeros(plan.m, np.int64), items.signatures(now.generation.number)
    start = 0 if plan.eta == 1 else None
    while start is not None:
        rows, start = table.read(now.txn, start, _SLICE_SIGNATURES, deleted)
        sizes += np.bincount(as_signatures(rows).filters, minlength=plan.m)
        yield
    return sizes


def replay(
    now: Context,
    matrix: FilterMatrix,
    neighbours: tuple[Floats, Offsets, Floats],
    signatures: Signatures,
    entries: Offsets,
    k: int,
    radius: float = 0.0,
) -> Generator[None, None, Floats]:
    """`neighbours` are the queries, their neighbours' places among the signatures, and the similarities."""
    settings = (
        signatures.filters,
        signatures.ends,
        entries,
        now.state.count,
        now.generation.plan.eta,
        k,
        radius,
    )
    parts = []

    def run(rows: slice) -> bytes:
        queries, places, similarities = (column[start : start + step][rows] for column in neighbours)
        return matrix.query_kernel.required_levels(queries, places, similarities, *settings)

    for start in range(0, count := len(neighbours[0]), step := int(_SLICE_QUERIES / k**0.5)):
        yield
        parts += in_threads(run, shares(min(step, count - start), now.threads, 50), now.threads)
    return np.frombuffer(b"".join(parts), np.float32).reshape(-1, k)
