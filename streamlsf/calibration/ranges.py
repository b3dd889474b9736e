"""Calibrates range searches on their hardest case: an item right on the boundary.

Each calibration query is a stored item, moved by a given distance towards another. Such a move changes the
order of the filters far more than one in a random direction does, and most of all if the other is close by.
"""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import Floats, UInt64s
from streamlsf.calibration import curves
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.storage import items
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, State
from streamlsf.write.entries import as_signatures

# Against the usual distance between two items. A smaller radius takes the first one's levels.
_RADII = (0.2, 0.4, 0.7)
GROUP = 4  # neighbours of one calibration query, each of which moves towards the next


def range_levels(
    txn: Txn, state: State, generation: Generation, matrix: FilterMatrix, groups: UInt64s
) -> bytes:
    """Rows of a radius and the level for each target. Each row of `groups` has the row ids of close items."""
    stored = items.signatures(generation.number).take(txn, np.unique(groups))
    rows, signatures = stored.row_ids.searchsorted(groups), as_signatures(stored)
    grouped = items.as_vectors(state, items.take_records(txn, state, stored.row_ids).heads)[rows]
    usual = (
        float(np.linalg.norm(grouped - np.roll(grouped, 1, axis=0), axis=2).mean()) if len(groups) else 0.0
    )
    if usual < 1e-3:
        return b""
    vectors, others = grouped.reshape(-1, state.dim), np.roll(grouped, 1, axis=1).reshape(-1, state.dim)
    asides, table = _unit(others - vectors * np.einsum("ij,ij->i", vectors, others)[:, None]), []
    for radius in (share * usual for share in _RADII):
        cosine = 1 - radius**2 / 2
        queries = _unit(cosine * vectors + (1 - cosine**2) ** 0.5 * asides)
        neighbours = (
            rows.ravel(),
            np.full(len(queries), cosine, np.float32),
            signatures.filters,
            signatures.ends,
        )
        levels = matrix.kernel.required_levels(
            queries, *neighbours, np.zeros(matrix.m, np.int64), 1, generation.plan.eta, 1, radius
        )
        table.append([radius, *curves.range_curve(np.frombuffer(levels, np.float32))])
    return np.array(table, np.float32).tobytes()


def _unit(vectors: Floats) -> Floats:
    unit: Floats = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.float32(1e-20))
    return unit
