"""Keeps an `Index` on whatever index its path leads to."""

from __future__ import annotations

import time
from contextlib import suppress

from streamlsf.errors import ClosedError, IndexNotFoundError, ReplacedIndexError
from streamlsf.storage.lmdb import data_file, registry
from streamlsf.storage.lmdb.environment import Session
from streamlsf.storage.state_record import load_state
from streamlsf.write.commits import Handle

_SWAP_SECONDS = 0.2  # a swap by two renames leaves the path empty for a moment


class Follower:
    """A read-only handle goes on to an index that has replaced its own. For any other, that is an error."""

    def __init__(self, handle: Handle, *, readonly: bool, immutable: bool) -> None:
        self.handle, self.readonly, self.immutable = handle, readonly, immutable
        self._outdated: list[Handle] = []  # those that still have snapshots or running calls
        self._missing_since: float | None = None

    def checked_handle(self, dim: int, metric: str) -> Handle:
        while True:
            handle = self.handle
            try:
                if self._is_in_place(handle):
                    self._missing_since = None
                    self._close_outdated()
                    return handle
                self._move_on(handle, dim, metric)
            except IndexNotFoundError:
                since = self._missing_since = self._missing_since or time.monotonic()
                if not self.readonly or time.monotonic() > since + _SWAP_SECONDS:
                    raise
                time.sleep(0.002)
            except ClosedError:
                if handle is self.handle:  # or another thread has just moved on
                    raise

    def close(self) -> None:
        with registry.lock:
            self.handle.closed = True
        for handle in (self.handle, *self._outdated):
            handle.close()

    def _is_in_place(self, handle: Handle) -> bool:
        try:
            handle.check_in_place()
        except ReplacedIndexError:
            if self.readonly:
                return False
            raise
        return True

    def _move_on(self, old: Handle, dim: int, metric: str) -> None:
        environment = registry.acquire(old.place().resolve(), immutable=self.immutable)
        new = Handle(environment, durable=old.durable, threads=old.chosen_threads, link=old.link)
        try:
            _check_comparable(new, dim, metric)
            with registry.lock:
                if self.handle is old and not old.closed:
                    self._outdated.append(old)
                    self.handle = new
        finally:
            if self.handle is not new:
                new.close()

    def _close_outdated(self) -> None:
        for handle in list(self._outdated):
            if handle.environment.close_if_idle(handle):
                handle.close()
                with suppress(ValueError):  # another thread was quicker
                    self._outdated.remove(handle)


def _check_comparable(handle: Handle, dim: int, metric: str) -> None:
    session = Session(handle.environment, handle)
    try:
        with data_file.translating(handle.path), session.lock:
            handle.environment.begin_read(session)
            state = load_state(session.txn)
    finally:
        session.end()
    if (state.dim, state.metric) != (dim, metric):
        raise ReplacedIndexError(
            f"{handle.link} has been replaced by an index with dim={state.dim} and metric={state.metric!r}, "
            f"but this handle was opened on one with dim={dim} and metric={metric!r}; open it again"
        )
