"""One generation's entries: bucket pages, and the log of entries that wait to be merged into them."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from streamlsf.arrays import UInt8s, UInt64s
from streamlsf.filters.matrix import entry_bytes, padded
from streamlsf.kernels import native
from streamlsf.storage import journal, keys
from streamlsf.storage.chunked_log import ChunkedLog
from streamlsf.storage.lmdb.values import FOUR_PAGES, PAGE_HEADER, Txn, filling_pages, walk
from streamlsf.storage.segments import PageFetcher
from streamlsf.storage.state import Generation

_RECENT_RECORDS = journal.slot_of(keys.RECORDS)


def page_capacity(dim: int, page_bytes: int) -> int:
    """Entries in a page: what fits 16 KB, or the least multiple of that which holds a sign block."""
    size = FOUR_PAGES
    while native.page_count(size, padded(dim)) < native.LANES:
        size += FOUR_PAGES + PAGE_HEADER
    return native.page_count(filling_pages(size, page_bytes), padded(dim))


class Buckets:
    """A bucket is a run of pages, numbered from 0. All but the last are full."""

    def __init__(self, generation: Generation, dim: int) -> None:
        number, page_bytes = generation.number, generation.page_bytes
        self.prefix = keys.of_generation(number, keys.BUCKETS)
        self.width, self.capacity = padded(dim), page_capacity(dim, page_bytes)
        self.full_page_bytes = native.page_size(self.capacity, self.width)
        self.log_entries = ChunkedLog(
            keys.of_generation(number, keys.LOG_ENTRIES), entry_bytes(dim), "the log", page_bytes
        )
        self.log_buckets = ChunkedLog(
            keys.of_generation(number, keys.LOG_BUCKETS), 8, "the log's buckets", page_bytes
        )

    def log(self, txn: Txn, generation: Generation, names: UInt64s, entries: UInt8s) -> None:
        self.log_buckets.append(txn, generation.log_end, names)
        generation.log_end = self.log_entries.append(txn, generation.log_end, entries)

    def drop_log(self, txn: Txn, generation: Generation, stop: int) -> None:
        self.log_buckets.drop(txn, generation.log_start, stop)
        self.log_entries.drop(txn, generation.log_start, stop)
        generation.log_start = stop

    def erase_merged(self, txn: Txn, generation: Generation) -> None:
        """What a merge has left in the log may be the entries of items that are deleted by now."""
        self.log_buckets.erase_dropped(txn, generation.log_start, generation.log_end)
        self.log_entries.erase_dropped(txn, generation.log_start, generation.log_end)

    def pages(self, txn: Txn, name: int) -> list[memoryview]:
        prefix = self.prefix + name.to_bytes(8)
        pages: list[memoryview] = []
        while (page := txn.get(prefix + len(pages).to_bytes(4))) is not None:
            pages.append(page)
            if len(page) < self.full_page_bytes:
                break
        return pages

    def all_pages(self, txn: Txn) -> Iterator[tuple[int, int, memoryview]]:
        """Bucket name, page number and page."""
        for key, page in walk(txn, self.prefix):
            yield int.from_bytes(key[-12:-4]), int.from_bytes(key[-4:]), page

    def row_ids_of(self, entries: bytes | UInt8s) -> UInt64s:
        return np.frombuffer(native.entry_row_ids(entries, self.width), np.uint64)


class Fetcher(PageFetcher):
    """What the kernel asks for during a query."""

    __slots__ = ("_buckets", "_recent")

    def __init__(self, txn: Txn, buckets: Buckets) -> None:
        self._txn, self._buckets = txn, buckets
        self._recent: list[journal.Part] = []

    def bucket(self, name: int, /) -> list[memoryview]:
        return self._buckets.pages(self._txn, name)

    def chunk(self, number: int, /) -> memoryview | bytes:
        return self._buckets.log_entries.chunk(self._txn, number)

    def block(self, row_id: int, /) -> memoryview | bytes:
        """The only one that can hold the row. The kernel checks that it does."""
        if not self._recent or row_id < self._recent[0].start:
            cursor = self._txn.cursor()
            if cursor.set_range(keys.RECORDS + row_id.to_bytes(8)) and cursor.key()[:-8] == keys.RECORDS:
                return cursor.value()
            self._recent = journal.parts_from(self._txn, _RECENT_RECORDS, row_id)
        place = bisect_right(self._recent, (row_id, math.inf))
        return self._recent[place - 1].data if place else b""
