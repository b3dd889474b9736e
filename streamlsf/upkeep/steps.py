"""One step of upkeep: a slice of a job on a snapshot, and if it has come so far, the commit that applies it.

The same steps serve in a writing call, on a thread and in `streamlsf maintain`.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from streamlsf.errors import BusyError
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, State
from streamlsf.storage.upkeep_lock import UpkeepLocks
from streamlsf.upkeep import schedule
from streamlsf.upkeep.schedule import Job, Kind, Lane
from streamlsf.write.commits import Handle, Wait
from streamlsf.write.pacing import WRITE, Context


class Pace(NamedTuple):
    scale: float  # of a step, against the usual one, which is for a commit of 1,000 items
    threads: int
    timeout: float | None = None  # for the write lock, if not the handle's own
    thorough: bool = False
    deadline: float = math.inf  # after which the commit is left to the next step


class Outcome(Enum):
    COMMITTED = auto()
    COMPUTED = auto()  # with a result that is only in this process's memory so far
    OUTDATED = auto()  # someone else was quicker
    TAKEN = auto()  # someone else is at it


class _OutdatedError(Exception):
    pass


class _Work:
    """A piece under way. Any thread of the process may take it further."""

    def __init__(self, kind: Kind, generation: int, inputs: object) -> None:
        self.kind, self.generation, self.inputs = kind, generation, inputs
        self.wants_to_write = self.has_ended = False
        self._context = Context()
        self._piece = kind.piece(self._context)

    def resume(self, handle: Handle, txn: Txn, state: State, pace: Pace) -> None:
        now, generation = self._context, _generation(state, self.generation)
        assert generation is not None
        now.environment, now.policy, now.state, now.generation = (
            handle.environment,
            handle.policy,
            state,
            generation,
        )
        now.txn, now.threads, now.scale = txn, pace.threads, pace.scale
        try:
            asked = next(self._piece, StopIteration)
        finally:
            del now.txn  # a forked child must be able to drop every reference to it
        self.wants_to_write, self.has_ended = asked is WRITE, asked is StopIteration


def _generation(state: State, number: int) -> Generation | None:
    return next((each for each in state.generations if each.number == number), None)


def _inputs(kind: Kind, number: int, txn: Txn, state: State) -> object:
    generation = _generation(state, number)
    return generation and (generation is state.serving, kind.inputs(txn, state, generation))


class _Lanes:
    """Who has each lane of one index, and what is under way in it."""

    def __init__(self) -> None:
        self.takers: dict[Lane, object] = {}  # among this process's threads
        self.locks = UpkeepLocks()
        self.work: dict[Lane, _Work] = {}
        self.watched: dict[Lane, tuple[object, float]] = {}  # another process's progress, and since when

    def has_stalled(self, lane: Lane, progress: object, seconds: float) -> bool:
        """Its holder may be stopped, or be an inline writer that has gone quiet in the middle of a piece."""
        known, since = self.watched.get(lane, (None, 0.0))
        if known != progress:
            self.watched[lane] = progress, (since := time.monotonic())
        return time.monotonic() - since >= seconds


def step(handle: Handle, job: Job, pace: Pace) -> tuple[Outcome, State | None]:
    """Also gives the latest state that it saw."""
    lanes, lane, token = handle.environment.cache.of(_Lanes), job.kind.lane, object()
    try:
        if lanes.takers.setdefault(lane, token) is not token:
            return Outcome.TAKEN, None
        return _Step(handle, lanes, job, pace).run()
    finally:
        if lanes.takers.get(lane) is token:
            del lanes.takers[lane]


def let_go(handle: Handle) -> None:
    """Lets other processes have the jobs that this one has paused. If none takes one, it can still go on."""
    lanes = handle.environment.cache.of(_Lanes)
    for lane in list(lanes.work):
        if lane not in lanes.takers:
            lanes.locks.release(lane)


class _Step:
    def __init__(self, handle: Handle, lanes: _Lanes, job: Job, pace: Pace) -> None:
        self._handle, self._lanes, self._job, self._lane, self._pace = handle, lanes, job, job.kind.lane, pace
        self._has_lock = self._keeps_lock = self._has_computed = False

    def run(self) -> tuple[Outcome, State]:
        handle, lanes, lane = self._handle, self._lanes, self._lane
        handle.check_in_place()
        try:
            self._has_lock = lanes.locks.try_to_take(handle.environment.path, lane)
            work, state = handle.read(self._compute)
            if isinstance(work, Outcome):
                return work, state
            if not work.wants_to_write or (self._has_computed and time.monotonic() > self._pace.deadline):
                self._put_back(work, keeps_lock=True)
                return Outcome.COMPUTED, state
            try:
                # A step that a power cut takes is simply done again.
                _, state = handle.commit(
                    self._applying(work), Wait(briefly=self._pace.timeout), durable=False
                )
            except BusyError:
                self._put_back(work, keeps_lock=True)
                raise
            except _OutdatedError:
                return Outcome.OUTDATED, state
            self._put_back(work, keeps_lock=False)
            return Outcome.COMMITTED, state
        finally:
            if not self._keeps_lock:
                lanes.locks.release(lane)

    def _put_back(self, work: _Work, *, keeps_lock: bool) -> None:
        """Only once its step has run through, so that a failure or an interrupt drops it."""
        if not work.has_ended:
            self._lanes.work[self._lane], self._keeps_lock = work, keeps_lock

    def _compute(self, txn: Txn, state: State) -> _Work | Outcome:
        handle, lanes, (kind, number, _) = self._handle, self._lanes, self._job
        work, inputs = lanes.work.pop(self._lane, None), _inputs(kind, number, txn, state)
        if self._has_lock:
            lanes.watched.pop(self._lane, None)
        elif not lanes.has_stalled(
            self._lane, schedule.progress_of(self._lane, txn, state), handle.policy.stalled_seconds
        ):
            return Outcome.TAKEN
        due = schedule.due_jobs(state, handle.environment.path, handle.policy, thorough=self._pace.thorough)
        if not any(each.kind is kind and each.generation == number for each in due):
            return Outcome.OUTDATED
        if work is None or (work.kind, work.generation, work.inputs) != (kind, number, inputs):
            work = _Work(kind, number, inputs)
        if not work.wants_to_write:
            work.resume(handle, txn, state, self._pace)
            self._has_computed = True
        return work

    def _applying(self, work: _Work) -> Callable[[Txn, State], None]:
        attempts = iter([True])  # a piece cannot go back, should the commit be run again in a larger map

        def apply(txn: Txn, state: State) -> None:
            if not next(attempts, False) or _inputs(work.kind, work.generation, txn, state) != work.inputs:
                raise _OutdatedError
            work.resume(self._handle, txn, state, self._pace)
            work.inputs = _inputs(work.kind, work.generation, txn, state)
            if watched := self._lanes.watched.get(self._lane):  # this is no progress of the lock's holder
                self._lanes.watched[self._lane] = schedule.progress_of(self._lane, txn, state), watched[1]

        return apply
