"""Which rows of a batch are near-duplicates, of stored items or of rows before them."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import Floats
from streamlsf.kernels import native
from streamlsf.results import Id
from streamlsf.search import nearest
from streamlsf.search.view import View
from streamlsf.storage.lmdb.values import Txn

RECALL = 0.999
_BLOCK = 1024


def find(txn: Txn, view: View, vectors: Floats, ids: list[Id], floor: float, threads: int) -> list[Id | None]:
    stored = nearest.search(txn, view, vectors, nearest.Request(1, RECALL, floor=floor, first=True), threads)
    originals: list[Id | None] = [hits.ids[0] if hits.ids else None for hits in stored]
    kept: list[int] = []
    metric = view.state.metric
    open_rows = np.flatnonzero([original is None for original in originals])
    for start in range(0, len(open_rows), _BLOCK):
        rows = open_rows[start : start + _BLOCK]
        for first in range(0, len(kept), _BLOCK):
            earlier = kept[first : first + _BLOCK]
            similarities = _similarities(vectors[rows], vectors[earlier], metric)
            repeats = similarities.max(axis=1) >= floor
            for row, column in zip(rows[repeats], similarities[repeats].argmax(axis=1), strict=True):
                originals[row] = ids[earlier[column]]
            rows = rows[~repeats]
        block = vectors[rows]
        close = (_similarities(block, block, metric) >= floor) & np.tri(len(rows), k=-1, dtype=bool)
        for position in np.flatnonzero(close.any(axis=1)):
            if close[position].any():  # else it resembles only rows that were themselves dropped
                originals[rows[position]] = ids[rows[close[position].argmax()]]
                close[:, position] = False
        kept += [row for row in rows.tolist() if originals[row] is None]
    return originals


def _similarities(left: Floats, right: Floats, metric: str) -> Floats:
    """A matrix product is fastest, but would lose small distances between long vectors."""
    if metric == "cosine":
        return left @ right.T
    pairs = native.pair_similarities(left, right, left.shape[1], metric)
    return np.frombuffer(pairs, np.float32).reshape(len(left), len(right))
