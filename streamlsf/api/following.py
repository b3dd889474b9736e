"""Keeps an `Index` on whatever index its path leads to."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from streamlsf.errors import ClosedError, Error, IndexNotFoundError, ReplacedIndexError
from streamlsf.storage.lmdb import data_file, registry
from streamlsf.storage.lmdb.environment import Session
from streamlsf.storage.state_record import load_state
from streamlsf.write.commits import Handle

T = TypeVar("T")

_SWAP_SECONDS = 0.5  # a swap by two renames leaves the path empty for a moment
_POLL_SECONDS = 0.002


def _stamp(folder: Path) -> tuple[int, int, int] | None:
    """It changes when the path is given to another folder, and when this one is moved away and back."""
    try:
        found = os.stat(folder)
    except OSError:
        return None
    return found.st_dev, found.st_ino, found.st_ctime_ns


def despite_swaps(folder: Path, attempt: Callable[[], T], *, expected: bool) -> T:
    """Tries again if the folder was swapped during a failed attempt, and waits for one that is `expected`."""
    deadline = None
    while True:
        before, started = _stamp(folder), time.monotonic()
        try:
            return attempt()
        except Error as failure:
            after = _stamp(folder)
            if after and (not before or before[:2] != after[:2]):
                deadline = None
                continue
            expected = expected or before != after
            deadline = deadline or time.monotonic() + _SWAP_SECONDS
            may_pass = before != after or (expected and isinstance(failure, IndexNotFoundError))
            if not may_pass or started > deadline:
                raise
        time.sleep(_POLL_SECONDS)


class Follower:
    """A read-only handle goes on to an index that has replaced its own. For any other, that is an error."""

    def __init__(self, handle: Handle, *, readonly: bool, immutable: bool) -> None:
        self.handle, self.readonly, self.immutable = handle, readonly, immutable
        self.changed_at = 0.0  # when the folder was last found to have changed
        self._stamp = _stamp(handle.path)
        self._outdated: list[Handle] = []  # those that still have snapshots or running calls
        self._closed = False
        self._gone_until = 0.0  # after one wait in vain, the calls that follow closely fail at once

    def checked_handle(self, dim: int, metric: str) -> Handle:
        if not self.readonly:
            return self._handle_in_place(dim, metric)
        expected = time.monotonic() > self._gone_until
        try:
            handle = despite_swaps(
                self.handle.link, lambda: self._handle_in_place(dim, metric), expected=expected
            )
        except IndexNotFoundError:
            self._gone_until = time.monotonic() + 2 * _SWAP_SECONDS
            raise
        self._gone_until = 0.0
        return handle

    def _handle_in_place(self, dim: int, metric: str) -> Handle:
        while True:
            handle = self.handle
            try:
                with data_file.translating(handle.path):
                    if self._is_in_place(handle):
                        break
                    self._move_on(handle, dim, metric)
            except ClosedError:
                if handle is self.handle:  # or another thread has just moved on
                    raise
        if (stamp := _stamp(handle.path)) != self._stamp:
            self.changed_at, self._stamp = time.monotonic(), stamp
        self._close_outdated()
        return handle

    def close(self) -> None:
        # The collector may close it again inside any thread's write, which a fork waits for under that lock.
        if not self._closed:
            with registry.lock:
                self._closed = self.handle.closed = True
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
        make_handle = partial(Handle, durable=old.durable, threads=old.chosen_threads, link=old.link)
        new = registry.acquire(old.place().resolve(), make_handle, immutable=self.immutable)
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
