"""The lock that a writer takes before LMDB's own.

A wait for LMDB's lock cannot be interrupted, and on macOS that lock outlives a killed holder. The system
frees this one when its holder dies, and Ctrl-C ends a wait for it.
"""

from __future__ import annotations

import fcntl
import io
import os
import time
from pathlib import Path

from streamlsf.storage.index_folder import DATA_FILE, try_to_lock

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.000_1, 0.001


class WriteLock:
    """For one transaction. It is on the data file, which LMDB does not lock."""

    def __init__(self, folder: Path) -> None:
        self._file = io.FileIO(f"{folder}{os.sep}{DATA_FILE}")

    def take(self) -> None:
        fcntl.flock(self._file, fcntl.LOCK_EX)

    def take_by(self, deadline: float) -> bool:
        """The system has no wait with a time limit. A busy writer frees the lock briefly, so ask often."""
        pause = _SHORTEST_PAUSE
        while not self.try_to_take():
            if (left := deadline - time.monotonic()) <= 0:
                return False
            time.sleep(min(pause := min(1.2 * pause, _LONGEST_PAUSE), left))
        return True

    def try_to_take(self) -> bool:
        return try_to_lock(self._file.fileno())

    def close(self) -> None:
        if not self._file.closed:
            fcntl.flock(self._file, fcntl.LOCK_UN)  # a child on its way to exec shares the descriptor
            self._file.close()

    def leave_to_parent(self) -> None:
        self._file.close()
