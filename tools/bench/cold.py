"""Queries at recall 0.95 with the index's files evicted from the page cache, beside LanceDB."""

from __future__ import annotations

import argparse
import os
import resource
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import streamlsf
from tools import common
from tools.bench import cache, command, ours, plots
from tools.bench.curves import TARGET
from tools.bench.processes import bytes_read
from tools.bench.rivals import PEERS, Search, Setting
from tools.bench.rivals.base import describe

_K = 10
_TUNING_QUERIES = 200
_LANCEDB = PEERS["lancedb"]


class Subject(NamedTuple):
    name: str
    recall: float
    folder: Path
    open: Callable[[], AbstractContextManager[Search]]


@contextmanager
def open_ours(folder: Path, recall: float) -> Iterator[Search]:
    with streamlsf.open(folder, readonly=True) as index:
        yield lambda query: index.search(query, _K, recall=recall).ids


@contextmanager
def open_lancedb(folder: Path, dim: int, setting: Setting) -> Iterator[Search]:
    yield _LANCEDB.searcher(
        _LANCEDB.load(folder, dim, "cosine"), setting, _K
    )  # a new connection has empty caches


def evict(folder: Path) -> None:
    """Works only on pages that are clean and in no process's map."""
    for path in cache.files_in(folder):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def counters() -> np.ndarray:
    return np.array([bytes_read(), resource.getrusage(resource.RUSAGE_SELF).ru_majflt, time.perf_counter()])


def cold_run(subject: Subject, queries: np.ndarray) -> np.ndarray:
    """Bytes, major faults and seconds: first for opening, then for each query in turn."""
    evict(subject.folder)
    readings = [counters()]
    with subject.open() as search:
        readings.append(counters())
        for query in queries:
            search(query)
            readings.append(counters())
    costs = np.diff(readings, axis=0)
    if not costs[:, 0].any():
        raise SystemExit(f"nothing was read from {subject.folder}: is it in memory, or open elsewhere?")
    return costs


def fewest_probes(root: Path, data: common.Dataset, build: Setting) -> tuple[Setting, float] | None:
    """LanceDB's first setting that reaches the target, by probes and then by refinement, and its recall."""
    index, queries = _LANCEDB.open(root, data, build), common.unit(data.queries[:_TUNING_QUERIES])

    def recall_of(setting: Setting) -> float:
        found = map(_LANCEDB.searcher(index, setting, _K), queries)
        return common.recall(found, data.truth[: len(queries)], _K)

    for rung in zip(*_LANCEDB.ladders(build, _K), strict=True):
        if recall_of(rung[-1]) >= TARGET:
            return next((setting, recall) for setting in rung if (recall := recall_of(setting)) >= TARGET)
    return None


def subjects_for(data: common.Dataset, options: argparse.Namespace) -> list[Subject]:
    """Ours, then each build of LanceDB, at the cheapest setting that reaches the target recall."""
    path = ours.cached(options.cache, data, rebuild=options.rebuild).path
    with streamlsf.open(path, readonly=True) as index:
        asked = ours.around_target(index, data.queries, data.truth)[-1]
        recall = ours.measure(index, data.queries, data.truth, recall=asked).recall
    subjects = [Subject(f"streamlsf, recall={asked}", recall, path, partial(open_ours, path, asked))]
    for build in _LANCEDB.builds(data):
        if found := fewest_probes(options.cache, data, build):
            setting, recall = found
            folder = _LANCEDB.folder(options.cache, data, build)
            opener = partial(open_lancedb, folder, data.dim, setting)
            with opener() as search:  # the library's imports and start-up are not cold reads
                search(data.queries[0])
            subjects.append(
                Subject(f"LanceDB, {build['index']}, {describe(setting)}", recall, folder, opener)
            )
    return subjects


def report(data: common.Dataset, options: argparse.Namespace) -> plots.Outcome:
    queries = common.unit(data.queries)
    first, run = "first query after each eviction", f"{options.run} queries after one eviction"
    rows, lines, means = [], {}, {first: [], run: []}
    for subject in subjects_for(data, options):
        singles = np.mean([cold_run(subject, query[None]) for query in queries[: options.evictions]], axis=0)
        series = cold_run(subject, queries[: options.run])[1:]
        means[first].append(singles[1])
        means[run].append(series.mean(axis=0))
        for what, (size, faults, seconds) in (
            ("open", singles[0]),
            (first, singles[1]),
            (run, means[run][-1]),
        ):
            figures = [f"{size / 1e6:,.2f}", f"{faults:,.0f}", f"{seconds * 1e3:,.1f}"]
            rows.append([subject.name, f"{subject.recall:.3f}", what, *figures])
        lines[subject.name] = list(enumerate((series[:, 2].cumsum() * 1e3).tolist(), 1))
    print(f"{data} for the recall; {options.evictions} evictions. Means per query.\n")
    print(common.table(["index", "recall", "what", "MB read", "major faults", "ms"], rows))
    targets = []
    for what, (mine, *theirs) in means.items():
        targets.append([f"{data.name}, {what}: read", *command.at_most(mine[0] / 1e6, 3, " MB")])
        if theirs:
            ratio = min(cost[2] for cost in theirs) / mine[2]
            targets.append([f"{data.name}, {what}: against LanceDB's best", *command.at_least(ratio, 2)])
    return plots.Panel(
        data.name, "queries since the eviction", "ms in all", lines, {"yscale": "log"}
    ), targets


def main() -> None:
    flags = command.parser(__doc__, sets=["text256"])
    flags.add_argument("--evictions", type=int, default=20, help="single queries (default: %(default)s)")
    flags.add_argument("--run", type=int, default=100, help="queries in a row (default: %(default)s)")
    ours.add_rebuild(flags)
    command.add_plots(flags)
    options = command.start(flags)
    results = [report(data, options) for data in command.datasets(options)]
    plots.conclude(options.plots, "cold", results)


if __name__ == "__main__":
    main()
