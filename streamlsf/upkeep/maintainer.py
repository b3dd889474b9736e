"""Upkeep beside the writers, on a thread or in a process of its own. It settles the index when they stop."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import NoReturn

from streamlsf.errors import BusyError, Error, StorageError
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State
from streamlsf.storage.upkeep_lock import create_lock_file
from streamlsf.upkeep import generations, replanning, schedule
from streamlsf.upkeep.attempts import TAKEN_SECONDS, Attempts, is_lack_of_room
from streamlsf.upkeep.schedule import Lane
from streamlsf.upkeep.steps import Outcome, Pace
from streamlsf.write.commits import Wait

IDLE_SCALE, _MOST_SCALE = 0.5, 4.0  # a write, a fork or `close` may have to wait for a step
_TIMEOUT = 0.02  # for the write lock, for the same reason
_POLL_SECONDS, _SETTLED_POLL_SECONDS = 0.02, 0.1  # for other processes' commits
_IDLE_PER_SETTLING, _LONGEST_IDLE_SECONDS = 10, 15.0  # a slow trickle must not keep it settling


class Maintainer:
    def __init__(self, attempts: Attempts) -> None:
        self._attempts, self._handle = attempts, attempts.handle
        # What is known of the latest writes, of any process.
        self._changes, self._changed_at, self._commit, self._items_per_write = -1, 0.0, 0, 0.0
        self._settling_seconds = self._settled_seconds = 0.0  # spent on that this time, and the last

    def note_write(self, state: State, items: float) -> None:
        self._changes, self._changed_at, self._items_per_write = state.changes, time.monotonic(), items

    def work(self) -> float:
        """One step on a thread. Returns the seconds until the next."""
        attempts = self._attempts
        try:
            return attempts.seconds_until_retry() or self._step()
        except Exception as failure:
            if not self._is_in_place():  # of which the next call tells anyway
                return math.inf
            if attempts.error is None and is_lack_of_room(failure):
                attempts.without_room = self._pace(is_behind=False)
            attempts.note(failure)
            return attempts.seconds_until_retry()

    def _is_in_place(self) -> bool:
        try:
            self._handle.check_in_place()
        except (Error, OSError):
            return False
        return True

    def follow(self) -> NoReturn:
        """Keeps up with other processes' writes. It outlasts a full disk, and raises any other failure."""
        self._handle.commit(lambda txn, state: None)  # which upgrades an older format, and needs permission
        create_lock_file(self._handle.environment.path)
        while True:
            try:
                self._handle.check_in_place()
                seconds = self._step()
                seconds = _SETTLED_POLL_SECONDS if seconds == math.inf else min(seconds, _POLL_SECONDS)
            except StorageError as failure:
                if not is_lack_of_room(failure):
                    raise
                self._attempts.note(failure)
                seconds = self._attempts.seconds_until_retry()
            if seconds:
                time.sleep(seconds)

    def _step(self) -> float:
        state, began = self._look(), time.monotonic()
        is_idle = self._seconds_until_idle() <= 0
        # A bulk writer would outgrow filters that were fitted early before they came to serve.
        has_time = not is_idle and self._handle.policy.scale_for(self._items_per_write) < 1
        if has_time and replanning.early_plan(state, self._handle.policy):
            with suppress(BusyError):
                _, state = self._handle.commit(self._begin_early, Wait(briefly=_TIMEOUT), durable=False)
        if not (jobs := self._attempts.due(state, thorough=is_idle)):
            self._attempts.forget_failure()
            if not is_idle:
                return max(self._seconds_until_idle(), 0)
            self._settled_seconds = self._settling_seconds or self._settled_seconds
            self._settling_seconds = 0.0
            return math.inf
        pace = self._pace(is_behind=schedule.backlog_of(jobs) >= 1)
        if pace.scale >= 1:  # a new generation is the longest job, so a busy writer gets the others
            jobs.sort(key=lambda job: (job.kind.lane is not Lane.FILTERS, -job.backlog))
        try:
            outcome, _, _ = self._attempts.step(jobs, pace)
        except BusyError:
            return TAKEN_SECONDS
        self._settling_seconds += is_idle * (time.monotonic() - began)
        return 10 * TAKEN_SECONDS if outcome is Outcome.TAKEN else 0

    def _begin_early(self, txn: Txn, state: State) -> None:
        if plan := replanning.early_plan(state, self._handle.policy):
            generations.start(state, plan)

    def _look(self) -> State:
        commit, state = self._handle.read(lambda txn, state: txn.id())
        if state.changes > self._changes:
            written = state.changes - self._changes if self._changes >= 0 else 0
            self.note_write(state, written / max(commit - self._commit, 1))
        self._commit = commit
        return state

    def _seconds_until_idle(self) -> float:
        longer = min(_IDLE_PER_SETTLING * self._settled_seconds, _LONGEST_IDLE_SECONDS)
        return self._changed_at + max(self._handle.policy.idle_seconds, longer) - time.monotonic()

    def _pace(self, *, is_behind: bool) -> Pace:
        """Beside a writer, steps are as small as its writes, and leave it a core."""
        threads = self._handle.threads
        if self._seconds_until_idle() <= 0:
            return Pace(IDLE_SCALE, max(threads - 1, 1), _TIMEOUT, thorough=True)
        scale = min(self._handle.policy.scale_for(self._items_per_write), _MOST_SCALE)
        return Pace(scale, threads if is_behind else max(threads - 1, 1), _TIMEOUT)
