"""Commits on a file system of macOS that has no F_FULLFSYNC.

LMDB syncs by that call alone there, so each commit would fail. Instead its syncs are turned off, and its file
is opened with O_SYNC. A commit's pages then still reach the drive before the header that names them.
"""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import lmdb

from streamlsf.descriptors import Descriptor
from streamlsf.errors import StorageError
from streamlsf.storage.index_folder import DATA_FILE, try_full_sync
from streamlsf.storage.lmdb.proxy import EnvironmentProxy

_devices_with_full_sync: set[int] = set()  # finding that out takes a sync


def is_needed(folder: Path) -> bool:
    if not hasattr(fcntl, "F_FULLFSYNC") or (device := folder.stat().st_dev) in _devices_with_full_sync:
        return False
    with Descriptor(folder / DATA_FILE, os.O_RDWR | os.O_CREAT) as file:
        if not try_full_sync(file.fileno()):
            return True
    _devices_with_full_sync.add(device)
    return False


class WriteThroughEnvironment(EnvironmentProxy):
    """Stands in for an `lmdb.Environment` that has just been opened with `sync=False`."""

    def __init__(self, environment: lmdb.Environment, folder: Path) -> None:
        super().__init__(environment)
        with Descriptor(folder / DATA_FILE, os.O_RDWR | os.O_SYNC) as file:
            replaced = list(_other_writers_of(file.fileno()))
            for descriptor in replaced:
                os.dup2(file.fileno(), descriptor, inheritable=False)
        if not replaced:
            environment.close()
            raise StorageError(f"the file system of {folder} cannot sync commits; use a local one")

    def sync(self, force: bool = False) -> None:
        """Every write has been synced already."""


def _other_writers_of(file: int) -> Iterator[int]:
    """They are LMDB's, which py-lmdb does not tell."""
    wanted = os.fstat(file)
    for descriptor in map(int, os.listdir("/dev/fd")):
        with suppress(OSError):
            if descriptor != file and os.path.samestat(os.fstat(descriptor), wanted):
                os.pwrite(descriptor, b"", 0)  # fails on one that is only for reading
                yield descriptor
