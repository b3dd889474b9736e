"""Keeps thousands of small indexes open in one process, and writes to and searches each.

    python -m tools.stress.many_indexes [--indexes 5000] [--gigabytes 512]

An open index takes four descriptors, or one if it is immutable. Where the limit on descriptors is too low
for all to be writable, the last few are opened as immutable, and are only searched.
"""

from __future__ import annotations

import argparse
import ctypes
import mmap
import os
import resource
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

import streamlsf
from tools.common import hardware, table

GIGABYTE = 2**30
_DIM, _ITEMS = 64, 100
_SPARE_DESCRIPTORS = 32

_taken: list[mmap.mmap] = []


def leave_address_space(size: int) -> None:
    """Takes all the rest for good, so that the process is like one on a kernel that gives no more."""
    libc, piece = ctypes.CDLL(None), 2**46
    libc.sbrk.restype = libc.mmap.restype = ctypes.c_size_t
    above_heap = ctypes.c_size_t(libc.sbrk(ctypes.c_long(0)) + GIGABYTE // 32)  # so that the heap can grow
    room = libc.mmap(
        above_heap, ctypes.c_size_t(size), 0, mmap.MAP_PRIVATE | mmap.MAP_ANON, -1, ctypes.c_long(0)
    )
    while piece >= GIGABYTE // 16:
        with suppress(OSError):
            while True:
                _taken.append(mmap.mmap(-1, piece, mmap.MAP_PRIVATE, 0))
        piece //= 2
    libc.munmap(ctypes.c_size_t(room), ctypes.c_size_t(size))


def address_space_and_memory() -> np.ndarray:
    return np.array(Path("/proc/self/statm").read_text().split()[:2], np.int64) * resource.getpagesize()


def small_indexes(folder: Path, vectors: np.ndarray, count: int) -> list[Path]:
    with streamlsf.open(folder / "original", vectors.shape[1]) as index:
        index.insert(range(len(vectors)), vectors)
    no_lock_file = shutil.ignore_patterns("lock.mdb")
    return [shutil.copytree(index.path, folder / str(each), ignore=no_lock_file) for each in range(count)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--indexes", type=int, default=5000)
    parser.add_argument(
        "--gigabytes", type=int, help="of address space to leave the process; by default, all"
    )
    options = parser.parse_args()
    count, limit = options.indexes, resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
    if (writable := min(count, (limit - _SPARE_DESCRIPTORS - count) // 3)) < 1:
        parser.error(f"this process may have only {limit:,} descriptors")
    vectors = np.random.default_rng(0).standard_normal((_ITEMS + 1, _DIM), np.float32)
    with tempfile.TemporaryDirectory() as folder:
        paths = small_indexes(Path(folder), vectors[:-1], count)
        if options.gigabytes:
            leave_address_space(options.gigabytes * GIGABYTE)
        before, started = address_space_and_memory(), time.monotonic()
        indexes = [streamlsf.open(path, immutable=number >= writable) for number, path in enumerate(paths)]
        seconds = time.monotonic() - started
        for index in indexes[:writable]:
            with index.transaction() as tx:
                tx.insert([index.path.name], vectors[-1:])
        for index in indexes:
            assert index.search(vectors[7]).ids[0] == 7
            assert index.readonly or index.search(vectors[-1]).ids[0] == index.path.name
        space, memory = address_space_and_memory() - before
        figures = {
            "indexes": f"{count:,}",
            "writable": f"{writable:,}",
            "seconds to open": f"{seconds:.1f}",
            "descriptors": f"{len(os.listdir('/proc/self/fd')):,}",
            "mappings": f"{len(Path('/proc/self/maps').read_bytes().splitlines()):,}",
            "address space": f"{space / GIGABYTE:,.0f} GiB",
            "resident memory": f"{memory / 2**20:,.0f} MiB",
        }
        for index in indexes:
            index.close()
    print(table(list(figures), [list(figures.values())]))
    print(hardware())


if __name__ == "__main__":
    main()
