"""The environments of this process: one for each index, shared by its handles, and handed over at fork."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from streamlsf.storage import index_folder
from streamlsf.storage.lmdb import data_file
from streamlsf.storage.lmdb.environment import Environment, Owner

_open: dict[tuple[int, int], Environment] = {}
lock = threading.RLock()  # a fork waits for it, so a child never finds it taken
_held_over_fork: list[threading.RLock] = []


def acquire(path: Path, fill: Callable[[], None] | None = None, *, immutable: bool = False) -> Environment:
    """With `fill`, creates the index if it is missing."""
    with data_file.translating(path):
        identity, folder_lock = _identify(path, fill, immutable)
        with lock:
            environment = _open.setdefault(identity, Environment(path, identity))
            environment.users += 1
        try:
            environment.connect(path, folder_lock)
        except BaseException:
            _drop_user(environment)
            raise
        return environment


def _identify(
    path: Path, fill: Callable[[], None] | None, immutable: bool
) -> tuple[tuple[int, int], index_folder.FolderLock | None]:
    while True:
        with ExitStack() as undo:
            folder_lock = None
            if immutable:
                index_folder.check_without_locking(path)
            else:
                folder_lock = undo.enter_context(closing(index_folder.claim(path, fill)[0]))
            identity = data_file.identity(path)
            if folder_lock and not folder_lock.is_on(path):  # another index has just been moved here
                continue
            if not identity:
                raise data_file.missing(path)
            undo.pop_all()
            return identity, folder_lock


def release(environment: Environment, owner: Owner) -> None:
    """Waits for the owner's running calls, and ends its snapshots."""
    if environment.is_inside_call(owner):
        # A signal handler is closing the index. The call below it on the stack still needs the map.
        threading.Thread(target=release, args=(environment, owner), name="streamlsf-close").start()
        return
    environment.end_sessions(owner)
    _drop_user(environment)


def _drop_user(environment: Environment) -> None:
    with lock:
        environment.users -= 1
        if not environment.users:
            del _open[environment.identity]
            environment.close()


def _before_fork() -> None:
    lock.acquire()
    for environment in list(_open.values()):
        environment.pause(_held_over_fork)


def _after_fork_in_parent() -> None:
    while _held_over_fork:
        _held_over_fork.pop().release()
    lock.release()


def _after_fork_in_child() -> None:
    for environment in list(_open.values()):
        environment.disown(_held_over_fork)
    _held_over_fork.clear()
    lock.release()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
)
