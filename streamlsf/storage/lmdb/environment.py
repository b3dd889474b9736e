"""One index's LMDB environment, and the transactions that the threads of this process have on it."""

from __future__ import annotations

import gc
import math
import threading
import time
import weakref
from collections import deque
from pathlib import Path
from typing import Protocol

import lmdb

from streamlsf.errors import (
    BusyError,
    ClosedError,
    InvalidInputError,
    ReadOnlyError,
    StorageError,
)
from streamlsf.storage import index_folder
from streamlsf.storage.lmdb import copying, data_file
from streamlsf.storage.lmdb.mapped_file import Cache, MappedFile
from streamlsf.storage.lmdb.semaphores import RecoveringEnvironment
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.lmdb.write_lock import WriteLock

_WAIT_SECONDS = 10.0  # for other threads' transactions, before a resize or a fork
_BRIEF_SECONDS = 0.1  # for their running calls, before a resize that can be put off
_READER_CHECK_SECONDS = 0.5
_POLL_SECONDS = 0.001
# A `transaction()` block cannot be run again in a larger map. So among many indexes, the few that had the
# latest blocks get the room that they would have alone.
_ROOMY_MAPS = 8
_ROOM_FOR_A_BLOCK = 2**30

_never_freed: list[object] = []
_enlarged: deque[Environment] = deque()


class UnsyncedError(StorageError):
    """The commit stands, but a power cut may take it."""


class Owner(Protocol):
    closed: bool


class Session:
    """One LMDB transaction. Whoever uses `txn` holds `lock`, so that closing and forking can wait."""

    __slots__ = ("_txn", "environment", "gives_way", "is_upkeep", "lock", "owner", "writes")

    def __init__(self, environment: Environment, owner: Owner) -> None:
        self.environment, self.owner, self.writes = environment, owner, False
        self.gives_way = False  # a brief write, which no other write of this process gives up waiting for
        self.is_upkeep = False  # a read of the library's own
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
                    # Not a WeakSet, whose callback is in Python and would swallow an interrupt.
                    known = self.environment.lingering
                    known.add(weakref.ref(lingering, known.discard))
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


