"""Calibrates range searches on their hardest case: an item right on the boundary.

Each calibration query is a stored item, moved by a given distance towards another. Such a move changes the
order of the filters far more than one in a random direction does, and most of all if the other is close by.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from streamlsf.arrays import Floats, distinct, is_in, unit_rows, without
from streamlsf.calibration import curves
from streamlsf.calibration.ground_truth import NO_ROW_ID, GroundTruth
from streamlsf.calibration.replay import replay
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.storage import items
from streamlsf.write.entries import as_signatures
from streamlsf.write.pacing import Context

# Against the usual distance between two items. A smaller radius takes the first one's levels.
_RADII = (0.2, 0.4, 0.7)
_CLOSE_ITEMS = slice(0, 12, 3)  # among a calibration query's neighbours; each moves towards the one before it


def range_levels(now: Context, matrix: FilterMatrix, known: GroundTruth) -> Generator[None, None, bytes]:
    """Rows of a radius and the level for each target. The dot product has no radius."""
    yield
    if matrix.metric == "dot":
        return b""
    state, groups = now.state, known.row_ids[:, _CLOSE_ITEMS]
    stored = items.signatures(now.generation.number).take(now.txn, distinct(groups[groups != NO_ROW_ID]))
    kept = items.records(state).take(now.txn, without(stored.row_ids, items.deleted_row_ids(now.txn, state)))
    groups = groups[is_in(groups, kept.row_ids).all(axis=1)]
    rows, signatures = stored.row_ids.searchsorted(groups), as_signatures(stored)
    grouped = items.as_vectors(state, kept.heads)[kept.row_ids.searchsorted(groups)]
    usual = (
        float(np.linalg.norm(grouped - np.roll(grouped, 1, axis=0), axis=2).mean()) if len(groups) else 0.0
    )
    if usual < (1e-3 if matrix.metric == "cosine" else 1e-14):
        return b""
    vectors, others = grouped.reshape(-1, state.dim), np.roll(grouped, 1, axis=1).reshape(-1, state.dim)
    table = []
    for radius in (share * usual for share in _RADII):
        queries, similarity = _moved(vectors, others, radius, matrix.metric)
        neighbours = queries, rows.ravel(), np.full(len(queries), similarity, np.float32)
        levels = yield from replay(
            now, matrix, neighbours, signatures, np.zeros(matrix.m, np.int64), 1, radius
        )
        table.append([radius, *curves.range_curve(levels.ravel())])
    return np.array(table, np.float32).tobytes()


def _moved(vectors: Floats, others: Floats, radius: float, metric: str) -> tuple[Floats, float]:
    """Each vector moved towards the other, and how similar it then is to where it was."""
    if metric != "cosine":
        return vectors + radius * unit_rows(others - vectors), -radius
    asides, cosine = (
        unit_rows(others - vectors * np.einsum("ij,ij->i", vectors, others)[:, None]),
        1 - radius**2 / 2,
    )
    return unit_rows(cosine * vectors + (1 - cosine**2) ** 0.5 * asides), cosine
