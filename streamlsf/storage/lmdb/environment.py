"""One index's LMDB environment, and the transactions that the threads of this process have on it."""

from __future__ import annotations

import gc
import threading
import time
import weakref
from pathlib import Path
from typing import Protocol, TypeVar

import lmdb

from streamlsf.errors import ClosedError, InvalidInputError, ReadOnlyError, StorageError
from streamlsf.storage import index_folder
from streamlsf.storage.lmdb import data_file
from streamlsf.storage.lmdb.values import Txn

T = TypeVar("T")

_WAIT_SECONDS = 10.0  # for other threads' transactions, before a resize or a fork
_BRIEF_SECONDS = 0.1  # for their running calls, before a resize that can be put off
_READER_CHECK_SECONDS = 0.5

_never_freed: list[object] = []


class Owner(Protocol):
    closed: bool


class Cache:
    """What the layers above remember of one index in this process, as one object of each class.

    The objects may point into the memory map, so the environment starts a new cache when the map moves.
    """

    def __init__(self) -> None:
        self._parts: dict[type, object] = {}

    def of(self, kind: type[T]) -> T:
        return self._parts.get(kind) or self._parts.setdefault(kind, kind())  # type: ignore[return-value]


class Session:
    """One LMDB transaction. Whoever uses `txn` holds `lock`, so that closing and forking can wait."""

    __slots__ = ("_txn", "environment", "lock", "owner", "writes")

    def __init__(self, environment: Environment, owner: Owner) -> None:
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


def _shows_its_own_commit(environment: lmdb.Environment, txn: Txn) -> bool:
    """LMDB notes a reader's commit number first, and copies that commit's header afterwards.

    A reader that is held up in between for two commits gets a later commit under the earlier number, by which
    all caches go. That cannot have happened if no later commit has been shown to readers yet.
    """
    if environment.info()["last_txnid"] == txn.id():
        return True
    with environment.begin() as again:
        return again.id() == txn.id()


def _abort(session: Session) -> None:
    if session._txn is not None:
        session._txn.abort()
        session._txn = None


