"""Reads on one unchanging state."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self, TypeVar

from streamlsf.api.read_calls import ReadCalls
from streamlsf.errors import CorruptIndexError
from streamlsf.search.view import View, view_of
from streamlsf.storage.lmdb.data_file import raise_ours
from streamlsf.storage.lmdb.environment import Session
from streamlsf.write.commits import Handle

T = TypeVar("T")


def begin_reading(session: Session, prepare: Callable[[Session], T]) -> T:
    """Begins the session on the latest commit. `prepare` maps the filter files that it will need."""
    complaint = None
    while True:
        session.environment.begin_read(session)
        try:
            return prepare(session)
        except CorruptIndexError as damage:
            # A writer may have switched generations, and removed the old file, in this very moment.
            # But no later commit names that file.
            if str(damage) == complaint:
                raise
            complaint = str(damage)
        session.end()


class Snapshot(ReadCalls):
    """The reading calls on one unchanging state, made by `Index.snapshot`.

    Close it soon: while it is open, the space that writers free cannot be used again.
    """

    def __init__(self, index: ReadCalls, handle: Handle) -> None:
        self._index = index  # it must not be collected first
        self._handle = handle
        self._dim, self._metric, self._dtype = index._dim, index._metric, index._dtype
        self._session = Session(handle.environment, handle)
        try:
            with self._session.lock:
                self._view: View = begin_reading(self._session, view_of)
        except BaseException as problem:
            self.close()
            raise_ours(problem, handle.environment.path)

    def close(self) -> None:
        """Ends the snapshot. Later calls on it raise `ClosedError`."""
        self._session.end()

    __del__ = close

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _read(self, action: Callable[..., T], *arguments: Any) -> T:
        with self._session.lock:
            try:
                return action(self._session.txn, self._view, *arguments)
            except BaseException as problem:
                raise_ours(problem, self._handle.environment.path)

    def _one_state(self) -> AbstractContextManager[ReadCalls]:
        return nullcontext(self)

    def _upkeep_error(self) -> str | None:
        return self._index._upkeep_error()
