"""A bulk ingest on one core and on two, the searches during it, and the index once it is left alone."""

from __future__ import annotations

import argparse
import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import streamlsf
from tools import common
from tools.bench import cache, command
from tools.bench.motion.entrants import Entrant, Loaded, entries_scanned
from tools.bench.motion.stream import Stream

_BUSY_SHARE = 0.02  # of a core
_ROUNDS = 5


class Ingest(NamedTuple):
    rows_per_second: float
    entries: list[float]  # that a search scans, at each size that is watched
    settling_seconds: float = 0.0
    settled_search: float = 0.0
    optimized_search: float = 0.0


class Bulk(NamedTuple):
    one_core: Ingest
    two_cores: Ingest
    worst_entries: float  # against those after optimize()


def _wait_until_idle(quiet_seconds: float) -> float:
    """Returns for how long this process went on working."""
    began = last_busy = time.monotonic()
    while time.monotonic() < last_busy + quiet_seconds:
        used = time.process_time()
        time.sleep(step := quiet_seconds / 10)
        if time.process_time() - used > _BUSY_SHARE * step:
            last_busy = time.monotonic()
    return last_busy - began


def _search_times(snapshots: list[streamlsf.Snapshot], queries: np.ndarray) -> np.ndarray:
    """The mean for each in its best round. They take turns."""
    rounds = [
        [common.time_each(each.search, queries)[1].mean() for each in snapshots] for _ in range(_ROUNDS)
    ]
    return np.min(rounds, axis=0)


def _ingest(
    entrant: Entrant, folder: Path, stream: Stream, watched: list[int], quiet_seconds: float
) -> Ingest:
    """The searches count as time of the ingest, since upkeep may go on during them."""
    store, batches = entrant.open(folder, stream.data.dim), stream.batches(0, stream.rows)
    start, rows, entries = time.perf_counter(), 0, []
    for batch in batches:
        store.write(batch)
        rows += len(batch.ids)
        if rows in watched:
            entries.append(entries_scanned(store, stream))
    result = Ingest(rows / (time.perf_counter() - start), entries)
    if quiet_seconds:
        settling = _wait_until_idle(quiet_seconds)
        with store.index.snapshot() as settled:
            store.index.optimize()
            with store.index.snapshot() as optimized:
                times = _search_times([settled, optimized], common.unit(stream.data.queries))
        result = Ingest(result.rows_per_second, entries, settling, *times)
    store.close()
    return result


def measure(entrant: Entrant, loaded: Loaded, stream: Stream, options: argparse.Namespace) -> Bulk:
    cores, runs = sorted(os.sched_getaffinity(0)), []
    sizes, optimized = zip(*loaded.optimized, strict=True)
    for count, quiet_seconds in ((1, 0), (2, options.quiet_seconds)):
        with cache.scratch(options.cache) as folder, entrant.worker(cores[:count]) as worker:
            runs.append(worker.call(_ingest, entrant, folder, stream, list(sizes), quiet_seconds))
    return Bulk(*runs, float(np.divide(runs[1].entries, optimized).max()))


def report(results: dict[Entrant, Bulk]) -> list[list[str]]:
    """Prints the table, and returns the verdicts on the first entrant."""
    each = list(results.values())
    rows = [
        ["rows/s on one core", *(f"{bulk.one_core.rows_per_second:,.0f}" for bulk in each)],
        ["rows/s on two cores", *(f"{bulk.two_cores.rows_per_second:,.0f}" for bulk in each)],
        ["most entries of a search, against optimized", *(f"{bulk.worst_entries:.2f}×" for bulk in each)],
        ["seconds until it has settled", *(f"{bulk.two_cores.settling_seconds:.1f}" for bulk in each)],
        ["µs a search, settled", *(command.micros(bulk.two_cores.settled_search) for bulk in each)],
        ["µs a search, optimized", *(command.micros(bulk.two_cores.optimized_search) for bulk in each)],
    ]
    print(common.table(["bulk ingest", *(entrant.title for entrant in results)], rows))
    one, two, worst_entries = each[0]
    return [
        [
            "bulk ingest: two cores against one",
            *command.at_least(two.rows_per_second / one.rows_per_second, 1.6),
        ],
        ["entries during it, against optimized", *command.at_most(worst_entries, 1.5)],
        [
            "time once settled, against optimized",
            *command.at_most(two.settled_search / two.optimized_search, 1.25),
        ],
    ]
