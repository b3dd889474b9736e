"""One handle's steps of upkeep, and what it remembers of those that failed."""

from __future__ import annotations

import errno
import logging
import time

from streamlsf.errors import StorageError
from streamlsf.storage.state import State
from streamlsf.upkeep import schedule, steps
from streamlsf.upkeep.schedule import Job, Lane
from streamlsf.upkeep.steps import Outcome, Pace
from streamlsf.write.commits import Handle

TAKEN_SECONDS = 0.001  # before asking again for a job that another has

_LONGEST_RETRY_SECONDS = 60.0
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)  # LMDB reports a short write as the last

_log = logging.getLogger("streamlsf")


def is_lack_of_room(failure: Exception) -> bool:
    return isinstance(failure, StorageError) and failure.errno in _NO_ROOM


class Attempts:
    def __init__(self, handle: Handle) -> None:
        self.handle = handle
        self.advanced: set[Lane] = set()  # in which this handle has committed a step
        self.error: str | None = None  # why the last attempt failed, if it did
        self.without_room: Pace | None = None  # of a step on the thread, of which no write has been told yet
        self._retry_at = self._retry_seconds = 0.0

    def due(self, state: State, *, thorough: bool = False) -> list[Job]:
        return schedule.due_jobs(state, self.handle.environment.path, self.handle.policy, thorough=thorough)

    def step(self, jobs: list[Job], pace: Pace) -> tuple[Outcome, State, Lane]:
        """Of the first of these jobs that nobody else has."""
        for job in jobs:
            outcome, state = steps.step(self.handle, job, pace)
            if outcome is not Outcome.TAKEN:
                break
        if outcome is Outcome.COMMITTED:
            self.advanced.add(job.kind.lane)
            self.forget_failure()
        return outcome, state or self.handle.latest_state(), job.kind.lane

    def note(self, failure: Exception) -> None:
        if self.error is None:
            _log.warning("upkeep of %s failed, and will be tried again: %s", self.handle.path, str(failure))
        longer = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS)
        self.error, self._retry_seconds = str(failure), max(longer, self.handle.policy.retry_seconds)
        self._retry_at = time.monotonic() + self._retry_seconds

    def forget_failure(self) -> None:
        self.error = self.without_room = None
        self._retry_at = self._retry_seconds = 0.0

    def retry_soon(self) -> None:
        """A write has gone through, so whatever was wrong may be over."""
        if self._retry_at:
            self._retry_at = min(self._retry_at, time.monotonic() + self.handle.policy.retry_seconds)

    def seconds_until_retry(self) -> float:
        return max(self._retry_at - time.monotonic(), 0)
