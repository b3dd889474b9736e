"""One handle's commits, and the upkeep that follows them."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from streamlsf.errors import ClosedError
from streamlsf.storage import data_file, registry
from streamlsf.storage.environment import Environment, Session
from streamlsf.storage.state import State, load_state, save_state
from streamlsf.storage.values import Txn
from streamlsf.upkeep import schedule

T = TypeVar("T")

UPKEEP_SECONDS = 0.5  # no further step starts after this long, for each 1,000 items written
_RETRY_SECONDS = 1.0  # after a failure

_log = logging.getLogger("streamlsf")


class Committer:
    """Also stands for the handle, as the owner of its sessions."""

    def __init__(self, environment: Environment, *, durable: bool) -> None:
        self.environment, self.durable = environment, durable
        self.closed = False
        self.upkeep_error: str | None = None
        self._retry_at = 0.0
        self._still_open = [True]

    def close(self) -> None:
        self.closed = True
        try:
            self._still_open.pop()  # atomic, so that of several threads just one goes on
        except IndexError:
            return
        registry.release(self.environment, self)

    def check_open(self) -> None:
        if self.closed:
            raise self.environment.closed_error()

    def begin(self, session: Session) -> State:
        self.check_open()
        self.environment.begin_write(session)
        return load_state(session.txn)

    def finish(self, session: Session, state: State, *, durable: bool = True) -> None:
        save_state(session.txn, state)
        self.environment.commit(session, durable=durable and self.durable)

    def commit(self, change: Callable[[Txn, State], T], *, durable: bool = True) -> tuple[T, State]:
        """Runs the change as one transaction; again, in a larger map, if it outgrows this one."""
        while True:
            try:
                return self._commit_once(change, durable)
            except data_file.MapFullError:
                with data_file.translating(self.environment.path):
                    self.environment.grow_map(overflowed=True)

    def _commit_once(self, change: Callable[[Txn, State], T], durable: bool) -> tuple[T, State]:
        session = Session(self.environment, self)
        try:
            with session.lock:
                state = self.begin(session)
                result = change(session.txn, state)
                self.finish(session, state, durable=durable)
            session.end()  # here too, in case an interrupt cuts the one below short
            return result, state
        except BaseException as problem:
            data_file.raise_ours(problem, self.environment.path)
        finally:
            session.end()

    def keep_up(self, state: State, items_written: int) -> None:
        """Upkeep in proportion to a commit. That commit stands, so a failure here is only noted."""
        now = time.monotonic()
        deadline = now + UPKEEP_SECONDS * max(1.0, items_written / 1000)
        try:
            while now >= self._retry_at and schedule.next_step(self.environment, state):
                state = self._step(thorough=False)
                self.upkeep_error = None
                if time.monotonic() >= deadline:
                    break
        except ClosedError:
            pass
        except Exception as failure:
            if self.upkeep_error is None:
                _log.warning(
                    "upkeep of %s failed, and will be tried again: %s", self.environment.path, str(failure)
                )
            self.upkeep_error, self._retry_at = str(failure), time.monotonic() + _RETRY_SECONDS

    def finish_upkeep(self, *, thorough: bool = True) -> None:
        """Ends even if other writers go on: what they add meanwhile is folded only when it is due."""
        _, first = self.commit(lambda txn, state: None, durable=False)
        state = first
        while schedule.next_step(self.environment, state, thorough=thorough):
            state = self._step(thorough=thorough)
            thorough = thorough and (state.changes == first.changes or schedule.lags_behind(state, first))
        self.commit(lambda txn, state: None)  # makes the steps durable
        self.upkeep_error = None

    def _step(self, *, thorough: bool) -> State:
        def run(txn: Txn, state: State) -> None:
            # Chosen again under the lock: another writer may have done it by now.
            if step := schedule.next_step(self.environment, state, thorough=thorough):
                step.run(txn)

        return self.commit(run, durable=False)[1]  # a step that a power cut takes is simply done again
