"""Spreads the kernel's work over cores."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(run: Callable[[Task], Result], tasks: Sequence[Task], threads: int) -> list[Result]:
    if threads == 1 or len(tasks) < 2:
        return list(map(run, tasks))
    pool = ThreadPoolExecutor(threads, "streamlsf")
    try:
        return list(pool.map(run, tasks))
    finally:
        pool.shutdown(cancel_futures=True)  # waits: no worker may outlive the transaction


def shares(count: int, threads: int, least: int = 128) -> list[slice]:
    """Even parts of so many rows, one for each thread that gets enough to be worth starting."""
    parts = max(min(threads, count // least), 1)
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
