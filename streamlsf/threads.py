"""Spreads the kernel's work over cores."""

from __future__ import annotations

import os
from collections import deque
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
    waiting = deque(enumerate(tasks))
    results: dict[int, Result] = {}

    def work() -> None:
        try:
            while True:
                try:
                    place, task = waiting.popleft()
                except IndexError:
                    return
                results[place] = run(task)
        finally:
            waiting.clear()  # after a failure, the others stop too

    # The caller works as well: a task of a few milliseconds is half done before a new thread has a core.
    with ThreadPoolExecutor(threads, "streamlsf") as pool:  # waits: no worker may outlive the transaction
        helpers = [pool.submit(work) for _ in range(min(threads, len(tasks)) - 1)]
        work()
    for helper in helpers:
        helper.result()
    return [results[place] for place in range(len(tasks))]


def shares(count: int, threads: int, least: int = 128) -> list[slice]:
    """Even parts of so many rows, one for each thread that gets enough to be worth starting."""
    parts = max(min(threads, count // least), 1)
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
