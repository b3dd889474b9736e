"""Decides when one handle does steps of upkeep: in its writing calls, on a thread, or all on request."""

from __future__ import annotations

import errno
import logging
import math
import time
from contextlib import suppress
from typing import NoReturn

from streamlsf.errors import BusyError, ClosedError, IndexNotFoundError, ReplacedIndexError, StorageError
from streamlsf.policy import Policy
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State
from streamlsf.upkeep import background, generations, replanning, schedule, steps, vacuum
from streamlsf.upkeep.schedule import Job, Lane
from streamlsf.upkeep.steps import Outcome, Pace
from streamlsf.write.commits import Handle, Wait

MODES = ("background", "inline", "external")

_LEAST_STEPS = 3  # for each 1,000 items, so that a writer that helps keeps up on a slow machine too
_GENTLE_SCALE = 0.5  # below it, a write may compute a step and leave its commit to the next write
IDLE_SCALE, _MOST_BACKGROUND_SCALE = 0.5, 4.0  # a write, a fork or `close` may have to wait for a step
_BACKGROUND_TIMEOUT = 0.02  # for the write lock, for the same reason
_TAKEN_SECONDS = 0.001  # before asking again for a job that another has
_POLL_SECONDS, _SETTLED_POLL_SECONDS = 0.02, 0.1  # for other processes' commits
_LONGEST_RETRY_SECONDS = 60.0
_IDLE_PER_SETTLING, _LONGEST_IDLE_SECONDS = 10, 15.0  # a slow trickle must not keep the thread settling
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)  # LMDB reports a short write as the last

_log = logging.getLogger("streamlsf")


