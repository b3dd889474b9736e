"""Has the system start to read what is about to be needed. kernels/search/prefetch.h says when and why.

These are only hints: a wrong one costs time, and changes no answer.
"""

from __future__ import annotations

import os
import struct
from contextlib import suppress
from pathlib import Path

from streamlsf.kernels import native
from streamlsf.storage import keys
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.chunked_log import ChunkedLog
from streamlsf.storage.index_folder import DATA_FILE

_MANY_ITEMS = 10_000  # from which the first query takes it that the index is not in memory
_LEAST_CHUNKS = 32  # beside reading so many, prefetching costs little even if they are in memory


def prefetcher(folder: Path, buckets: Buckets, items: int) -> native.Prefetcher:
    return native.Prefetcher(
        os.fsencode(folder / DATA_FILE),
        buckets.prefix,
        buckets.log_entries.prefix,
        keys.RECORDS,
        keys.SEGMENTS,
        items >= _MANY_ITEMS,
    )


def prefetch_rows(folder: Path, log: ChunkedLog, start: int, stop: int) -> None:
    if (chunks := (stop - start) // log.chunk_rows) < _LEAST_CHUNKS or not hasattr(os, "posix_fadvise"):
        return
    with suppress(OSError), open(folder / DATA_FILE, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        places = native.value_places(
            file.fileno(), log.key(start // log.chunk_rows), len(log.prefix), chunks + 2
        )
        for first, end in struct.iter_unpack("QQ", places):
            os.posix_fadvise(file.fileno(), first, end - first, os.POSIX_FADV_WILLNEED)
