"""Spreads the kernel's work over cores."""

from __future__ import annotations

import _thread
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import BuiltinFunctionType
from typing import Generic, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def are_green() -> bool:
    """Whether gevent or the like has patched threads, which then all share one core. It may do so late."""
    return not isinstance(threading.get_ident, BuiltinFunctionType)


def in_threads(run: Callable[[Task], Result], tasks: Sequence[Task], threads: int) -> list[Result]:
    """However it ends, no task is running by then, as none may outlive the transaction that it reads."""
    if threads == 1 or len(tasks) < 2 or are_green():
        return list(map(run, tasks))
    queue = _TaskQueue([partial(run, task) for task in tasks])
    try:
        with suppress(RuntimeError):  # the system has no more threads to give, or Python is exiting
            for _ in range(min(threads, len(tasks)) - 1):
                _thread.start_new_thread(queue.help, ())
        # The caller works too: a task of a few milliseconds is half done before a new thread has a core.
        queue.work()
        queue.stop()
        if queue.failures:
            raise queue.failures[0]
        return [queue.results.pop(place) for place in range(len(tasks))]
    except BaseException:
        while True:
            try:
                queue.stop()
                break
            except BaseException:  # Ctrl-C once more
                continue
        queue.failures.clear()
        raise


class _TaskQueue(Generic[Result]):
    """On bare threads and locks: an interrupt can break those of `threading`, which are written in Python."""

    def __init__(self, tasks: list[Callable[[], Result]]) -> None:
        self._waiting = deque(enumerate(tasks))
        self._busy: list[_thread.LockType] = []
        self.results: dict[int, Result] = {}
        self.failures: list[BaseException] = []

    def work(self) -> None:
        while True:
            try:
                place, task = self._waiting.popleft()
            except IndexError:
                return
            self.results[place] = task()

    def help(self) -> None:
        with (busy := _thread.allocate_lock()):
            self._busy.append(busy)  # before it takes a task, so `stop` misses only threads that get none
            try:
                self.work()
            except BaseException as failure:
                self._waiting.clear()
                self.failures.append(failure)

    def stop(self) -> None:
        """Drops the tasks that have not begun, and waits for the others."""
        self._waiting.clear()
        for busy in self._busy:
            with busy:
                pass


def shares(count: int, threads: int, least: int = 128) -> list[slice]:
    """Even parts of so many rows, one for each thread that gets enough to be worth starting."""
    parts = max(min(threads, count // least), 1)
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
