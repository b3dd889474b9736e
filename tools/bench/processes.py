"""Fresh processes to measure in, and what Linux says about a process's memory and reads."""

from __future__ import annotations

import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import streamlsf

T = TypeVar("T")


class Worker:
    """One new process, with extra environment variables. It runs module-level functions.

    It imports streamlsf from the folder `package`, if that is given.
    """

    def __init__(self, package: Path | None = None, **environment: str) -> None:
        # A forked child would inherit its parent's maps, memory and choice of kernel.
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        path = [os.fspath(package), *sys.path] if package else sys.path
        with mock.patch.dict(os.environ, environment), mock.patch.object(sys, "path", path):
            self.pid = self.call(os.getpid)

    def __enter__(self) -> Worker:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown()

    def start(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        return self._pool.submit(function, *arguments)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return self.start(function, *arguments).result()

    def watch(self, function: Callable[..., T], *arguments: Any) -> tuple[T, int]:
        """The call's result, and the most anonymous memory seen, from outside, while it ran."""
        future, peak = self.start(function, *arguments), 0
        while wait([future], timeout=0.01).not_done:
            peak = max(peak, anonymous_memory(self.pid))
        return future.result(), max(peak, anonymous_memory(self.pid))


@cache
def handle(path: Path, readonly: bool = True) -> streamlsf.Index:
    """A worker's handle, which stays open from one call to the next. Its writes include their upkeep."""
    return streamlsf.open(path, readonly=readonly, upkeep="inline")


def _counters(path: Path) -> dict[str, int]:
    """The `name: number` lines of a /proc file, with sizes in bytes."""
    lines = (line.split() for line in path.read_text().splitlines())
    return {
        words[0].rstrip(":"): int(words[1]) * (1024 if words[-1] == "kB" else 1)
        for words in lines
        if len(words) > 1 and words[1].isdigit()
    }


def anonymous_memory(pid: int) -> int:
    return _counters(Path(f"/proc/{pid}/status"))["RssAnon"]


def bytes_read() -> int:
    """What this process has had fetched from storage, readahead included."""
    return _counters(Path("/proc/self/io"))["read_bytes"]


def bytes_written() -> int:
    """What this process has passed to `write` and its relatives. Writes through a memory map do not count."""
    return _counters(Path("/proc/self/io"))["wchar"]


def proportional_memory(pid: int) -> int:
    return _counters(Path(f"/proc/{pid}/smaps_rollup"))["Pss"]


def mapped_from(pid: int, folder: Path) -> tuple[int, int]:
    """The RSS and PSS, in bytes, of the process's maps of the files in `folder`."""
    sizes, inside = {"Rss:": 0, "Pss:": 0}, False
    for line in Path(f"/proc/{pid}/smaps").read_text().splitlines():
        name, value = line.split()[:2]
        if not name.endswith(":"):
            inside = f"{folder}/" in line
        elif inside and name in sizes:
            sizes[name] += int(value) * 1024
    return sizes["Rss:"], sizes["Pss:"]
