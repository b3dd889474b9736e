"""Puts items into a generation: their signatures into its table, and their entries into its log."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import Floats, Numbers
from streamlsf.filters.matrix import FilterMatrix, Signatures, buckets_of, entry_bytes
from streamlsf.storage import items
from streamlsf.storage.blocks import Rows
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.state import Generation
from streamlsf.storage.values import Txn

_ENCODED_BYTES = 2**25  # at a time


def store_routes(
    txn: Txn,
    generation: Generation,
    matrix: FilterMatrix,
    numbers: Numbers,
    units: Floats,
    signatures: Signatures,
) -> None:
    items.signatures(generation.number).append(
        txn, Rows(numbers, b"", signatures.filters.tobytes(), 4 * signatures.ends)
    )
    buckets, eta = Buckets(generation.number, matrix.dim), generation.plan.eta
    sizes = np.cumsum(signatures.copies(eta)) * entry_bytes(matrix.dim)
    start = 0
    while start < len(numbers):
        stop = max(
            int(np.searchsorted(sizes, (sizes[start - 1] if start else 0) + _ENCODED_BYTES)), start + 1
        )
        names, rows = buckets_of(signatures[start:stop], generation.plan)
        buckets.log(
            txn, generation, names, matrix.encode(units[start:stop], numbers[start:stop], rows, names, eta)
        )
        start = stop


def as_signatures(rows: Rows) -> Signatures:
    return Signatures(np.frombuffer(rows.tails, np.uint32), rows.ends // 4)


def distances(matrix: FilterMatrix, best_scores: Floats) -> Floats:
    """1 − cosine with the best fitted filter."""
    return np.maximum(1 - best_scores / np.float32(matrix.lift), np.float32(0))
