"""Kills a writer again and again, and checks the whole index each time.

    python -m tools.stress.kills [--kills 1000] [--seed 0]

Half of the kills come at a random time, and half of those hit a writer with its thread. The others come at a
random time within a chosen activity, because some take too small a share of the time to be hit often.
"""

from __future__ import annotations

import argparse
import ctypes
import itertools
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.storage import filter_file
from streamlsf.upkeep import generations, steps
from streamlsf.upkeep.schedule import Job
from streamlsf.upkeep.steps import Pace
from streamlsf.write.commits import Handle
from tools.common import hardware, table
from tools.stress.children import FORK, DiedError, in_child
from tools.stress.workload import Workload, shrink_policies

AIMED_AT = ["commit", "merge", "filter file", "generation switch", "compaction"]
_JOBS = {
    "folding": "merge",
    "sweeping": "vacuum",
    "dropping": "dropping a generation",
    "indexing": "building a segment",
}
_BUILDING = "building or calibrating a generation"
ACTIVITIES = [
    *AIMED_AT,
    _BUILDING,
    "building a segment",
    "vacuum",
    "dropping a generation",
    "opening or closing",
]
_LONGEST_LIFE = 0.15  # seconds, for a kill that is not aimed


def kill_self_in(seconds: float) -> None:
    """By a kernel timer, which is punctual even on a busy machine."""
    library, timer = ctypes.CDLL("librt.so.1"), ctypes.c_void_p()
    event = (ctypes.c_int * 16)(0, 0, signal.SIGKILL)
    delay = (ctypes.c_long * 4)(0, 0, *divmod(int(seconds * 1e9) + 1, 10**9))
    if library.timer_create(time.CLOCK_MONOTONIC, event, ctypes.byref(timer)) or library.timer_settime(
        timer, 0, delay, None
    ):
        raise OSError("cannot set a timer")


class Victim:
    """Tells its parent, through shared memory, what it is doing and what it has acknowledged."""

    def __init__(self, path: Path, workload: Workload) -> None:
        self.path, self.workload = path, workload
        self.activity, self.acknowledged = FORK.RawValue("i"), FORK.RawValue("q")
        self._seconds = FORK.RawArray("d", [0.002] * len(ACTIVITIES))  # how long each took last time
        self._began = [0.0] * len(ACTIVITIES)
        self._aim: str | None = None

    def live(self, aim: str | None, share: float, compacts: bool, upkeep: str) -> None:
        shrink_policies()
        self._watch_upkeep()
        self._aim, self._share = aim, share
        self._enter("opening or closing")
        if aim is None:
            kill_self_in(share * _LONGEST_LIFE)
        while True:
            with streamlsf.open(self.path, self.workload.dim, upkeep=upkeep) as index:
                for _ in range(4):
                    with self._doing("commit"):
                        self.acknowledged.value = self.workload.write(index)
            if compacts:
                with self._doing("compaction"):
                    maintenance.compact(self.path)

    def _enter(self, activity: str) -> None:
        self.activity.value = ACTIVITIES.index(activity)
        self._began[self.activity.value] = time.monotonic()
        if activity == self._aim:
            self._aim = None
            kill_self_in(self._share * self._seconds[self.activity.value])

    @contextmanager
    def _doing(self, activity: str) -> Iterator[None]:
        outer = self.activity.value
        self._enter(activity)
        yield
        inner, self.activity.value = self.activity.value, outer
        self._seconds[inner] = min(time.monotonic() - self._began[inner], _LONGEST_LIFE)

    def _watch_upkeep(self) -> None:
        """A step counts as its job until its commit has ended."""
        step, switch = steps.step, generations._switch

        def stepping(handle: Handle, job: Job, pace: Pace) -> Any:
            with self._doing(_JOBS.get(job.kind.name, _BUILDING)):
                return step(handle, job, pace)

        def switching(*arguments: Any) -> None:
            self._enter("generation switch")
            switch(*arguments)

        steps.step, generations._switch = stepping, switching
        filter_file.save = self._doing("filter file")(filter_file.save)


def kills(path: Path, seed: int) -> Iterator[tuple[str, int]]:
    """Yields, for each kill that the index has survived, what it hit and how many batches are in."""
    workload, rng = Workload(), np.random.default_rng(seed)
    victim, aims = Victim(path, workload), itertools.cycle([each for aim in AIMED_AT for each in (aim, None)])
    streamlsf.open(path, workload.dim).close()
    for aim in aims:
        # With a bystander, LMDB's lock table outlives the writer, and its locks must be recovered.
        alone = aim == "compaction" or rng.random() < 0.5
        with nullcontext() if alone else streamlsf.open(path, readonly=True):
            try:
                upkeep = "background" if aim is None and rng.random() < 0.5 else "inline"
                in_child(victim.live, aim, rng.random(), alone, upkeep)
            except DiedError as death:
                assert death.args == (-signal.SIGKILL,), f"the writer died by itself: {death}"
            with streamlsf.open(path) as index:
                batches = workload.check_fully(index)
        assert batches - victim.acknowledged.value in (0, 1), "an acknowledged batch is lost"
        victim.acknowledged.value = batches
        yield ACTIVITIES[victim.activity.value], batches


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "index"
        survived = list(itertools.islice(kills(path, options.seed), options.kills))
        with streamlsf.open(path) as index:
            generation = index.stats().generation
    hits = Counter(activity for activity, _ in survived)
    print(table(["killed during", "kills"], [(activity, hits[activity]) for activity in ACTIVITIES]))
    print(
        f"Whole after all {len(survived):,} kills: {survived[-1][1]:,} batches, {generation:,} generations."
    )
    print(hardware())


if __name__ == "__main__":
    main()
