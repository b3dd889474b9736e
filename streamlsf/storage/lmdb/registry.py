"""The environments of this process: one for each index, shared by its handles, and handed over at fork."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TypeVar

from streamlsf.storage import index_folder
from streamlsf.storage.lmdb import data_file
from streamlsf.storage.lmdb.environment import Environment, Owner

User = TypeVar("User", bound=Owner)

_open: dict[tuple[int, int], Environment] = {}
lock = threading.RLock()  # a fork waits for it, so a child never finds it taken
_held_over_fork: list[threading.RLock] = []


def acquire(
    path: Path,
    make_user: Callable[[Environment], User],
    fill: Callable[[], None] | None = None,
    *,
    immutable: bool = False,
) -> User:
    """Gives a new user of the index's environment. With `fill`, creates the index if it is missing."""
    environment = folder_lock = user = None
    try:
        identity, folder_lock = _identify(path, fill, immutable)
        with lock:
            environment = _open.get(identity) or Environment(path, identity)
            environment.users.add(user := make_user(environment))
            _open[identity] = environment
        environment.connect(path, folder_lock)
        _close_unless_kept(folder_lock, environment)
        return user
    except BaseException as problem:
        _close_unless_kept(folder_lock, environment)
        if environment and user:
            _drop_user(environment, user)
        # It clears the frames below, which closes any file that an interrupt has left in one.
        data_file.raise_ours(problem, path)


def _close_unless_kept(folder_lock: index_folder.FolderLock | None, environment: Environment | None) -> None:
    if folder_lock and not (environment and environment.keeps(folder_lock)):
        folder_lock.close()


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


def release(environment: Environment, user: Owner) -> None:
    """Waits for the user's running calls, and ends its snapshots. Called again, it finishes what is left."""
    if user not in environment.users:
        return
    if environment.is_inside_call(user):
        # A signal handler is closing the index. The call below it on the stack still needs the map.
        threading.Thread(target=release, args=(environment, user), name="streamlsf-close").start()
        return
    environment.end_sessions(user)
    _drop_user(environment, user)


def _drop_user(environment: Environment, user: Owner) -> None:
    with lock:
        if environment.users == {user}:
            if _open.get(environment.identity) is environment:
                del _open[environment.identity]
            environment.close()
        environment.users.discard(user)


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