class Upkeep:
    def __init__(self, handle: Handle, mode: str | None = None) -> None:
        self._handle, self.chosen_mode = handle, mode
        self.mode = mode or ("background" if handle.threads >= self._policy.background_cores else "inline")
        self.error: str | None = None  # why the last attempt failed, if it did
        self._retry_at, self._retry_seconds = 0.0, 0.0
        self._without_room: Pace | None = None  # of a step on the thread, of which no write has been told yet
        self._has_written = False
        self._slack = 0  # items that may be written before the schedule is looked at again
        self._advanced: set[Lane] = set()  # in which this handle has committed a step

        # What is known of the latest writes, of any process.
        self._changes, self._changed_at, self._commit, self._items_per_write = -1, 0.0, 0, 0.0
        self._settling_seconds = self._settled_seconds = 0.0

    @property
    def _policy(self) -> Policy:
        return self._handle.policy

    def close(self) -> None:
        had_written, self._has_written = self._has_written, False
        if had_written:
            background.withdraw(self)
            steps.let_go(self._handle)

    def before_write(self) -> None:
        """Tells of a disk that the thread has found full, once, and only if it still is."""
        if (pace := self._without_room) is None:
            return
        self._handle.environment.check_not_writing()
        self._without_room, pace = None, pace._replace(timeout=None)
        try:
            state, outcome = self._handle.latest_state(), Outcome.COMPUTED
            while outcome is Outcome.COMPUTED and (jobs := self._due(state, pace.thorough)):
                outcome, state, _ = self._step(jobs, pace)
        except StorageError as failure:
            if failure.errno in _NO_ROOM:
                refusal = StorageError(f"upkeep has run out of room, so nothing was written: {failure}")
                refusal.errno = failure.errno
                raise refusal from failure
        except Exception as failure:
            self._note(failure)

    def after_commit(self, state: State, items_written: int) -> None:
        """That commit stands, so a failure here is only noted."""
        is_first, self._has_written = not self._has_written, True
        # The schedule costs a one-row commit a tenth of its time, and a few rows change little in it.
        jobs, self._slack = [], self._slack - items_written
        if self._slack <= 0 or not items_written:
            jobs = self._due(state)
            self._slack = 0 if jobs else self._policy.waiting_rows // 32
        if items_written:
            self._changes, self._changed_at = state.changes, time.monotonic()
            self._items_per_write = items_written
        if self._retry_at:  # since this write went through, whatever was wrong may be over
            self._retry_at = min(self._retry_at, time.monotonic() + self._policy.retry_seconds)
        if self.mode == "background":
            background.request(self, 0 if jobs else self._policy.idle_seconds)
        if jobs and time.monotonic() >= self._retry_at:
            try:
                self._help(jobs, items_written, is_first and self.mode == "inline")
            except (ClosedError, BusyError):
                pass
            except Exception as failure:
                self._note(failure)
            if self.mode == "external":
                steps.let_go(self._handle)

    def _help(self, jobs: list[Job], items_written: int, may_end_soon: bool) -> None:
        """In proportion to the write: always if inline, and else while the backlog is past its limit."""
        policy, began, thousands, done = self._policy, time.monotonic(), items_written / 1000, 0.0
        while jobs and ((backlog := schedule.backlog_of(jobs)) >= 1 or self.mode == "inline"):
            deadline, is_behind = began + policy.seconds_of_help(items_written, backlog), backlog >= 1
            pace = Pace(policy.scale_for(items_written), self._handle.threads)
            is_gentle = not (is_behind or may_end_soon) and pace.scale < _GENTLE_SCALE
            if pace.scale >= 1:  # then a segment for each write would cost more than it saves the readers
                jobs.sort(
                    key=lambda job: (self.mode != "inline" and job.kind.lane is Lane.FILTERS, -job.backlog)
                )
            outcome, state, lane = self._step(jobs, pace._replace(deadline=deadline) if is_gentle else pace)
            if outcome is Outcome.TAKEN:
                if not is_behind:
                    return
                time.sleep(_TAKEN_SECONDS)
            jobs, done = self._due(state), done + pace.scale * (outcome is not Outcome.TAKEN)
            # A writer that ends after a commit or two would lose what it has computed, time after time.
            if outcome is Outcome.COMPUTED and (may_end_soon or is_behind) and lane not in self._advanced:
                continue
            owed = _LEAST_STEPS * max(thousands, pace.scale) * (is_behind and outcome is not Outcome.TAKEN)
            if time.monotonic() >= deadline and done >= owed:
                return

    def work(self) -> float:
        """One step on a thread. Returns the seconds until the next."""
        if (early := self._retry_at - time.monotonic()) > 0:
            return early
        try:
            return self._work()
        except (ClosedError, IndexNotFoundError, ReplacedIndexError):  # of which the next call tells anyway
            return math.inf
        except Exception as failure:
            if self.error is None and isinstance(failure, StorageError) and failure.errno in _NO_ROOM:
                self._without_room = self._pace(is_behind=False)
            self._note(failure)
            return self._retry_at - time.monotonic()

    def follow(self) -> NoReturn:
        """Keeps up with other processes' writes. It outlasts a full disk, and raises any other failure."""
        self._handle.commit(lambda txn, state: None)  # which upgrades an older format, and needs permission
        while True:
            try:
                self._handle.check_in_place()
                seconds = self._work()
                seconds = _SETTLED_POLL_SECONDS if seconds == math.inf else min(seconds, _POLL_SECONDS)
            except StorageError as failure:
                if failure.errno not in _NO_ROOM:
                    raise
                self._note(failure)
                seconds = self._retry_seconds
            if seconds:
                time.sleep(seconds)

    def _work(self) -> float:
        state, began = self._look(), time.monotonic()
        thorough = self._seconds_until_idle() <= 0
        if not thorough and replanning.early_plan(state, self._policy):
            with suppress(BusyError):
                _, state = self._handle.commit(
                    self._begin_early, Wait(briefly=_BACKGROUND_TIMEOUT), durable=False
                )
        if not (jobs := self._due(state, thorough)):
            self.error = None
            if not thorough:
                return max(self._seconds_until_idle(), 0)
            self._settled_seconds = self._settling_seconds or self._settled_seconds
            self._settling_seconds = 0.0
            return math.inf
        pace = self._pace(is_behind=schedule.backlog_of(jobs) >= 1)
        if pace.scale >= 1:  # a new generation is the longest job, so a busy writer gets the others
            jobs.sort(key=lambda job: (job.kind.lane is not Lane.FILTERS, -job.backlog))
        try:
            outcome, _, _ = self._step(jobs, pace)
        except BusyError:
            return _TAKEN_SECONDS
        self._settling_seconds += thorough * (time.monotonic() - began)
        return 10 * _TAKEN_SECONDS if outcome is Outcome.TAKEN else 0

    def _begin_early(self, txn: Txn, state: State) -> None:
        if plan := replanning.early_plan(state, self._policy):
            generations.start(state, plan)

    def _look(self) -> State:
        commit, state = self._handle.read(lambda txn, state: txn.id())
        if state.changes != self._changes:
            if self._changes >= 0:
                self._items_per_write = (state.changes - self._changes) / max(commit - self._commit, 1)
            self._changes, self._changed_at = state.changes, time.monotonic()
        self._commit = commit
        return state

    def _seconds_until_idle(self) -> float:
        longer = min(_IDLE_PER_SETTLING * self._settled_seconds, _LONGEST_IDLE_SECONDS)
        return self._changed_at + max(self._policy.idle_seconds, longer) - time.monotonic()

    def _pace(self, *, is_behind: bool) -> Pace:
        """Beside a writer, steps are as small as its writes, and leave it a core."""
        threads = self._handle.threads
        if self._seconds_until_idle() <= 0:
            return Pace(IDLE_SCALE, max(threads - 1, 1), _BACKGROUND_TIMEOUT, thorough=True)
        scale = min(self._policy.scale_for(self._items_per_write), _MOST_BACKGROUND_SCALE)
        return Pace(scale, threads if is_behind else max(threads - 1, 1), _BACKGROUND_TIMEOUT)

    def finish(self, *, thorough: bool = True, scale: float | None = None) -> None:
        """Ends even if other writers go on: what they add meanwhile is merged only when it is due."""
        handle, scale = self._handle, scale or self._policy.most_scale
        state = first = handle.commit(lambda txn, state: None, durable=False)[1]
        while True:
            owed = self._due(state, thorough=True) if thorough else []
            if state.changes != first.changes:
                owed = [job for job in owed if schedule.is_owed(job.kind.lane, state, first)]
                scale = IDLE_SCALE
            if not (jobs := owed or self._due(state)):
                break
            outcome, state, _ = self._step(jobs, Pace(scale, handle.threads, thorough=bool(owed)))
            if outcome is Outcome.TAKEN:
                time.sleep(_TAKEN_SECONDS)
        handle.commit(vacuum.erase_leftovers)  # which also makes the steps durable
        self.error = self._without_room = None

    def _due(self, state: State, thorough: bool = False) -> list[Job]:
        return schedule.due_jobs(state, self._handle.environment.path, self._policy, thorough=thorough)

    def _step(self, jobs: list[Job], pace: Pace) -> tuple[Outcome, State, Lane]:
        """Of the most urgent job that nobody else has."""
        for job in jobs:
            outcome, state = steps.step(self._handle, job, pace)
            if outcome is not Outcome.TAKEN:
                break
        if outcome is Outcome.COMMITTED:
            self._advanced.add(job.kind.lane)
            self.error = self._without_room = None
            self._retry_at = self._retry_seconds = 0.0
        return outcome, state or self._handle.latest_state(), job.kind.lane

    def _note(self, failure: Exception) -> None:
        if self.error is None:
            _log.warning("upkeep of %s failed, and will be tried again: %s", self._handle.path, str(failure))
        longer = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS) * (self.mode != "inline")
        self.error, self._retry_seconds = str(failure), max(longer, self._policy.retry_seconds)
        self._retry_at = time.monotonic() + self._retry_seconds
