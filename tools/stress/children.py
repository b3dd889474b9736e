"""Runs a function in a forked process."""

from __future__ import annotations

import ctypes
import multiprocessing
import signal
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

FORK = multiprocessing.get_context("fork")
_SIGNAL_ON_PARENTS_DEATH = 1
PATIENCE = 180.0  # seconds; only a hang takes this long


class DiedError(Exception):
    """The child ended without an answer."""


def _end_with_parent() -> None:
    """Or the children of a child that is killed would run on. Only Linux offers it."""
    if set_option := getattr(ctypes.CDLL(None), "prctl", None):
        set_option(_SIGNAL_ON_PARENTS_DEATH, signal.SIGKILL)


class Child:
    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._answers, answering = FORK.Pipe(duplex=False)

        def run() -> None:
            _end_with_parent()
            try:
                answering.send((True, function(*arguments)))
            except BaseException:
                answering.send((False, traceback.format_exc()))

        self._process = FORK.Process(target=run)
        self._process.start()
        answering.close()

    def is_running(self) -> bool:
        return not self._answers.poll()

    def result(self, patience: float = PATIENCE) -> Any:
        try:
            if not self._answers.poll(patience):
                raise TimeoutError("the child process hangs")
            returned, value = self._answers.recv()
        except EOFError:
            self._process.join()
            raise DiedError(self._process.exitcode) from None
        finally:
            self.kill()
        if not returned:
            raise AssertionError(f"the child process failed:\n{value}")
        return value

    def kill(self) -> None:
        self._process.kill()
        self._process.join()
        self._answers.close()


def in_child(function: Callable[..., T], *arguments: Any) -> T:
    return Child(function, *arguments).result()