class Environment:
    def __init__(self, path: Path, lock: index_folder.FolderLock) -> None:
        self.path, self._folder_lock = path, lock
        self.identity = data_file.identity(path)
        self.users = 0
        self._forked_in_use = self._folder_synced = False
        self._lmdb: lmdb.Environment | None = None
        self._reset()

    def _reset(self) -> None:
        self._gate = threading.RLock()  # held to begin a transaction, and to keep others from it
        self._write_turn = threading.RLock()
        self._writer: Session | None = None
        self._sessions: set[Session] = set()
        # Ended read transactions keep their reader slot for as long as anything refers to them.
        self.lingering: weakref.WeakSet[Txn] = weakref.WeakSet()
        self._checked_readers = 0.0
        self.cache = Cache()

    def connect(self) -> None:
        """For each new handle."""
        with self._gate:
            if self._lmdb is None:
                self._opened()
            elif self._writer is None:
                data_file.publish_last_commit(self._lmdb)

    def is_inside_call(self, owner: Owner) -> bool:
        """Whether this very thread has a call of the owner's under way."""
        sessions = [
            session for session in (self._writer, *self._sessions) if session and session.owner is owner
        ]
        return any(session.lock._is_owned() for session in sessions)  # type: ignore[attr-defined]

    def end_sessions(self, owner: Owner) -> None:
        with self._gate:
            sessions = [session for session in list(self._sessions) if session.owner is owner]
        for session in sessions:
            if session.writes:
                with self._write_turn:  # only its own thread may end a write, so wait for that
                    pass
            session.end()

    def close(self) -> None:
        self.cache = Cache()
        closing, self._lmdb = self._lmdb, None
        if closing is not None:
            closing.close()
        self._folder_lock.close()

    def closed_error(self) -> ClosedError:
        return ClosedError(f"the index at {self.path} is closed")

    def _opened(self) -> lmdb.Environment:
        if self._lmdb is None:
            if not self.users:
                raise self.closed_error()
            if self._forked_in_use:
                raise StorageError(
                    f"another thread was using {self.path} when this process was forked; "
                    "fork before starting threads, or use the spawn start method"
                )
            self.check_in_place()
            self._lmdb = data_file.open_checked(self.path)
            self.page_bytes = self._lmdb.stat()["psize"]
        return self._lmdb

    def check_in_place(self) -> None:
        """Writes would go to a file that has no name, and upkeep would remove another index's filters."""
        if data_file.identity(self.path) != self.identity:
            raise StorageError(f"{self.path} has been replaced since this handle was opened; open it again")

    def begin_read(self, session: Session) -> None:
        with self._gate:
            if session.owner.closed:  # under the gate, so that closing misses no session
                raise self.closed_error()
            while True:
                try:
                    self._sessions.add(session)
                    environment = self._lmdb or self._opened()
                    session._txn = environment.begin(None, None, False, True)
                    if _shows_its_own_commit(environment, session._txn):
                        return
                    _abort(session)
                except lmdb.MapResizedError:
                    _abort(session)
                    self._sessions.discard(session)
                    self.grow_map()
                except lmdb.ReadersFullError:
                    _abort(session)
                    if not self._opened().reader_check():
                        raise

    def begin_write(self, session: Session) -> None:
        """Blocks until other writers are done."""
        with self._write_turn:
            if self._writer is not None:
                raise InvalidInputError("this thread has a transaction open on the index; write through it")
            session.writes, self._writer = True, session
            self._write_turn.acquire()  # once more, for `forget` to give back
        while session._txn is None:
            with self._gate:
                if session.owner.closed:
                    raise self.closed_error()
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
        self.check_in_place()
        if not self._folder_synced:  # whoever made or compacted the index may have been killed before that
            index_folder.sync_folder(self.path)
            self._folder_synced = True
        if time.monotonic() > self._checked_readers + _READER_CHECK_SECONDS:
            environment.reader_check()  # a killed reader would keep freed pages from being used again
            self._checked_readers = time.monotonic()
        if data_file.is_running_out(environment):
            for session in list(self._sessions):
                if session.lock.acquire(timeout=_BRIEF_SECONDS):
                    session.lock.release()
            if not self._sessions:
                self.grow_map()
        return self._opened()

    def commit(self, session: Session, *, durable: bool) -> None:
        session.txn.commit()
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
            self._write_turn.release()  # no call may come between these lines, or an interrupt could

    def grow_map(self, *, overflowed: bool = False) -> None:
        """The map may move, so no transaction of this process may be alive."""
        with self._gate:
            deadline = time.monotonic() + _WAIT_SECONDS
            while self._sessions:
                if time.monotonic() > deadline:
                    raise StorageError(
                        f"{self.path} has outgrown its memory map; close this process's snapshots"
                    )
                time.sleep(0.001)
            environment, self.cache = self._opened(), Cache()
            try:
                environment.set_mapsize(data_file.next_map_size(environment, overflowed=overflowed))
            except lmdb.Error as fault:
                self._lmdb = None  # it has lost its map; the next use opens it with as much room as there is
                environment.close()
                if overflowed:
                    raise StorageError(
                        f"the write needs a larger memory map of {self.path} than this process may have; "
                        "write less at a time, or raise its limit on address space"
                    ) from fault

    def reads_under_way(self) -> int:
        """In all processes."""
        environment = self._opened()
        environment.reader_check()
        return sum(line.split()[-1].isdigit() for line in environment.readers().splitlines())

    def check_pages(self) -> None:
        self.check_in_place()
        data_file.check_pages(self.path)

    def copy_data(self, txn: Txn, target: Path) -> None:
        data_file.copy_compactly(self._opened(), txn, target)

    def pause(self, held: list[threading.RLock]) -> None:
        """Before a fork: waits until no other thread is inside LMDB, and keeps it so."""
        held += [lock for lock in (self._write_turn, self._gate) if lock.acquire(timeout=_WAIT_SECONDS)]
        held += [
            session.lock for session in list(self._sessions) if session.lock.acquire(timeout=_WAIT_SECONDS)
        ]

    def disown(self, held: list[threading.RLock]) -> None:
        """In a forked child. Ending the parent's transactions here would end them for the parent too."""
        inherited = [weakref.ref(session._txn) for session in self._sessions if session._txn is not None]
        inherited += map(weakref.ref, self.lingering)
        needed = [self._write_turn, self._gate, *(session.lock for session in self._sessions)]
        for session in self._sessions:
            session._txn, session.lock = None, threading.RLock()
        closing, self._lmdb = self._lmdb, None
        self._reset()
        if any(reference() is not None for reference in inherited):
            gc.collect()  # merely dropping a transaction is safe
        alive = [txn for reference in inherited if (txn := reference()) is not None]
        if alive or any(lock not in held for lock in needed):
            _never_freed.append((closing, alive))
            self._forked_in_use = True
        elif closing is not None:
            closing.close()
