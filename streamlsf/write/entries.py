"""Puts items into a generation: their signatures into its table, and their entries into its log.

With the merge of upkeep/merge.py, this is the paper's Spherical-LSF-Index.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamlsf.arrays import Floats, UInt8s, UInt64s, narrowed
from streamlsf.filters.matrix import FilterMatrix, Signatures, buckets_of, entry_bytes
from streamlsf.filters.plan import Plan
from streamlsf.storage import items
from streamlsf.storage.blocks import Rows
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, State

_ENCODED_BYTES = 2**25  # at a time


class Addition(NamedTuple):
    """Some items as a generation holds them."""

    signatures: Rows
    buckets: UInt64s  # of the entries, ascending, so that a query or a merge finds a bucket's close together
    entries: UInt8s


def encoded(
    matrix: FilterMatrix, plan: Plan, row_ids: UInt64s, vectors: Floats, signatures: Signatures, threads: int
) -> Iterator[Addition]:
    sizes = np.cumsum(signatures.copies(plan.eta)) * entry_bytes(matrix.dim)
    start = 0
    while start < len(row_ids):
        stop = max(int(sizes.searchsorted((sizes[start - 1] if start else 0) + _ENCODED_BYTES)), start + 1)
        part, own = signatures[start:stop], row_ids[start:stop]
        names, rows = buckets_of(part, plan)
        entries = matrix.encode(vectors[start:stop], own, rows, names, plan.eta, threads)
        order = np.argsort(narrowed(names), kind="stable")  # stable, to be alike on any CPU
        yield Addition(
            Rows(own, b"", part.filters.tobytes(), 4 * part.ends), names[order], entries.take(order, axis=0)
        )
        start = stop


def store(txn: Txn, generation: Generation, dim: int, addition: Addition) -> None:
    items.signatures(generation.number).append(txn, addition.signatures)
    Buckets(generation, dim).log(txn, generation, addition.buckets, addition.entries)


def as_signatures(rows: Rows) -> Signatures:
    return Signatures(np.frombuffer(rows.tails, np.uint32), rows.ends // 4)


def note_best_scores(state: State, matrix: FilterMatrix, best_scores: Floats) -> None:
    """Of items that have just been written."""
    if state.serving.distance_count:
        note_drift(state, state.serving, matrix.distances(best_scores))


def note_drift(state: State, generation: Generation, distances: Floats) -> None:
    """Keeps a mean, over about as many items as the index holds, of how much worse they fit the filters."""
    if generation.distance_count and len(distances):
        usual = generation.distance_sum / generation.distance_count
        usual += 1e-6 if state.metric == "cosine" else 1e-30
        excess = sum(distances.tolist()) / len(distances) / usual - 1
        generation.drift += min(len(distances) / max(state.count, 1), 1) * (excess - generation.drift)
