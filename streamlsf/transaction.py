"""Several writes as one commit."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, NoReturn, Self, TypeVar

from streamlsf import inputs
from streamlsf.errors import ClosedError, DuplicateIdError, Error, InvalidInputError
from streamlsf.reads import Reads
from streamlsf.search.view import View
from streamlsf.storage import data_file
from streamlsf.storage.environment import Session
from streamlsf.upkeep.commits import Committer
from streamlsf.writer import Writer
from streamlsf.writes import Writes

T = TypeVar("T")


class Transaction(Writes):
    """Holds the write lock from entering to leaving. Its reads see its own writes.

    A call that refuses its input changes nothing, and the transaction can go on. Any other failure
    ends it.
    """

    def __init__(self, index: Reads, handle: Committer) -> None:
        self._index = index  # it must not be collected first
        self._handle, self._dim = handle, index.dim
        self._session = Session(handle.environment, handle)
        self._thread: int | None = None
        self._view: View | None = None

    def __enter__(self) -> Self:
        if self._thread is not None:
            raise ClosedError("a transaction is entered once; call transaction() for another")
        self._thread = threading.get_ident()
        try:
            with self._session.lock:
                self._state = self._handle.begin(self._session)
            self._changes_before = self._state.changes
            return self
        except BaseException as problem:
            self._fail(problem)

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        try:
            if kind is None:
                with self._own_session().lock:
                    self._handle.finish(self._session, self._state)
            self._session.end()  # here too, in case an interrupt cuts the one below short
        except BaseException as problem:
            self._fail(problem)
        finally:
            self._session.end()
        if kind is None:
            self._handle.keep_up(self._state, self._state.changes - self._changes_before)

    def __del__(self) -> None:
        if self._thread == threading.get_ident():  # an interrupt came between `with` and its exit
            self._session.end()

    def set_checkpoint(self, name: str, value: Any) -> None:
        """Stores a value, of the kinds that metadata holds, with this commit. None removes it."""
        encoded, plain = inputs.checkpoint_name(name), inputs.storable(value, "the checkpoint")
        self._write(lambda writer: writer.set_checkpoint(encoded, plain))

    def _own_session(self) -> Session:
        if self._thread is None:
            raise ClosedError("enter the transaction first: `with index.transaction() as tx:`")
        if self._thread != threading.get_ident():
            raise InvalidInputError("a transaction belongs to the thread that entered it")
        return self._session

    def _fail(self, problem: BaseException) -> NoReturn:
        environment = self._handle.environment
        try:
            data_file.raise_ours(problem, environment.path)
        except data_file.MapFullError:
            self._session.end()
            with suppress(Error, *data_file.FAULTS):
                environment.grow_map(overflowed=True)  # so that trying again helps
            raise
        finally:
            self._session.end()

    def _write(self, change: Callable[[Writer], T]) -> T:
        session, self._view = self._own_session(), None
        try:
            with session.lock:
                return change(Writer(session.txn, self._handle, self._state, self._changes_before))
        except (InvalidInputError, DuplicateIdError) as refusal:
            data_file.raise_ours(refusal, self._handle.environment.path)
        except BaseException as problem:
            self._fail(problem)

    def _read(self, action: Callable[..., T], *arguments: Any) -> T:
        session = self._own_session()
        try:
            with session.lock:
                txn = session.txn
                self._view = self._view or View(session.environment, self._state, None)
                return action(txn, self._view, *arguments)
        except BaseException as problem:
            data_file.raise_ours(problem, session.environment.path)

    def _held_still(self) -> AbstractContextManager[Reads]:
        return nullcontext(self)

    def _upkeep_error(self) -> str | None:
        return self._handle.upkeep_error
