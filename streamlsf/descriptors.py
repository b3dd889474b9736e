"""File descriptors that an interrupt cannot leak."""

from __future__ import annotations

import errno
import os
import weakref
from pathlib import Path
from typing import Self


class Descriptor:
    """For what `open` does not take, such as a folder. Like a file, it is closed when it is dropped."""

    def __init__(self, path: Path, flags: int) -> None:
        self._held: list[int] = []
        # Not `__del__`, which would run after `close` too, and lose any interrupt that came meanwhile.
        self._finalizer = weakref.finalize(self, _close, self._held)
        self._finalizer.atexit = False
        # One step to Python, which could otherwise be interrupted between opening and storing.
        self._held.extend(map(os.open, [os.fspath(path)], [flags], [0o666]))

    def fileno(self) -> int:
        if not self._held:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        return self._held[0]

    def close(self) -> None:
        _close(self._held)
        self._finalizer.detach()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _close(held: list[int]) -> None:
    if held:
        number = held[0]
        del held[0]  # not `pop`: an interrupt can follow any call
        os.close(number)
