"""One LMDB environment for each index and process, shared by all handles and safe across fork."""

from __future__ import annotations

import os
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import lmdb

from streamlsf.errors import ClosedError, InvalidInputError, ReadOnlyError, StorageError
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.storage import data_file, filter_file, folder
from streamlsf.storage.state import Generation
from streamlsf.storage.values import Txn

_WAIT_SECONDS = 10.0  # for other threads' transactions, before a resize or a fork
_READER_CHECK_SECONDS = 0.5

_open: dict[tuple[int, int], Environment] = {}
_open_lock = threading.RLock()
_never_freed: list[object] = []


class Session:
    """One LMDB transaction. Whoever uses `txn` holds `lock`, so that closing and forking can wait."""

    __slots__ = ("_txn", "environment", "lock", "owner", "writes")

    def __init__(self, environment: Environment, owner: object) -> None:
        self.environment, self.owner, self.writes = environment, owner, False
        self.lock = threading.RLock()
        self._txn: Txn | None = None

    @property
    def txn(self) -> Txn:
        if self._txn is None:
            raise ClosedError("this snapshot or transaction has ended, or began before a fork")
        return self._txn

    def end(self) -> None:
        """May be called again, and then finishes what an interrupt cut short."""
        with self.lock:
            if self._txn is not None:
                self._txn.abort()
                reference, self._txn = weakref.ref(self._txn), None
                if not self.writes and (lingering := reference()) is not None:
                    self.environment.lingering.add(lingering)
            self.environment.forget(self)


