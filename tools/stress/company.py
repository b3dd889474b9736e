"""Kills processes that write and maintain an index together, or whose threads share their commits.

    python -m tools.stress.company [--kills 300] [--seed 0]

In the first part, a writer with its thread, a writer that leaves upkeep to others and a maintainer all run at
once. One of them is killed at a time and started again, while a reader checks the index and its own cached
pointers. In the second part, a process is killed whose threads write a row or two at a time.
"""

from __future__ import annotations

import argparse
import itertools
import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import streamlsf
from streamlsf.admin import maintenance
from tools.common import hardware, table
from tools.stress import single_rows
from tools.stress.children import FORK, Child
from tools.stress.workload import Workload, shrink_policies

_SEARCHED_EVERY = 50  # items; a search that checks its pointers is slow
_MOST_WRITES = 60  # of the threads, between two kills
_LONGEST_PAUSE = 0.08  # seconds between two kills


def _kill(child: Child) -> None:
    if not child.is_running():
        child.result()
        raise AssertionError("a process ended by itself")
    child.kill()


def among_writers(path: Path, seed: int) -> Iterator[tuple[str, streamlsf.Stats]]:
    """Yields who was killed, for each kill that the index has survived. It changes this process's policy."""
    shrink_policies(idle_seconds=0.02, help_seconds=0.16)
    os.environ["STREAMLSF_CHECK_CACHES"] = "1"
    workload, rng, acknowledged = Workload(), np.random.default_rng(seed), FORK.RawArray("q", 2)

    def write(upkeep: str, place: int) -> None:
        with streamlsf.open(path, upkeep=upkeep) as index:
            while True:
                acknowledged[place] = workload.write(index)
                assert index.stats().upkeep_error is None
                time.sleep(0.01)

    members: dict[str, Callable[[], Any]] = {
        "a writer with its thread": lambda: write("background", 0),
        "a writer without upkeep": lambda: write("external", 1),
        "the maintainer": lambda: maintenance.maintain(path, follow=True),
    }
    streamlsf.open(path, workload.dim).close()
    children = {name: Child(member) for name, member in members.items()}
    try:
        with streamlsf.open(path, readonly=True) as reader:
            while True:
                until = time.monotonic() + rng.uniform(0, _LONGEST_PAUSE)
                while (left := until - time.monotonic()) > 0:
                    with reader.snapshot() as state:
                        workload.check_quickly(state, rng)
                    time.sleep(min(left, 0.005))
                _kill(children[name := str(rng.choice(list(members)))])
                children[name], promised = Child(members[name]), max(acknowledged)
                assert workload.check_fully(reader, _SEARCHED_EVERY) >= promised, (
                    "an acknowledged batch is lost"
                )
                yield name, reader.stats()
    finally:
        for child in children.values():
            child.kill()


def among_threads(path: Path, seed: int) -> Iterator[tuple[str, streamlsf.Stats]]:
    """Like `among_writers`."""
    shrink_policies(help_seconds=0.16)
    os.environ["STREAMLSF_CHECK_CACHES"] = "1"
    rng, acknowledged = np.random.default_rng(seed), FORK.RawArray("q", single_rows.THREADS)
    streamlsf.open(path, single_rows.DIM).close()
    while True:
        child = Child(
            lambda: single_rows.write(streamlsf.open(path, upkeep="background"), acknowledged.__setitem__)
        )
        enough = sum(acknowledged) + rng.integers(_MOST_WRITES)
        while sum(acknowledged) < enough and child.is_running():
            time.sleep(0.001)
        _kill(child)
        with streamlsf.open(path) as index:
            numbers, stats = single_rows.check(index), index.stats()
        assert {found - promised for found, promised in zip(numbers, acknowledged, strict=True)} <= {0, 1}
        acknowledged[:] = numbers
        yield "threads that share commits", stats


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=300, help="in each part")
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []

    for part in (among_writers, among_threads):
        with tempfile.TemporaryDirectory() as folder:
            survived = list(itertools.islice(part(Path(folder) / "index", options.seed), options.kills))
        counts = Counter(name for name, _ in survived)
        rows += [[name, count, survived[-1][1].generation] for name, count in sorted(counts.items())]
    print(table(["killed", "kills", "generations"], rows))
    print(f"Whole after every kill.\n{hardware()}")


if __name__ == "__main__":
    main()