class Environment(MappedFile):
    def __init__(self, path: Path, identity: tuple[int, int]) -> None:
        super().__init__(path, identity)
        self._folder_synced = False
        self._reset()

    def _reset(self) -> None:
        self._gate = threading.RLock()  # held to begin a transaction, and to keep others from it
        self._write_turn = threading.RLock()
        self._writer: Session | None = None
        self._writing_thread = 0
        self._waiting_greenlets: list[Session] = []
        self._write_lock: WriteLock | None = None
        self._sessions: set[Session] = set()
        # Ended read transactions keep their reader slot for as long as anything refers to them.
        self.lingering: set[weakref.ref[Txn]] = set()
        self._checked_readers = 0.0
        self.cache = Cache()

    def connect(self, path: Path, lock: index_folder.FolderLock | None) -> None:
        """For each new handle. It keeps the lock if it has none yet. An immutable handle brings none."""
        with self._gate:
            self.check_found_at(path)
            if lock and not self._folder_lock:
                self._open_with_locks(lock)
            elif self._lmdb is None:
                self._opened()
            elif self._writer is None:
                data_file.publish_last_commit(self._lmdb, self.path)

    def keeps(self, lock: index_folder.FolderLock) -> bool:
        return lock is self._folder_lock

    def _open_with_locks(self, lock: index_folder.FolderLock) -> None:
        self._wait_for_sessions("is open with immutable=True, and cannot begin to use locks")
        self._close_lmdb()
        try:
            self._folder_lock = lock
            self._opened()
        except BaseException:
            self._folder_lock = None  # immutable handles go on as before
            raise

    def is_inside_call(self, owner: Owner) -> bool:
        """Whether this very thread has a call of the owner's under way."""
        sessions = [
            session for session in (self._writer, *self._sessions) if session and session.owner is owner
        ]
        return any(session.lock._is_owned() for session in sessions)  # type: ignore[attr-defined]

    def close_if_idle(self, owner: Owner) -> bool:
        """Keeps the owner from beginning sessions, unless it has some."""
        with self._gate:
            if not any(session.owner is owner for session in list(self._sessions)):
                owner.closed = True
            return owner.closed

    def end_sessions(self, owner: Owner) -> None:
        with self._gate:
            sessions = [session for session in list(self._sessions) if session.owner is owner]
        for session in sessions:
            if session.writes:
                with self._write_turn:  # only its own thread may end a write, so wait for that
                    while self._writer is session and self._writing_thread != threading.get_ident():
                        time.sleep(_POLL_SECONDS)  # it is another greenlet's
            session.end()

    def close(self) -> None:
        with self._gate:  # another index may be shrinking this map
            self._close_lmdb()
        if self._folder_lock:
            self._folder_lock.close()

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

    def begin_write(
        self, session: Session, *, repeatable: bool, timeout: float = math.inf, waited: float = 0.0
    ) -> None:
        """Waits until other writers are done. A repeatable write can be run again in a larger map."""
        deadline = time.monotonic() + timeout - waited
        while not self._take_turn(session, deadline):
            if time.monotonic() >= deadline and not self._is_about_to_be_free():
                raise self.busy_error(timeout)
        self._write_lock = WriteLock(self.path)
        if timeout == math.inf:
            self._write_lock.take()
        elif not self._write_lock.take_by(deadline):
            raise self.busy_error(timeout)
        while session._txn is None:
            with self._gate:
                if session.owner.closed:
                    raise self.closed_error()
                environment = self._prepared_for_writing(repeatable)
                self._sessions.add(session)
            try:
                session._txn = environment.begin(write=True, buffers=True)
            except lmdb.MapResizedError:
                self._sessions.discard(session)
                self.grow_map()

    def _take_turn(self, session: Session, deadline: float) -> bool:
        """Among the threads of this process."""
        seconds, taken = max(deadline - time.monotonic(), _POLL_SECONDS), list[bool]()
        try:
            # By `map`, so that no interrupt can come between taking the lock and noting it.
            taken += map(
                self._write_turn.acquire, [True], [seconds if seconds < threading.TIMEOUT_MAX else -1]
            )
            if not taken[0]:
                return False
            if (self._writer is not None or self._waiting_greenlets) and not self._wait_for_greenlets(
                session, deadline
            ):
                return False
            self._writing_thread = threading.get_ident()
            session.writes, self._writer = True, session
            self._write_turn.acquire()  # once more, for `forget` to give back
            return True
        finally:
            if taken == [True]:
                self._write_turn.release()

    def _is_about_to_be_free(self) -> bool:
        return (writer := self._writer) is None or writer.gives_way

    def busy_error(self, timeout: float) -> BusyError:
        return BusyError(
            f"another writer still holds {self.path} after timeout={timeout:g} seconds; nothing was written"
        )

    def check_not_writing(self) -> None:
        if self._writer is not None and self._writing_thread == threading.get_ident():
            raise InvalidInputError("this thread has a transaction open on the index; write through it")

    def _wait_for_greenlets(self, session: Session, deadline: float) -> bool:
        """A lock that was made before gevent patched threads lets in all greenlets of its holder's thread."""
        self.check_not_writing()
        waiting = self._waiting_greenlets
        waiting.append(session)
        try:
            while self._writer is not None or waiting[0] is not session:
                time.sleep(_POLL_SECONDS)
                if time.monotonic() >= deadline:
                    return False
            return True
        finally:
            waiting.remove(session)

    def _prepared_for_writing(self, repeatable: bool) -> lmdb.Environment:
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
        if 2 * data_file.used_and_left(environment)[1] < self._granted and self._falls_idle():
            self.grow_map()
        if not repeatable and 4 * self._granted < _ROOM_FOR_A_BLOCK and len(self._mapped) > _ROOMY_MAPS:
            self._enlarge_for_a_while()
        return self._opened()

    def _falls_idle(self) -> bool:
        for session in list(self._sessions):
            if session.lock.acquire(timeout=_BRIEF_SECONDS):
                session.lock.release()
        return not self._sessions

    def _enlarge_for_a_while(self) -> None:
        size = data_file.map_size(self._opened(), 1)
        if self in _enlarged or size <= self._opened().info()["map_size"] or not self._falls_idle():
            return
        self._resize(min(size, data_file.map_size(self._opened(), len(self._mapped), _ROOM_FOR_A_BLOCK)))
        _enlarged.append(self)
        if len(_enlarged) > _ROOMY_MAPS:
            _enlarged.popleft()._shrink_if_idle()

    def _shrink_if_idle(self) -> None:
        if self._gate.acquire(blocking=False):
            try:
                if self._lmdb is not None and not self._sessions:
                    self._resize(data_file.map_size(self._lmdb, len(self._mapped)))
            finally:
                self._gate.release()

    def commit(self, session: Session, *, durable: bool) -> None:
        session.txn.commit()
        self._end_turn(session)  # the next writer need not wait for the sync
        if durable:
            try:
                self.sync()
            except lmdb.Error as fault:
                raise UnsyncedError(
                    f"the commit was made, but syncing {self.path} failed: {fault}"
                ) from fault

    def sync(self) -> None:
        self._opened().sync(True)

    def forget(self, session: Session) -> None:
        self._sessions.discard(session)
        self._end_turn(session)

    def _end_turn(self, session: Session) -> None:
        if session is self._writer:
            if self._write_lock:
                self._write_lock.close()
            self._writer = None
            self._write_turn.release()  # no call may come between these lines, or an interrupt could

    def grow_map(self, *, overflowed: bool = False, briefly: bool = False) -> None:
        """The map may move, so no transaction of this process may be alive."""
        with self._gate:
            self._wait_for_sessions("has outgrown its memory map", briefly)
            environment = self._opened()
            least = data_file.used_and_left(environment)[1] * (1 + overflowed)
            if not self._resize(data_file.map_size(environment, len(self._mapped), least)) and overflowed:
                raise StorageError(
                    f"the write needs a larger memory map of {self.path} than this process may have; "
                    "write less at a time, or raise its limit on address space"
                )

    def _wait_for_sessions(self, need: str, briefly: bool = False) -> None:
        """No read can begin meanwhile, so a thread of upkeep waits only briefly."""
        deadline = time.monotonic() + (_BRIEF_SECONDS if briefly else _WAIT_SECONDS)
        while self._sessions:
            if time.monotonic() > deadline:
                raise StorageError(f"{self.path} {need}; close this process's snapshots")
            time.sleep(_POLL_SECONDS)

    def reads_under_way(self) -> int:
        """In all processes, but for this one's upkeep."""
        environment = self._opened()
        if not environment.flags()["lock"]:
            return len(self._sessions)
        environment.reader_check()
        with self._gate:  # so reads can end meanwhile, but not begin
            while True:
                own = self._reads_of_upkeep()
                count = sum(line.split()[-1].isdigit() for line in environment.readers().splitlines())
                if own == self._reads_of_upkeep():
                    return max(count - own, 0)

    def _reads_of_upkeep(self) -> int:
        return sum(session.is_upkeep and session._txn is not None for session in list(self._sessions))

    def check_pages(self) -> None:
        self.check_in_place()
        data_file.check_pages(self.path)

    def copy_data(self, txn: Txn, target: Path) -> None:
        copying.copy_compactly(txn, target)

    def pause(self, held: list[threading.RLock]) -> None:
        """Before a fork: waits until no other thread is inside LMDB, and keeps it so."""
        held += [lock for lock in (self._write_turn, self._gate) if lock.acquire(timeout=_WAIT_SECONDS)]
        held += [
            session.lock for session in list(self._sessions) if session.lock.acquire(timeout=_WAIT_SECONDS)
        ]

    def disown(self, held: list[threading.RLock]) -> None:
        """In a forked child. Ending the parent's transactions here would end them for the parent too."""
        inherited = [weakref.ref(session._txn) for session in self._sessions if session._txn is not None]
        inherited += self.lingering
        needed = [self._write_turn, self._gate, *(session.lock for session in self._sessions)]
        for session in self._sessions:
            session._txn, session.lock = None, threading.RLock()
        if self._write_lock:
            self._write_lock.leave_to_parent()
        if isinstance(self._lmdb, RecoveringEnvironment):
            self._lmdb.leave_to_parent()
        self._unusable, self._lmdb = self._lmdb or self._unusable, None
        self._reset()
        if any(reference() is not None for reference in inherited):
            gc.collect()  # merely dropping a transaction is safe
        alive = [txn for reference in inherited if (txn := reference()) is not None]
        if alive or any(lock not in held for lock in needed):
            _never_freed.append((self._unusable, alive))
            self._forked_in_use, self._unusable = True, None