class Environment:
    def __init__(self, path: Path, lock: folder.FolderLock) -> None:
        self.path, self._folder_lock = path, lock
        self._identity = data_file.identity(path)
        self._users = 0
        self._unusable = False
        self._lmdb: lmdb.Environment | None = None
        self._matrices: dict[tuple[int, int], FilterMatrix] = {}
        self._reset()

    def _reset(self) -> None:
        self._gate = threading.RLock()  # held to begin a transaction, and to keep others from it
        self._write_turn = threading.RLock()
        self._writer: Session | None = None
        self._sessions: set[Session] = set()
        # Ended read transactions keep their reader slot for as long as anything refers to them.
        self.lingering: weakref.WeakSet[Txn] = weakref.WeakSet()
        self._checked_readers = 0.0
        # For the layers above. It may point into the map, so it is emptied when the map moves.
        self.cache: dict[str, Any] = {}

    @classmethod
    def acquire(cls, path: Path, fill: Callable[[], None] | None = None) -> Environment:
        with data_file.translating(path):
            lock, _ = folder.claim(path, fill)
            with _open_lock:
                environment = None
                try:
                    environment = _open.get(data_file.identity(path)) or cls(path, lock)
                    environment._opened()
                except BaseException:
                    lock.close()
                    raise
                if environment._users:
                    lock.close()
                environment._users += 1
                _open[environment._identity] = environment
                return environment

    def release(self, owner: object) -> None:
        """Waits for the owner's running calls, and ends its snapshots."""
        with self._gate:
            sessions = [session for session in list(self._sessions) if session.owner is owner]
        for session in sessions:
            if session.writes:
                with self._write_turn:  # only its own thread may end a write, so wait for that
                    pass
            session.end()
        with _open_lock:
            self._users -= 1
            if not self._users:
                del _open[self._identity]
                self.cache, self._matrices = {}, {}
                if self._lmdb is not None:
                    self._lmdb.close()
                self._lmdb, self._unusable = None, True
                self._folder_lock.close()

    def _opened(self) -> lmdb.Environment:
        if self._lmdb is None:
            if self._unusable and not self._users:
                raise ClosedError("the index is closed")
            if self._unusable:
                raise StorageError(f"{self.path} was in use by another thread when this process was forked")
            if data_file.identity(self.path) != self._identity:
                raise StorageError(
                    f"{self.path} has been replaced since this handle was opened; open it again"
                )
            self._lmdb = data_file.open_checked(self.path)
            self.page_bytes = self._lmdb.stat()["psize"]
        return self._lmdb

    def begin_read(self, session: Session) -> None:
        with self._gate:
            while True:
                try:
                    session._txn = (self._lmdb or self._opened()).begin(None, None, False, True)
                    self._sessions.add(session)
                    return
                except lmdb.MapResizedError:
                    self.grow_map()
                except lmdb.ReadersFullError:
                    if not self._opened().reader_check():
                        raise

    def begin_write(self, session: Session) -> None:
        """Blocks until other writers are done."""
        session.writes = True
        self._write_turn.acquire()
        if self._writer is not None:
            self._write_turn.release()
            raise InvalidInputError("this thread has a transaction open on the index; write through it")
        self._writer = session
        while session._txn is None:
            with self._gate:
                environment = self._prepared_for_writing()
                self._sessions.add(session)
            try:
                session._txn = environment.begin(write=True, buffers=True)
            except lmdb.MapResizedError:
                self._sessions.discard(session)
                self.grow_map()

    def _prepared_for_writing(self) -> lmdb.Environment:
        environment = self._opened()
        if environment.flags()["readonly"]:
            raise ReadOnlyError(f"{self.path} cannot be written by this user or on this file system")
        if time.monotonic() > self._checked_readers + _READER_CHECK_SECONDS:
            environment.reader_check()  # a killed reader would keep freed pages from being used again
            self._checked_readers = time.monotonic()
        used = data_file.used_bytes(environment)
        if (
            not self._sessions
            and 2 * (environment.info()["map_size"] - used) < data_file.map_size_for(used) - used
        ):
            self.grow_map()
        return environment

    def commit(self, session: Session, *, durable: bool) -> None:
        environment = self._opened()
        txn, session._txn = session.txn, None
        txn.commit()
        with suppress(*data_file.FAULTS):  # it only spares the next opener a slow check
            data_file.pad(environment, self.path / folder.DATA_FILE)
        if durable:
            try:
                self.sync()
            except lmdb.Error as fault:
                raise StorageError(f"the commit was made, but syncing {self.path} failed: {fault}") from fault

    def sync(self) -> None:
        self._opened().sync(True)

    def forget(self, session: Session) -> None:
        self._sessions.discard(session)
        if session is self._writer:
            self._writer = None
        if session.writes and self._writer is None:
            with suppress(RuntimeError):  # not taken, or given back already
                self._write_turn.release()

    def grow_map(self, *, doubling: bool = False) -> None:
        """The map may move, so no transaction of this process may be alive."""
        with self._gate:
            deadline = time.monotonic() + _WAIT_SECONDS
            while self._sessions:
                if time.monotonic() > deadline:
                    raise StorageError(
                        f"{self.path} has outgrown its memory map; close this process's snapshots"
                    )
                time.sleep(0.001)
            environment = self._opened()
            present = environment.info()["map_size"]
            size = max(data_file.map_size_for(data_file.used_bytes(environment)), present * (1 + doubling))
            self.cache = {}
            try:
                environment.set_mapsize(size)
            except lmdb.Error:
                environment.close()  # it has lost its map; the next use opens it again
                self._lmdb = None
                raise

    def matrix(self, generation: Generation) -> FilterMatrix:
        name = generation.number, generation.file_checksum
        if (matrix := self._matrices.get(name)) is None:
            matrix = filter_file.load(self.path, generation)
            self._matrices = dict([*list(self._matrices.items())[-1:], (name, matrix)])
        return matrix

    def last_commit(self) -> int:
        return self._opened().info()["last_txnid"]

    def reads_under_way(self) -> int:
        """In all processes."""
        environment = self._opened()
        environment.reader_check()
        return sum(line.split()[-1].isdigit() for line in environment.readers().splitlines())

    def copy_data(self, txn: Txn, target: Path) -> None:
        data_file.copy_compactly(self._opened(), txn, target)

    def _pause(self, held: list[threading.RLock]) -> None:
        """Waits until no other thread is inside LMDB, and keeps it so."""
        held += [lock for lock in (self._write_turn, self._gate) if lock.acquire(timeout=_WAIT_SECONDS)]
        held += [
            session.lock for session in list(self._sessions) if session.lock.acquire(timeout=_WAIT_SECONDS)
        ]

    def _disown(self, held: list[threading.RLock]) -> None:
        """In a forked child. Ending the parent's transactions here would end them for the parent too."""
        inherited = [weakref.ref(session._txn) for session in self._sessions if session._txn is not None]
        inherited += map(weakref.ref, self.lingering)
        for session in self._sessions:
            session._txn, session.lock = None, threading.RLock()
        if self._write_turn not in held or any(reference() is not None for reference in inherited):
            _never_freed.append((self._lmdb, [reference() for reference in inherited]))
            self._unusable = True
        elif self._lmdb is not None:
            self._lmdb.close()
        self._lmdb = None
        self._reset()


_held_over_fork: list[threading.RLock] = []


def _before_fork() -> None:
    _open_lock.acquire()
    for environment in _open.values():
        environment._pause(_held_over_fork)


def _after_fork_in_parent() -> None:
    while _held_over_fork:
        _held_over_fork.pop().release()
    _open_lock.release()


def _after_fork_in_child() -> None:
    for environment in _open.values():
        environment._disown(_held_over_fork)
    _held_over_fork.clear()
    _open_lock.release()


os.register_at_fork(
    before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child
)
