"""Several writes as one commit."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, NoReturn, Self, TypeVar

from streamlsf import inputs
from streamlsf.api.read_calls import ReadCalls
from streamlsf.api.write_calls import WriteCalls
from streamlsf.errors import ClosedError, Error, InvalidInputError
from streamlsf.metadata import storable
from streamlsf.storage.lmdb import data_file
from streamlsf.storage.lmdb.environment import Session
from streamlsf.upkeep.runner import Upkeep
from streamlsf.write.commits import Handle
from streamlsf.write.mutations import REFUSALS, Mutations

T = TypeVar("T")


class Transaction(WriteCalls):
    """Holds the write lock from entering to leaving. Its reads see its own writes.

    A call that refuses its input changes nothing, and the transaction can go on. Any other failure
    ends it.
    """

    def __init__(self, index: ReadCalls, handle: Handle, upkeep: Upkeep) -> None:
        self._index = index  # it must not be collected first
        self._handle, self._upkeep = handle, upkeep
        self._dim, self._metric, self._dtype = index._dim, index._metric, index._dtype
        self._session = Session(handle.environment, handle)
        self._thread: int | None = None

    def __enter__(self) -> Self:
        if self._thread is not None:
            raise ClosedError("a transaction is entered once; call transaction() for another")
        self._upkeep.before_write()
        self._thread = threading.get_ident()
        try:
            with (session := self._session).lock:
                self._state = self._handle.begin(session)
                self._mutations = Mutations(lambda: session.txn, self._handle, self._state)
            return self
        except BaseException as problem:
            self._fail(problem)

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        try:
            if kind is None:
                with self._own_session().lock:
                    written = self._mutations.finish()
                    self._handle.finish(self._session, self._state)
            self._session.end()  # here too, in case an interrupt cuts the one below short
        except BaseException as problem:
            self._fail(problem)
        finally:
            self._session.end()
        if kind is None:
            self._upkeep.after_commit(self._state, written)

    def __del__(self) -> None:
        if self._thread == threading.get_ident():  # an interrupt came between `with` and its exit
            self._session.end()

    def set_checkpoint(self, name: str, value: Any) -> None:
        """Stores a value with this commit, such as how far a source has been read.

        Args:
            name: The checkpoint's name, of up to 400 UTF-8 bytes.
            value: Anything that metadata may hold. None removes the checkpoint.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        encoded, plain = inputs.checkpoint_name(name), storable(value, "the checkpoint")
        self._write(lambda mutations: mutations.set_checkpoint(encoded, plain))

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

    def _write(self, change: Callable[[Mutations], T]) -> T:
        session = self._own_session()
        try:
            with session.lock:
                return change(self._mutations)
        except REFUSALS as refusal:
            data_file.raise_ours(refusal, self._handle.environment.path)
        except BaseException as problem:
            self._fail(problem)

    def _read(self, action: Callable[..., T], *arguments: Any) -> T:
        self._write(Mutations.flush)
        session = self._session
        try:
            with session.lock:
                return action(session.txn, self._mutations.view, *arguments)
        except BaseException as problem:
            data_file.raise_ours(problem, session.environment.path)

    def _one_state(self) -> AbstractContextManager[ReadCalls]:
        return nullcontext(self)

    def _upkeep_error(self) -> str | None:
        return self._upkeep.error
