"""Codes of the items that match a repeated, selective condition, gathered into one bucket in memory.

Scanning them is fast, and finds the matches wherever they lie.
"""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import NO_ROW_IDS, UInt64s
from streamlsf.filters.matrix import FilterMatrix, entry_bytes, padded
from streamlsf.kernels import native
from streamlsf.search.probing import Prober
from streamlsf.search.view import View
from streamlsf.storage import items
from streamlsf.storage.buckets import page_capacity
from streamlsf.storage.lmdb.values import Txn

_MEMORY_BYTES = 32 * 2**20  # for all of an index's subsets in one process
_USES_BEFORE_GATHERING = 2
_REMEMBERED_CONDITIONS = 1024
_BATCH_BYTES = 2**22


class Subset:
    """Holds every match below the row id `upto`, and maybe deleted ones: queries pass what is allowed."""

    def __init__(self, txn: Txn, view: View, allowed: UInt64s, earlier: Subset | None) -> None:
        state, flat = view.state, earlier.flat if earlier else view.matrix.flattened()
        self.flat: FilterMatrix = flat
        self.upto, self.generation = state.next_row_id, state.serving.number
        self.pages: list[bytes] = list(earlier.pages) if earlier else []
        added = allowed[allowed.searchsorted(np.uint64(earlier.upto)) :] if earlier else allowed
        self.count: int = len(added) + (earlier.count if earlier else 0)
        width, step = padded(state.dim), max(1, _BATCH_BYTES // state.vector_bytes)
        for start in range(0, len(added), step):
            rows = items.take_records(txn, state, added[start : start + step])
            unit_vectors, zeros = items.as_vectors(state, rows.heads), np.zeros(len(rows), np.uint64)
            entries = flat.encode(unit_vectors, rows.row_ids, np.arange(len(rows)), zeros, 1)
            last = self.pages[-1:]
            updated = native.update_pages(last, entries, NO_ROW_IDS, width, page_capacity(state.dim))
            self.pages[len(self.pages) - len(last) :] = [page or last[0] for page in updated]
        self.commit = view.commit or 0
        # The bucket cache only points at the pages, which this object keeps alive.
        self._bucket_cache = native.BucketCache(1, 2**30, 0, width)

    def searcher(self, prober: Prober) -> native.Searcher:
        return prober.searcher_on(self.flat, 1, self._bucket_cache, logged=False)

    def serves(self, view: View) -> bool:
        """An older snapshot may hold matches that were deleted before they could be gathered."""
        return (view.commit or 0) >= self.commit and view.state.serving.number == self.generation


class SubsetFetcher:
    def __init__(self, subset: Subset, stored: native.Fetcher) -> None:
        self._subset, self.block, self.chunk = subset, stored.block, stored.chunk

    def bucket(self, name: int, /) -> list[bytes]:
        return self._subset.pages


class _Subsets:
    def __init__(self) -> None:
        self.by_condition: dict[bytes, Subset | int] = {}


def subset_for(txn: Txn, view: View, key: bytes, allowed: UInt64s, uses: int) -> Subset | None:
    size = entry_bytes(view.state.dim) + padded(view.state.dim) // 8
    if view.commit is None or len(allowed) * size > _MEMORY_BYTES // 2:
        return None
    cache = view.environment.cache.of(_Subsets).by_condition
    known = cache.pop(key, 0)  # put back last, so that the least recently used comes first
    earlier = known if isinstance(known, Subset) and known.serves(view) else None
    if earlier and earlier.upto == view.state.next_row_id:
        cache[key] = earlier
        return earlier
    if isinstance(known, int) and known + uses <= _USES_BEFORE_GATHERING:
        cache[key] = known + uses
        subset = None
    else:
        if earlier and earlier.count > 2 * len(allowed):  # mostly deleted items: start afresh
            earlier = None
        subset = cache[key] = Subset(txn, view, allowed, earlier)
    _evict(cache, size)
    return subset


def _evict(cache: dict[bytes, Subset | int], entry_size: int) -> None:
    held = 0
    for count, (key, value) in enumerate(reversed(list(cache.items()))):
        held += len(key) + (value.count * entry_size if isinstance(value, Subset) else 0)
        if held > _MEMORY_BYTES or count >= _REMEMBERED_CONDITIONS:
            cache.pop(key, None)
