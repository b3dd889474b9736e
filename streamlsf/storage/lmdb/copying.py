"""Writes one commit to a new data file that has no free pages."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import lmdb

from streamlsf.storage.index_folder import DATA_FILE, UNFINISHED, opened, replacing
from streamlsf.storage.lmdb.values import Txn, walk

_COMMIT_BYTES = 2**24  # LMDB keeps what a transaction writes in memory


def copy_compactly(txn: Txn, folder: Path) -> None:
    """A file that the copy replaces hands down its owner and mode.

    LMDB's own copy would keep the tree's inner pages, in which the keys of deleted ids go on as separators.
    """
    path = folder / DATA_FILE
    with opened(folder) as within, replacing(within, DATA_FILE) as descriptor:
        with suppress(FileNotFoundError):
            old = path.stat()
            with suppress(PermissionError):
                os.fchown(descriptor, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
            os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
        _copy_values(txn, folder / (DATA_FILE + UNFINISHED))


def _copy_values(txn: Txn, path: Path) -> None:
    """Nobody else knows the file yet, and the caller syncs it."""
    counts, items = txn.stat(), walk(txn, b"")
    size = counts["psize"] * (counts["branch_pages"] + counts["leaf_pages"] + counts["overflow_pages"])
    options = {"subdir": False, "lock": False, "sync": False, "lib_version": 0}
    with lmdb.open(os.fsencode(path), map_size=_COMMIT_BYTES, **options) as copy:  # type: ignore[arg-type]
        while batch := list(_one_commit_of(items)):
            while True:
                try:
                    with copy.begin(write=True) as copying:
                        copying.cursor().putmulti(batch, append=True)
                    break
                except lmdb.MapFullError:
                    copy.set_mapsize(copy.info()["map_size"] + max(size, _COMMIT_BYTES))


def _one_commit_of(items: Iterator[tuple[bytes, memoryview]]) -> Iterator[tuple[bytes, memoryview]]:
    room = _COMMIT_BYTES
    for key, value in items:
        yield key, value
        if (room := room - len(value) - 512) < 0:  # with what Python needs for the pair
            return
