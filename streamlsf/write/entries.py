"""Puts items into a generation: their signatures into its table, and their entries into its log.

With the merge of upkeep/merge.py, this is the paper's Spherical-LSF-Index.
"""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import Floats, UInt64s
from streamlsf.filters.matrix import FilterMatrix, Signatures, buckets_of, entry_bytes
from streamlsf.storage import items
from streamlsf.storage.blocks import Rows
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, State

_ENCODED_BYTES = 2**25  # at a time


def store_routes(
    txn: Txn,
    generation: Generation,
    matrix: FilterMatrix,
    row_ids: UInt64s,
    vectors: Floats,
    signatures: Signatures,
    threads: int,
) -> None:
    items.signatures(generation.number).append(
        txn, Rows(row_ids, b"", signatures.filters.tobytes(), 4 * signatures.ends)
    )
    buckets, eta = Buckets(generation, matrix.dim), generation.plan.eta
    sizes = np.cumsum(signatures.copies(eta)) * entry_bytes(matrix.dim)
    start = 0
    while start < len(row_ids):
        stop = max(
            int(np.searchsorted(sizes, (sizes[start - 1] if start else 0) + _ENCODED_BYTES)), start + 1
        )
        names, rows = buckets_of(signatures[start:stop], generation.plan)
        buckets.log(
            txn,
            generation,
            names,
            matrix.encode(vectors[start:stop], row_ids[start:stop], rows, names, eta, threads),
        )
        start = stop


def as_signatures(rows: Rows) -> Signatures:
    return Signatures(np.frombuffer(rows.tails, np.uint32), rows.ends // 4)


def note_drift(state: State, matrix: FilterMatrix, best_scores: Floats) -> None:
    """Keeps a mean, over about as many items as the index holds, of how much worse they fit the filters."""
    serving = state.serving
    if serving.distance_count and len(best_scores):
        usual = serving.distance_sum / serving.distance_count + (1e-6 if state.metric == "cosine" else 1e-30)
        excess = float(matrix.distances(best_scores).mean()) / usual - 1
        serving.drift += min(len(best_scores) / state.count, 1) * (excess - serving.drift)
