"""One handle's commits."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from streamlsf import policy
from streamlsf.storage import state_cache, upgrade
from streamlsf.storage.index_folder import FORMAT_VERSION
from streamlsf.storage.lmdb import data_file, registry
from streamlsf.storage.lmdb.environment import Environment, Session
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State
from streamlsf.storage.state_record import save_state
from streamlsf.threads import usable_cores

T = TypeVar("T")

_TRUSTED_SECONDS = 0.5  # so long, reads take it for granted that the path still leads to the index


class Wait(NamedTuple):
    """For the write lock, in seconds."""

    spent: float = 0.0  # of the handle's timeout
    briefly: float | None = None  # in its place, for upkeep on a thread


_AS_USUAL = Wait()


class Handle:
    """One user of the process's environment for an index, and the owner of that user's sessions."""

    def __init__(
        self,
        environment: Environment,
        *,
        durable: bool,
        threads: int | None = None,
        link: Path | None = None,
        timeout: float = math.inf,
    ) -> None:
        """`link` is the path as it was given, which may go through symbolic links."""
        self.environment, self.durable, self.chosen_threads = environment, durable, threads
        self.path, self.link = link.resolve() if link else environment.path, link or environment.path
        self.trusted_until = time.monotonic() + _TRUSTED_SECONDS
        self.timeout = timeout
        self.closed = False

    @property
    def threads(self) -> int:
        return self.chosen_threads or usable_cores()

    @property
    def policy(self) -> policy.Policy:
        return policy.current

    def close(self) -> None:
        self.closed = True
        registry.release(self.environment, self)

    def check_open(self) -> None:
        if self.closed:
            raise self.environment.closed_error()

    def place(self) -> Path:
        """Where the index must be. A link that is gone says nothing about its former target."""
        return self.link if self.link != self.path and data_file.identity(self.link) else self.path

    def check_in_place(self) -> None:
        self.check_open()
        self.environment.check_found_at(self.place())
        self.trusted_until = time.monotonic() + _TRUSTED_SECONDS

    def begin(self, session: Session, wait: Wait = _AS_USUAL, *, repeatable: bool = False) -> State:
        """Gives a state of the transaction's own."""
        self.check_in_place()
        session.gives_way = wait.briefly is not None
        timeout = self.timeout if wait.briefly is None else wait.briefly
        self.environment.begin_write(session, repeatable=repeatable, timeout=timeout, waited=wait.spent)
        return state_cache.state_at(self.environment, session.txn, session.txn.id() - 1).copied()

    def finish(self, session: Session, state: State, *, durable: bool = True) -> None:
        if state.format < FORMAT_VERSION:
            upgrade.leave_older_format(session.txn, self.environment.path, state)
        save_state(session.txn, state)
        commit = session.txn.id()
        self.environment.commit(session, durable=durable and self.durable)
        state_cache.remember(self.environment, commit, state)

    def read(self, action: Callable[[Txn, State], T]) -> tuple[T, State]:
        """For upkeep, on the latest commit. It needs no filter file, unlike a user's read."""
        session = Session(self.environment, self)
        session.is_upkeep = True
        try:
            with session.lock:
                self.environment.begin_read(session)
                state = state_cache.state_at(self.environment, session.txn, session.txn.id())
                result = action(session.txn, state)
                session.end()
            return result, state
        except BaseException as problem:
            data_file.raise_ours(problem, self.environment.path)
        finally:
            session.end()

    def latest_state(self) -> State:
        return self.read(lambda txn, state: None)[1]

    def commit(
        self, change: Callable[[Txn, State], T], wait: Wait = _AS_USUAL, *, durable: bool = True
    ) -> tuple[T, State]:
        """Runs the change as one transaction; again, in a larger map, if it outgrows this one."""
        while True:
            try:
                return self._commit_once(change, durable, wait)
            except data_file.MapFullError:
                with data_file.translating(self.environment.path):
                    self.environment.grow_map(overflowed=True, briefly=wait.briefly is not None)

    def _commit_once(self, change: Callable[[Txn, State], T], durable: bool, wait: Wait) -> tuple[T, State]:
        session = Session(self.environment, self)
        try:
            with session.lock:
                state = self.begin(session, wait, repeatable=True)
                result = change(session.txn, state)
                self.finish(session, state, durable=durable)
            session.end()  # here too, in case an interrupt cuts the one below short
            return result, state
        except BaseException as problem:
            data_file.raise_ours(problem, self.environment.path)
        finally:
            session.end()
