"""Removes the semaphores of deleted indexes, where LMDB locks with those, as on macOS.

The last process to close an index removes its two semaphores. If that process is killed, the next to use the
index does. If the index is deleted first, they would stay until a reboot, and the system has only so many. So
the lock file of an open index gets a second name, in a folder of this user's. Once that is its only name,
nobody can open the index again, and no other file can have the inode that the semaphores are named after.
"""

from __future__ import annotations

import ctypes
import functools
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from streamlsf.descriptors import Descriptor
from streamlsf.storage.index_folder import try_to_lock

PREFIXES = (b"/MDBr", b"/MDBw")  # of the readers' and the writers' semaphore, whose names end alike


def watch(lock_file: Path, name: bytes) -> None:
    """It does nothing for an index on another file system than the temporary folder."""
    with suppress(OSError):
        os.link(lock_file, _link_for(name))


def forget(name: bytes) -> None:
    with suppress(OSError):
        _link_for(name).unlink()


def _link_for(name: bytes) -> Path:
    return _swept_folder(os.getpid()) / name[len(PREFIXES[0]) :].hex()


@functools.cache
def _swept_folder(process: int) -> Path:
    """Each process sweeps it once."""
    folder = Path(tempfile.gettempdir(), f"streamlsf-semaphores-{os.geteuid()}")
    folder.mkdir(0o700, exist_ok=True)
    with Descriptor(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW) as opened:
        found = os.fstat(opened.fileno())
        if found.st_uid != os.geteuid() or stat.S_IMODE(found.st_mode) != 0o700:
            raise PermissionError(f"{folder} is not private to this user")
        # One at a time: once a link is gone, a new index may get the same inode and so the same names.
        if try_to_lock(opened.fileno()):
            _sweep(folder)
    return folder


def _sweep(folder: Path) -> None:
    for link in folder.iterdir():
        with suppress(OSError, ValueError):
            if link.stat().st_nlink == 1:
                for prefix in PREFIXES:
                    ctypes.CDLL(None).sem_unlink(prefix + bytes.fromhex(link.name))
                link.unlink()
