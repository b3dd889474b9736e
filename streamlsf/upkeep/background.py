"""The threads that do upkeep beside the program.

A thread exists only while some index has work ahead of it. There is at most one for each core, however many
indexes are open. They are woken through bare locks, which neither Ctrl-C nor a finaliser can leave broken.
"""

from __future__ import annotations

import atexit
import math
import os
import threading
import time
from contextlib import suppress
from typing import Protocol

from streamlsf.threads import are_green, usable_cores

_JOIN_SECONDS = 2.0  # a step is far shorter, but the caller may be a signal handler that holds what it needs
_GREEN_PAUSE = 0.001  # after each step, for the other greenlets


class Client(Protocol):
    def work(self) -> float:
        """Does one step, and says in how many seconds the next may be due: never, if infinite."""


class _Thread(threading.Thread):
    def _delete(self) -> None:
        with suppress(KeyError):  # gevent has patched threads since it started, which changed its identity
            super()._delete()  # type: ignore[misc]


class _Worker:
    def __init__(self, client: Client, due: float) -> None:
        self.due = {client: due}
        self.serving: Client | None = None
        self._signal = threading.Lock()  # made here, so that it is green if the thread is
        self._is_green = are_green()
        self._thread = _Thread(target=self._run, name="streamlsf-upkeep", daemon=True)

    def start(self) -> None:
        try:
            _pool.workers.append(self)
            self._thread.start()
        except BaseException:
            _pool.workers[:] = [worker for worker in _pool.workers if worker is not self]
            raise

    def has(self, client: Client) -> bool:
        return client in self.due or client is self.serving

    def wake(self) -> None:
        with suppress(RuntimeError):  # it has been woken already
            self._signal.release()

    def join(self, seconds: float) -> None:
        if not self._is_green and self._thread is not threading.current_thread():
            self._thread.join(seconds)

    def _run(self) -> None:
        try:
            while self._serve_next():
                if self._is_green:
                    time.sleep(_GREEN_PAUSE)
        finally:
            with _pool.lock, suppress(ValueError):
                _pool.workers.remove(self)

    def _serve_next(self) -> bool:
        with _pool.lock:
            if self not in _pool.workers:  # a greenlet that a fork has copied, or one whose start broke off
                return False
            if _pool.is_exiting or not (listed := list(self.due.items())):
                _pool.workers.remove(self)
                return False
            client, due = min(listed, key=lambda pair: pair[1])
            if (early := due - time.monotonic()) <= 0:
                self.serving = client
                self.due.pop(client, None)
        if early > 0:
            self._signal.acquire(timeout=early)
            return True
        due = client.work() + time.monotonic()
        with _pool.lock:
            if self.serving is client and due < self.due.get(client, math.inf):
                self.due[client] = due
            self.serving = None
        return True


class _Pool:
    def __init__(self) -> None:
        self.is_exiting = False
        self.reset()

    def reset(self) -> None:
        self.lock = threading.RLock()
        self.workers: list[_Worker] = []

    def worker_of(self, client: Client) -> _Worker | None:
        return next((worker for worker in self.workers if worker.has(client)), None)


_pool = _Pool()


def request(client: Client, seconds: float) -> None:
    """Has the client's `work` called within about so many seconds, unless no thread is to be had."""
    due = time.monotonic() + seconds
    with _pool.lock:
        if _pool.is_exiting:
            return
        worker = _pool.worker_of(client)
        if worker is None and len(_pool.workers) < usable_cores():
            with suppress(RuntimeError):
                _Worker(client, due).start()
                return
        worker = worker or min(_pool.workers, key=lambda each: len(each.due), default=None)
        if worker and due < worker.due.get(client, math.inf):
            worker.due[client] = due
            worker.wake()


def withdraw(client: Client) -> None:
    """Also waits for the end of the client's thread, if that has no other."""
    with _pool.lock:
        if (worker := _pool.worker_of(client)) is None:
            return
        worker.due.pop(client, None)
        if worker.serving is client:
            worker.serving = None
        is_last = not worker.due and worker.serving is None
        worker.wake()
    if is_last:
        worker.join(_JOIN_SECONDS)


@atexit.register
def _stop_all() -> None:
    """Python would freeze a daemon thread wherever it is, and `close` would then wait for its transaction."""
    with _pool.lock:
        _pool.is_exiting, workers = True, list(_pool.workers)
    for worker in workers:
        worker.wake()
    for worker in workers:
        worker.join(30 * _JOIN_SECONDS)


os.register_at_fork(after_in_child=_pool.reset)
