"""The environments of this process: one for each index, shared by its handles, and handed over at fork."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from pathlib import Path

from streamlsf.storage import index_folder
from streamlsf.storage.lmdb import data_file
from streamlsf.storage.lmdb.environment import Environment, Owner

_open: dict[tuple[int, int], Environment] = {}
_lock = threading.RLock()
_held_over_fork: list[threading.RLock] = []


def acquire(path: Path, fill: Callable[[], None] | None = None) -> Environment:
    """With `fill`, creates the index if it is missing."""
    with data_file.translating(path):
        lock, _ = index_folder.claim(path, fill)
        try:
            fresh = Environment(path, lock)
        except BaseException:
            lock.close()
            raise
        with _lock:
            environment = _open.setdefault(fresh.identity, fresh)
            environment.users += 1
        try:
            if environment is not fresh:
                lock.close()
            environment.connect()
        except BaseException:
            _drop_user(environment)
            raise
        return environment


def release(environment: Environment, owner: Owner) -> None:
    """Waits for the owner's running calls, and ends its snapshots."""
    if environment.is_inside_call(owner):
        # A signal handler is closing the index. The call below it on the stack still needs the map.
        threading.Thread(target=release, args=(environment, owner), name="streamlsf-close").start()
        return
    environment.end_sessions(owner)
    _drop_user(environment)


def _drop_user(environment: Environment) -> None:
    with _lock:
        environment.users -= 1
        if not environment.users:
            del _open[environment.identity]
            environment.close()


def _before_fork() -> None:
    _lock.acquire()
    for environment in list(_open.values()):
        environment.pause(_held_over_fork)


def _after_fork_in_parent() -> None:
    while _held_over_fork:
        _held_over_fork.pop().release()
    _lock.release()


def _after_fork_in_child() -> None:
    for environment in list(_open.values()):
        environment.disown(_held_over_fork)
    _held_over_fork.clear()
    _lock.release()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
)
