"""A store in a process of its own."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from tools.bench import command, processes
from tools.bench.application.timing import close_store, open_store

T = TypeVar("T")

_HUNG_SECONDS, _ATTEMPTS = 25, 3


class Contender:
    """zvec can hang in a search that follows small writes. A store that hangs is started again."""

    def __init__(self, key: str, folder: Path, dim: int) -> None:
        self._key, self._opening = key, (open_store, key, folder, dim)
        self._start()

    def _start(self) -> None:
        self._worker = processes.Worker()
        self._worker.call(*self._opening)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        for _ in range(_ATTEMPTS):
            try:
                return self._worker.start(function, *arguments).result(_HUNG_SECONDS)
            except TimeoutError:
                command.progress(f"{self._key} hangs, and is started again")
                with self._worker:
                    os.kill(self._worker.pid, signal.SIGKILL)
                self._start()
        raise SystemExit(f"{self._key} keeps hanging; leave it out with --stores")

    def close(self) -> None:
        with self._worker:
            self.call(close_store)
