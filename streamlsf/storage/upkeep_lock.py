"""Locks by which processes keep from doing the same upkeep twice. Correctness does not rest on them."""

from __future__ import annotations

import errno
import fcntl
import os
import weakref
from contextlib import suppress
from pathlib import Path

from streamlsf.descriptors import Descriptor
from streamlsf.storage.index_folder import UPKEEP_LOCK_FILE


def create_lock_file(folder: Path) -> None:
    """Within a user's call. A thread that did it later could spoil the removal of the folder."""
    path = folder / UPKEEP_LOCK_FILE
    if not os.path.exists(path):  # closing it would end this process's locks
        with suppress(OSError):
            Descriptor(path, os.O_WRONLY | os.O_CREAT).close()


class UpkeepLocks:
    """One for each byte of an empty file. They end with their process, and a forked child has none.

    Closing any descriptor of the file would end them all, so they share one, for as long as one is held.
    """

    def __init__(self) -> None:
        self._held: dict[int, Descriptor] = {}
        self._file: weakref.ref[Descriptor] | None = None

    def try_to_take(self, folder: Path, number: int) -> bool:
        """False only if another process holds it. Where there can be no such lock, work goes on without."""
        if number not in self._held:
            try:
                file = (self._file and self._file()) or Descriptor(folder / UPKEEP_LOCK_FILE, os.O_WRONLY)
            except OSError:
                return True
            self._file = weakref.ref(file)
            try:
                fcntl.lockf(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, number)
            except OSError as refusal:
                return refusal.errno not in (errno.EAGAIN, errno.EACCES)
            self._held[number] = file
        return True

    def release(self, number: int) -> None:
        if file := self._held.pop(number, None):
            with suppress(OSError):
                fcntl.lockf(file.fileno(), fcntl.LOCK_UN, 1, number)
