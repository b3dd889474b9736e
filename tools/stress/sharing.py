"""One writer and many reader processes, through growth, deletes and generation switches.

python -m tools.stress.sharing [--readers 16] [--batches 300]
"""

from __future__ import annotations

import argparse
import os
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import streamlsf
from tools.common import hardware, table
from tools.stress.children import FORK, PATIENCE, Child
from tools.stress.workload import CHECKPOINT, HOT, Workload

_REOPEN_EVERY = 50  # snapshots


class Seen(NamedTuple):
    snapshots: int
    searches: int
    batches: set[int]
    generations: set[int]


def read(path: Path, workload: Workload, seed: int, started: Any, done: Any) -> Seen:
    os.nice(10)  # on few cores, the writer would hardly get a turn
    rng, snapshots, searches, batches, generations = np.random.default_rng(seed), 0, 0, [0], set()
    index, is_last = streamlsf.open(path, readonly=True), False
    while not is_last:
        is_last = bool(done.value)
        with index.snapshot() as state:
            number = workload.check_quickly(state, rng)
            generations.add(state.stats().generation)
        assert number >= batches[-1], "a reader went back in time"
        batches.append(number)
        # The items deleted last are the likeliest to come back.
        oldest = workload.live(index.checkpoint(CHECKPOINT) or 0).start
        for gone in range(max(oldest - 4, 0), oldest):
            hits = index.search(workload.vector(gone), 10)
            assert len(set(hits.ids)) == 10 and all(found in HOT or found >= oldest for found in hits.ids)
            searches += 1
        snapshots += 1
        if snapshots == 1:
            started.wait(PATIENCE)
        if snapshots % _REOPEN_EVERY == 0:
            index.close()
            index = streamlsf.open(path, readonly=True)
    return Seen(snapshots, searches, set(batches), generations)


def share(
    path: Path, workload: Workload, readers: int, batches: int, upkeep: str | None = None
) -> list[Seen]:
    os.environ["STREAMLSF_CHECK_CACHES"] = "1"
    streamlsf.open(path, workload.dim).close()
    started, done = FORK.Barrier(readers + 1), FORK.RawValue("b")
    children = [Child(read, path, workload, seed, started, done) for seed in range(readers)]
    try:
        started.wait(PATIENCE)
        with streamlsf.open(path, upkeep=upkeep) as index:
            for _ in range(batches):
                workload.write(index)
                assert index.stats().upkeep_error is None
            done.value = True
            seen = [child.result() for child in children]
            assert workload.check_fully(index, 50) == batches
    finally:
        for child in children:
            child.kill()
    assert all(max(each.batches) == batches for each in seen)
    return seen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--readers", type=int, default=16)
    parser.add_argument("--batches", type=int, default=310)
    options = parser.parse_args()
    workload = Workload(batch=1000, cycle=150, dim=64)
    with tempfile.TemporaryDirectory() as folder:
        seen = share(Path(folder) / "index", workload, options.readers, options.batches)
    row = [
        options.readers,
        options.batches,
        max(len(workload.live(number + 1)) for number in range(options.batches)),
        len(set().union(*(each.generations for each in seen))),
        sum(each.snapshots for each in seen),
        sum(each.searches for each in seen),
    ]
    header = ["readers", "batches", "most items", "generations read", "snapshots checked", "searches checked"]
    print(table(header, [[f"{figure:,}" for figure in row]]))
    print(f"No error, torn snapshot or deleted id.\n{hardware()}")


if __name__ == "__main__":
    main()
