"""Has the system start to read what a query is about to need. kernels/search/disk_watch.h says when and why.

py-lmdb reads a value before it tells where that is, and even moving a cursor reads the first page. So the
places are looked up in the file. They are only hints: a wrong one costs time, and changes no answer.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from streamlsf.kernels import native
from streamlsf.storage import keys
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.chunked_log import ChunkedLog
from streamlsf.storage.index_folder import DATA_FILE
from streamlsf.storage.lmdb import tree

_MOST_PAGES = 256  # of one bucket: more could push each other out of memory
_LEAST_CHUNKS = (
    32  # of a chunked log: beside reading so many, prefetching costs little even if they are cached
)


class Prefetcher:
    """For the queries of one commit, in any thread."""

    def __init__(self, folder: Path, buckets: Buckets) -> None:
        self._prefetch, self._buckets = DataFile(folder).prefetch, buckets

    def __call__(self, table: int, packed_numbers: bytes) -> None:
        numbers = memoryview(packed_numbers).cast("Q")
        if table == native.TABLE_BUCKETS:
            prefixes = [self._buckets.prefix + number.to_bytes(8) for number in numbers]
            self._prefetch([(prefix, prefix, _MOST_PAGES) for prefix in prefixes])
        else:
            prefix = self._buckets.log_entries.prefix if table == native.TABLE_CHUNKS else keys.RECORDS
            self._prefetch([(prefix, prefix + number.to_bytes(8), 1) for number in numbers])


def prefetch_rows(folder: Path, chunked_log: ChunkedLog, start: int, stop: int) -> None:
    if (chunks := (stop - start) // chunked_log.chunk_rows) >= _LEAST_CHUNKS:
        DataFile(folder).prefetch(
            [(chunked_log.prefix, chunked_log.key(start // chunked_log.chunk_rows), chunks + 2)]
        )


class DataFile:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._locator: tree.Locator | None = None

    def prefetch(self, ranges: list[tuple[bytes, bytes, int]]) -> None:
        """Each range is a prefix, the key to start from, and the most keys."""
        if not hasattr(os, "posix_fadvise"):
            return
        with suppress(OSError, native.DamagedError):  # the read itself will tell what is wrong
            descriptor = os.open(os.path.join(self._folder, DATA_FILE), os.O_RDONLY)
            try:
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
                places = {place for wanted in ranges for place in self._places(descriptor, *wanted)}
                for start, stop in _merged(sorted(places)):
                    os.posix_fadvise(descriptor, start, stop - start, os.POSIX_FADV_WILLNEED)
            finally:
                os.close(descriptor)

    def _places(self, descriptor: int, prefix: bytes, first: bytes, most: int) -> Iterator[tuple[int, int]]:
        locator = self._locator = self._locator or tree.Locator(descriptor)
        for key, (start, stop) in islice(locator.places(descriptor, first), most):
            if not key.startswith(prefix):
                return
            if start < stop:
                yield start, stop


def _merged(places: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Neighbours go to the disk as one request."""
    runs: list[tuple[int, int]] = []
    for start, stop in places:
        runs.append((runs.pop()[0] if runs and runs[-1][1] == start else start, stop))
    return runs
