"""Runs steps of upkeep for one handle: some after each commit, or all on request."""

from __future__ import annotations

import logging
import time

from streamlsf.errors import ClosedError
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State
from streamlsf.upkeep import schedule, vacuum
from streamlsf.write.commits import Handle
from streamlsf.write.pacing import Pace

UPKEEP_SECONDS = 0.16  # for each 1,000 items written: no further step starts after this long
_LEAST_STEPS = 3  # for each 1,000 items, so that upkeep keeps up on a slow machine too
_RETRY_SECONDS = 1.0  # after a failure

_log = logging.getLogger("streamlsf")


class Upkeep:
    def __init__(self, handle: Handle) -> None:
        self._handle, self._environment = handle, handle.environment
        self.error: str | None = None  # why the last attempt failed, if it did
        self._retry_at = 0.0

    def after_commit(self, state: State, items_written: int) -> None:
        """Upkeep in proportion to a commit. That commit stands, so a failure here is only noted."""
        now, pace, steps = time.monotonic(), Pace.after(items_written, self._handle.threads), 0
        deadline = now + UPKEEP_SECONDS * max(0.1, items_written / 1000)
        try:
            while now >= self._retry_at and schedule.next_step(self._environment, state):
                state = self._step(pace, thorough=False)
                self.error, steps = None, steps + 1
                if time.monotonic() >= deadline and steps * pace.scale >= _LEAST_STEPS * items_written / 1000:
                    break
        except ClosedError:
            pass
        except Exception as failure:
            if self.error is None:
                _log.warning(
                    "upkeep of %s failed, and will be tried again: %s", self._environment.path, str(failure)
                )
            self.error, self._retry_at = str(failure), time.monotonic() + _RETRY_SECONDS

    def finish(self, *, thorough: bool = True) -> None:
        """Ends even if other writers go on: what they add meanwhile is merged only when it is due."""
        _, first = self._handle.commit(lambda txn, state: None, durable=False)
        state = first
        while schedule.next_step(self._environment, state, thorough=thorough):
            state = self._step(Pace(threads=self._handle.threads), thorough=thorough)
            thorough = thorough and (state.changes == first.changes or schedule.lags_behind(state, first))
        self._handle.commit(vacuum.erase_leftovers)  # which also makes the steps durable
        self.error = None

    def _step(self, pace: Pace, *, thorough: bool) -> State:
        def run(txn: Txn, state: State) -> None:
            # Chosen again under the lock: another writer may have done it by now.
            if step := schedule.next_step(self._environment, state, thorough=thorough):
                step.run(txn, pace)

        return self._handle.commit(run, durable=False)[
            1
        ]  # a step that a power cut takes is simply done again
