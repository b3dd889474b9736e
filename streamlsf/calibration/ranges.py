"""Calibrates range searches on their hardest case: an item right on the boundary.

Each calibration query is a stored item, moved by a given distance towards another. Such a move changes the
order of the filters far more than one in a random direction does, and most of all if the other is close by.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from streamlsf.arrays import Floats, distinct, is_in, unit_rows, without
from streamlsf.calibration import curves
from streamlsf.calibration.ground_truth import GroundTruth
from streamlsf.calibration.stand_ins import NO_ROW_ID
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.storage import items
from streamlsf.write.entries import as_signatures
from streamlsf.write.pacing import Context

# Against the usual distance between two items. A smaller radius takes the first one's levels.
_RADII = (0.2, 0.4, 0.7)
_SLICE_QUERIES = 1_000
_CLOSE_ITEMS = slice(0, 12, 3)  # among a calibration query's neighbours; each moves towards the one before it


def range_levels(now: Context, matrix: FilterMatrix, known: GroundTruth) -> Generator[None, None, bytes]:
    """Rows of a radius and the level for each target. The dot product has no radius."""
    yield
    if matrix.metric == "dot":
        return b""
    state, groups = now.state, known.row_ids[:, _CLOSE_ITEMS]
    stored = items.signatures(now.generation.number).take(now.txn, distinct(groups[groups != NO_ROW_ID]))
    kept = items.records(state).take(now.txn, without(stored.row_ids, items.deleted_row_ids(now.txn, state)))
    whole = is_in(groups, kept.row_ids).all(axis=1)
    groups, queries = groups[whole], known.queries.chosen(whole)
    signatures = as_signatures(stored).take(stored.row_ids.searchsorted(groups).ravel())
    grouped = items.as_vectors(state, kept.heads)[kept.row_ids.searchsorted(groups)]
    usual = (
        float(np.linalg.norm(grouped - np.roll(grouped, 1, axis=0), axis=2).mean()) if len(groups) else 0.0
    )
    if usual < (1e-3 if matrix.metric == "cosine" else 1e-14):
        return b""
    others = np.roll(grouped, 1, axis=1)
    # A copy shows no direction to move in. The query is close by, and is none.
    is_copy = np.linalg.norm(others - grouped, axis=2) <= queries.radii[:, None]
    others = np.where(is_copy[:, :, None], queries.centres[:, None], others).reshape(-1, state.dim)
    vectors, table = grouped.reshape(-1, state.dim), []
    for radius in (share * usual for share in _RADII):
        levels = []
        for start in range(0, len(vectors), _SLICE_QUERIES):
            yield
            rows = slice(start, start + _SLICE_QUERIES)
            moved, sought = _moved(vectors[rows], others[rows], radius, matrix.metric), signatures[rows]
            eta = now.generation.plan.eta
            levels.append(matrix.query_kernel.range_levels(moved, sought.filters, sought.ends, eta, radius))
        table.append([radius, *curves.range_curve(np.frombuffer(b"".join(levels), np.float32))])
    return np.array(table, np.float32).tobytes()


def _moved(vectors: Floats, others: Floats, radius: float, metric: str) -> Floats:
    """Each vector moved so far towards the other."""
    if metric != "cosine":
        return vectors + radius * unit_rows(others - vectors)
    asides, cosine = (
        unit_rows(others - vectors * np.einsum("ij,ij->i", vectors, others)[:, None]),
        1 - radius**2 / 2,
    )
    return unit_rows(cosine * vectors + (1 - cosine**2) ** 0.5 * asides)
