"""One handle's part in upkeep: what its writing calls do or hand to a thread, and all of it on request."""

from __future__ import annotations

import time

from streamlsf.errors import BusyError, ClosedError, StorageError
from streamlsf.storage.state import State
from streamlsf.storage.upkeep_lock import create_lock_file
from streamlsf.upkeep import background, schedule, steps, vacuum
from streamlsf.upkeep.attempts import TAKEN_SECONDS, Attempts, is_lack_of_room
from streamlsf.upkeep.maintainer import IDLE_SCALE, Maintainer
from streamlsf.upkeep.schedule import Job, Lane
from streamlsf.upkeep.steps import Outcome, Pace
from streamlsf.write.commits import Handle

MODES = ("background", "inline", "external")

_LEAST_STEPS = 3  # for each 1,000 items, so that a writer that helps keeps up on a slow machine too
_GENTLE_SCALE = 0.5  # below it, a write may compute a step and leave its commit to the next write


class Upkeep:
    def __init__(self, handle: Handle, mode: str | None = None) -> None:
        self._handle, self.chosen_mode = handle, mode
        self._mode = mode or ("background" if handle.threads >= handle.policy.background_cores else "inline")
        self._attempts = Attempts(handle)
        self._maintainer = Maintainer(self._attempts)
        self._has_written = False
        self._slack = 0  # items that may be written before the schedule is looked at again

    @property
    def error(self) -> str | None:
        return self._attempts.error

    def close(self) -> None:
        had_written, self._has_written = self._has_written, False
        if had_written:
            background.withdraw(self._maintainer)
            steps.let_go(self._handle)

    def before_write(self) -> None:
        """Tells of a disk that the thread has found full, once, and only if it still is."""
        attempts = self._attempts
        if (pace := attempts.without_room) is None:
            return
        self._handle.environment.check_not_writing()
        attempts.without_room, pace = None, pace._replace(timeout=None)
        try:
            state, outcome = self._handle.latest_state(), Outcome.COMPUTED
            while outcome is Outcome.COMPUTED and (jobs := attempts.due(state, thorough=pace.thorough)):
                outcome, state, _ = attempts.step(jobs, pace)
        except StorageError as failure:
            if is_lack_of_room(failure):
                refusal = StorageError(f"upkeep has run out of room, so nothing was written: {failure}")
                refusal.errno = failure.errno
                raise refusal from failure
        except Exception as failure:
            attempts.note(failure)

    def after_commit(self, state: State, items_written: int) -> None:
        """That commit stands, so a failure here is only noted."""
        attempts, policy = self._attempts, self._handle.policy
        is_first, self._has_written = not self._has_written, True
        if is_first:
            create_lock_file(self._handle.environment.path)
        # The schedule costs a one-row commit a tenth of its time, and a few rows change little in it.
        jobs, self._slack = [], self._slack - items_written
        if self._slack <= 0 or not items_written:
            jobs = attempts.due(state)
            self._slack = 0 if jobs else policy.waiting_rows // 32
        attempts.retry_soon()
        if self._mode == "background":
            if items_written:
                self._maintainer.note_write(state, items_written)
            background.request(self._maintainer, 0 if jobs else policy.idle_seconds)
        if jobs and not attempts.seconds_until_retry():
            try:
                self._help(jobs, items_written, is_first and self._mode == "inline")
            except (ClosedError, BusyError):
                pass
            except Exception as failure:
                attempts.note(failure)
            if self._mode == "external":
                steps.let_go(self._handle)

    def _help(self, jobs: list[Job], items_written: int, may_end_soon: bool) -> None:
        """In proportion to the write: always if inline, and else while the backlog is past its limit."""
        attempts, policy, is_inline = self._attempts, self._handle.policy, self._mode == "inline"
        pace, began, done = Pace(policy.scale_for(items_written), self._handle.threads), time.monotonic(), 0.0
        while jobs and ((backlog := schedule.backlog_of(jobs)) >= 1 or is_inline):
            deadline, is_behind = began + policy.seconds_of_help(items_written, backlog), backlog >= 1
            is_gentle = not (is_behind or may_end_soon) and pace.scale < _GENTLE_SCALE
            if pace.scale >= 1:  # then a segment for each write would cost more than it saves the readers
                jobs.sort(key=lambda job: (not is_inline and job.kind.lane is Lane.FILTERS, -job.backlog))
            outcome, state, lane = attempts.step(
                jobs, pace._replace(deadline=deadline) if is_gentle else pace
            )
            if is_taken := outcome is Outcome.TAKEN:
                if not is_behind:
                    return
                time.sleep(TAKEN_SECONDS)
            jobs, done = attempts.due(state), done + (0 if is_taken else pace.scale)
            # A writer that ends after a commit or two would lose what it has computed, time after time.
            if outcome is Outcome.COMPUTED and (may_end_soon or is_behind) and lane not in attempts.advanced:
                continue
            owed = _LEAST_STEPS * max(items_written / 1000, pace.scale) if is_behind and not is_taken else 0
            if time.monotonic() >= deadline and done >= owed:
                return

    def finish(self, *, thorough: bool = True, scale: float | None = None) -> None:
        """Ends even if other writers go on: what they add meanwhile is merged only when it is due."""
        handle, attempts, scale = self._handle, self._attempts, scale or self._handle.policy.most_scale
        state = first = handle.commit(lambda txn, state: None, durable=False)[1]
        create_lock_file(handle.environment.path)
        while True:
            owed = attempts.due(state, thorough=True) if thorough else []
            if state.changes != first.changes:
                owed = [job for job in owed if schedule.is_owed(job.kind.lane, state, first)]
                scale = IDLE_SCALE
            if not (jobs := owed or attempts.due(state)):
                break
            outcome, state, _ = attempts.step(jobs, Pace(scale, handle.threads, thorough=bool(owed)))
            if outcome is Outcome.TAKEN:
                time.sleep(TAKEN_SECONDS)
        handle.commit(vacuum.erase_leftovers)  # which also makes the steps durable
        attempts.forget_failure()
