"""Flips one bit at a time, anywhere in the data file, and sees what comes of it.

    python -m tools.stress.flips [--flips 3000] [--seed 0]

A third of the flips go to the first bytes of a page, where LMDB keeps its own structure.
"""

from __future__ import annotations

import argparse
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.storage.index_folder import DATA_FILE
from tools.common import hardware, table
from tools.stress.children import DiedError, in_child
from tools.stress.workload import HOT, Workload, shrink_policies

WORKLOAD, BATCHES = Workload(), 9
REFUSED, FOUND, HARMLESS, SIGNAL = "refused on opening", "found by verify", "harmless", "a signal"


def build(path: Path) -> None:
    """A compact index with something in every table: pages, log, deletes, metadata, queries and journal."""

    def write() -> None:
        shrink_policies()
        with streamlsf.open(path, WORKLOAD.dim) as index:
            for _ in range(BATCHES - 1):
                WORKLOAD.write(index)
            index.calibrate([WORKLOAD.vector(item) for item in range(40)])
            index.optimize()
            shrink_policies(least_log=10**6, journal_writes=0)
            WORKLOAD.write(index)
            shrink_policies(least_log=10**6)
            index.update_metadata(HOT[:2], {"version": BATCHES})
            assert index.stats().pending_entries

    in_child(write)
    maintenance.compact(path)


@contextmanager
def flipped(path: Path, offset: int, bit: int = 0) -> Iterator[None]:
    def flip() -> None:
        with path.open("r+b") as file:
            file.seek(offset)
            byte = file.read(1)[0]
            file.seek(offset)
            file.write(bytes([byte ^ 1 << bit]))

    flip()
    try:
        yield
    finally:
        flip()


def outcome(path: Path) -> str:
    """Fails if the index has changed and nothing says so."""
    try:
        index = streamlsf.open(path, readonly=True)
    except streamlsf.CorruptIndexError:
        return REFUSED
    with index:
        if not index.verify().ok:
            return FOUND
        assert WORKLOAD.check_fully(index) == BATCHES
    return HARMLESS


def flip_at_random(path: Path, flips: int, seed: int) -> Counter[str]:
    rng, size, outcomes = np.random.default_rng(seed), (path / DATA_FILE).stat().st_size, Counter[str]()
    for flip in range(flips):
        offset = int(rng.integers(size))
        offset = offset if flip % 3 else offset // 4096 * 4096 + offset % 160
        with flipped(path / DATA_FILE, offset, int(rng.integers(8))):
            try:
                outcomes[in_child(outcome, path)] += 1
            except DiedError:
                outcomes[SIGNAL] += 1
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--flips", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        build(path := Path(folder) / "index")
        outcomes = flip_at_random(path, options.flips, options.seed)
    print(
        table(
            ["outcome", "flips"],
            [(each, f"{outcomes[each]:,}") for each in (REFUSED, FOUND, HARMLESS, SIGNAL)],
        )
    )
    print(hardware())


if __name__ == "__main__":
    main()
