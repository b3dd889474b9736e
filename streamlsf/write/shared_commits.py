"""Lets threads that write at the same time share one commit, and so its syncs.

The first to come leads: once it has the write lock, it runs the calls of all who wait by then. Each call is
refused by itself, and none returns before the commit has ended.
"""

from __future__ import annotations

import os
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

from streamlsf.errors import StorageError
from streamlsf.storage.lmdb import data_file
from streamlsf.storage.lmdb.environment import UnsyncedError
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State
from streamlsf.threads import are_green
from streamlsf.write.commits import Handle, Wait
from streamlsf.write.mutations import REFUSALS, Mutations

_MOST_CALLS = 256  # in one commit


class Written(NamedTuple):
    """A commit, as its leader sees it."""

    state: State
    items: int


class _Fate(Enum):
    WAITING = auto()
    LEADS = auto()
    DONE = auto()
    ALONE = auto()  # the shared commit failed, perhaps through another call


class _Call:
    def __init__(self, change: Callable[[Mutations], Any]) -> None:
        self.change, self.fate = change, _Fate.WAITING
        self.result: Any = None
        self.failure: Exception | None = None
        self.signal = threading.Lock()
        self.signal.acquire()

    def run(self, mutations: Mutations) -> None:
        try:
            self.result, self.failure = self.change(mutations), None
        except REFUSALS as refusal:
            traceback.clear_frames(refusal.__traceback__)  # they refer to the transaction
            self.failure = refusal

    def resolve(self, fate: _Fate) -> None:
        self.fate = fate
        self.signal.release()


class _Queue:
    def __init__(self) -> None:
        self.process, self.lock = os.getpid(), threading.Lock()
        self.waiting: deque[_Call] = deque()
        self.has_leader = False

    def join(self, call: _Call) -> None:
        with self.lock:
            if self.has_leader:
                self.waiting.append(call)
            else:
                self.has_leader, call.fate = True, _Fate.LEADS

    def leave(self, call: _Call) -> bool:
        """False if it is too late for that."""
        with self.lock:
            if is_waiting := call in self.waiting:
                self.waiting.remove(call)
            return is_waiting

    def take(self, most: int) -> list[_Call]:
        with self.lock:
            return [self.waiting.popleft() for _ in range(min(most, len(self.waiting)))]

    def hand_over(self) -> None:
        with self.lock:
            self.has_leader = bool(self.waiting)
            if self.waiting:
                self.waiting.popleft().resolve(_Fate.LEADS)


class _AllRefusedError(Exception):
    pass


class SharedCommits:
    def __init__(self, handle: Handle) -> None:
        self._handle, self._queue = handle, _Queue()

    def write(self, change: Callable[[Mutations], Any], afterwards: Callable[[State, int], None]) -> Any:
        """`afterwards(state, items)` is called once for each commit, by the thread that made it."""
        # Ctrl-C can strike the main thread anywhere, so no other call may depend on it.
        if threading.current_thread() is threading.main_thread() or are_green():
            return self._write_alone(change, afterwards, 0.0)
        handle, call, began = self._handle, _Call(change), time.monotonic()
        handle.environment.check_not_writing()
        if (queue := self._queue).process != os.getpid():  # its leader has stayed in the parent
            queue = self._queue = _Queue()
        queue.join(call)
        if call.fate is not _Fate.LEADS:
            self._wait(queue, call)
        if call.fate is _Fate.LEADS and (written := self._lead(queue, call, time.monotonic() - began)):
            afterwards(*written)
        if call.fate is _Fate.ALONE:
            return self._write_alone(change, afterwards, time.monotonic() - began)
        if call.failure:
            data_file.raise_ours(call.failure, handle.path)
        return call.result

    def _write_alone(
        self, change: Callable[[Mutations], Any], afterwards: Callable[[State, int], None], waited: float
    ) -> Any:
        def run(txn: Txn, state: State) -> tuple[Any, int]:
            mutations = Mutations(lambda: txn, self._handle, state)
            return change(mutations), mutations.finish()

        (result, items), state = self._handle.commit(run, Wait(spent=waited))
        afterwards(state, items)
        return result

    def _wait(self, queue: _Queue, call: _Call) -> None:
        timeout = self._handle.timeout
        if not call.signal.acquire(timeout=timeout if timeout < threading.TIMEOUT_MAX else -1):
            if queue.leave(call):
                raise self._handle.environment.busy_error(timeout)
            call.signal.acquire()

    def _lead(self, queue: _Queue, own: _Call, waited: float) -> Written | None:
        calls, fate = [own], _Fate.ALONE

        def run(txn: Txn, state: State) -> int:
            calls.extend(queue.take(_MOST_CALLS - len(calls)))
            mutations = Mutations(lambda: txn, self._handle, state)
            for call in calls:
                call.run(mutations)
            if all(call.failure for call in calls):
                raise _AllRefusedError
            return mutations.finish()

        try:
            items, state = self._handle.commit(run, Wait(spent=waited))
            fate = _Fate.DONE
            return Written(state, items)
        except _AllRefusedError:
            fate = _Fate.DONE
        except UnsyncedError as failure:
            fate = _Fate.DONE
            for call in calls:
                call.failure = call.failure or StorageError(str(failure))
        except Exception:
            if len(calls) == 1:
                raise
        finally:
            queue.hand_over()
            own.fate = fate
            for call in calls[1:]:
                call.resolve(fate)
        return None
