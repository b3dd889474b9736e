"""Replay streaming runbooks with default settings and no manual upkeep, beside hnswlib.

A replay's time is its writes plus all the queries at every search step. hnswlib's replay is cached.
"""

from __future__ import annotations

import argparse
import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import streamlsf
from tools import common
from tools.bench import cache, command, plots, runbooks
from tools.bench.curves import Point, time_at
from tools.bench.rivals import Search
from tools.bench.rivals.graphs import QUICK_HNSW

_K = 10
_USUAL, _HIGH = 0.95, 0.995
_EFS = (10, 20, 40, 80, 160, 320, 640, 1280, 2560, 5120)
# Where only the mean over the replay is needed, each search step asks a different share of the queries.
_SAMPLES_AT_HIGH, _SAMPLES_PER_EF = 10_000, 2000


@dataclass(frozen=True)
class Workload:
    steps: list[runbooks.Step]
    vectors: np.ndarray
    queries: np.ndarray
    truths: np.ndarray


@dataclass
class Record:
    """For each setting and search step: the recall, and the seconds for all the queries."""

    write_seconds: float = 0.0
    recalls: list[list[float]] = field(default_factory=list)
    search_seconds: list[list[float]] = field(default_factory=list)

    def points(self) -> list[Point]:
        pairs = zip(self.recalls, self.search_seconds, strict=True)
        return [Point(float(np.mean(recalls)), sum(seconds)) for recalls, seconds in pairs]


def play(
    work: Workload,
    write: Callable[[str, np.ndarray, np.ndarray], None],
    settings: Sequence[tuple[Callable[[], Search], int]],
    clock: Callable[[], float] = time.perf_counter,
) -> Record:
    """Each setting is a function that applies it, and the number of queries to spend on it in all."""
    record = Record(0.0, [[] for _ in settings], [[] for _ in settings])
    truths = enumerate(work.truths)
    for step in work.steps:
        for start in range(0, len(step.ids), common.BATCH):
            ids, rows = (np.array(part[start : start + common.BATCH], np.int64) for part in step[1:])
            vectors = work.vectors[rows]
            began = clock()
            write(step.operation, ids, vectors)
            record.write_seconds += clock() - began
        if step.operation == "search":
            number, truth = next(truths)
            for place, (apply, samples) in enumerate(settings):
                count = min(len(truth), max(1, samples // len(work.truths)))
                asked = (number * count + np.arange(count)) % len(truth)
                search, queries = apply(), work.queries[asked]
                began = clock()
                found = [search(query) for query in queries]
                record.search_seconds[place].append((clock() - began) * len(truth) / count)
                record.recalls[place].append(common.recall(found, truth[asked], _K))
    return record


def play_ours(work: Workload, folder: Path) -> Record:
    with streamlsf.open(folder, work.vectors.shape[1], threads=1) as index:

        def write(operation: str, ids: np.ndarray, vectors: np.ndarray) -> None:
            if operation == "delete":
                index.delete(ids)
            else:
                (index.insert if operation == "insert" else index.upsert)(ids, vectors)

        def asking(recall: float) -> Callable[[], Search]:
            return lambda: lambda query: index.search(query, _K, recall=recall).ids

        every_query = len(work.truths) * len(work.queries)
        return play(work, write, [(asking(_USUAL), every_query), (asking(_HIGH), _SAMPLES_AT_HIGH)])


def play_hnswlib(work: Workload) -> Record:
    import hnswlib

    # With room for every row it only marks deletes, and is spared the repair that reusing a slot takes.
    index = hnswlib.Index("ip", work.vectors.shape[1])
    index.init_index(len(work.vectors), **QUICK_HNSW)
    index.set_num_threads(1)

    def write(operation: str, ids: np.ndarray, vectors: np.ndarray) -> None:
        if operation == "delete":
            for label in ids.tolist():
                index.mark_deleted(label)
        else:
            index.add_items(vectors, ids)

    def asking(ef: int) -> Callable[[], Search]:
        def apply() -> Search:
            index.set_ef(ef)
            return lambda query: index.knn_query(query, _K)[0][0]

        return apply

    # Processor time, so that other work on the machine does not end up in the cached figures.
    return play(work, write, [(asking(ef), _SAMPLES_PER_EF) for ef in _EFS], time.process_time)


def prepare(root: Path, data: common.Dataset, runbook: Path, order: str) -> tuple[Workload, Path]:
    """The workload, and the folder that caches its truth."""
    steps = runbooks.scaled(runbooks.read(runbook), len(data.base))
    vectors, queries = common.unit(data.base), common.unit(data.queries)

    def compute(folder: Path) -> dict[str, Any]:
        rows = runbooks.cluster_order(vectors) if order == "cluster" else np.arange(len(vectors))
        np.savez(folder / "truth.npz", rows=rows, truths=runbooks.truths(steps, vectors[rows], queries, _K))
        return {}

    digest = hashlib.sha256(runbook.read_bytes()).hexdigest()[:12]
    folder = cache.folder_of(root, data) / f"runbook-{digest}-{order}-q{len(queries)}"
    cache.built(folder, compute)
    with np.load(folder / "truth.npz") as saved:
        return Workload(steps, vectors[saved["rows"]], queries, saved["truths"]), folder


def report(title: str, mine: Record, theirs: Record | None) -> list[list[str]]:
    rows, targets = [], []

    def add_row(name: str, recall: float, writes: float, searches: float) -> float:
        rows.append([name, f"{recall:.4f}", *(f"{s:,.1f}" for s in (writes, searches, writes + searches))])
        return writes + searches

    for asked, point, recalls in zip((_USUAL, _HIGH), mine.points(), mine.recalls, strict=True):
        total = add_row(f"streamlsf, recall={asked}", point.recall, mine.write_seconds, point.seconds)
        if asked == _USUAL:
            targets.append(
                [f"{title}: lowest step, asked {asked}", *command.at_least(min(recalls), 0.93, "", 3)]
            )
        else:
            targets.append(
                [f"{title}: mean recall, asked {asked}", *command.at_least(point.recall, asked, "", 4)]
            )
        if theirs:
            matched = min(point.recall, max(each.recall for each in theirs.points()))
            name = "hnswlib" if matched == point.recall else f"hnswlib at its best, ef={_EFS[-1]}"
            their_total = add_row(name, matched, theirs.write_seconds, time_at(theirs.points(), matched))
            targets.append(
                [f"{title}: speed against hnswlib, asked {asked}", *command.at_least(their_total / total, 3)]
            )
    print(common.table(["index", "mean recall", "writes, s", "searches, s", "replay, s"], rows))
    return targets


def replay(data: common.Dataset, runbook: Path, order: str, options: argparse.Namespace) -> plots.Outcome:
    work, folder = prepare(options.cache, data, runbook, order)
    peer_folder = folder.with_name(f"{folder.name}-hnswlib")
    theirs = None
    if not options.no_peer:
        theirs = Record(**cache.built(peer_folder, lambda _: asdict(play_hnswlib(work)), options.rerun_peer))
    with cache.scratch(options.cache) as scratch:
        mine = play_ours(work, scratch)
    title = f"{runbook.stem.split('_')[0]}, {data.name}, {order} order"
    print(f"{runbook.name}, {order} order, {len(work.truths)} search steps. {data}.\n")
    lines = {
        f"asked for {asked}": list(enumerate(recalls, 1))
        for asked, recalls in zip((_USUAL, _HIGH), mine.recalls, strict=True)
    }
    return plots.Panel(title, "search step", "recall@10", lines), report(title, mine, theirs)


def main() -> None:
    flags = command.parser(__doc__, sets=["text256", "glove100"])
    flags.add_argument("runbooks", nargs="+", type=Path, help="YAML files of big-ann-benchmarks")
    flags.add_argument(
        "--cluster-order",
        nargs="*",
        default=[],
        metavar="SET",
        help="also replay the first runbook so on these",
    )
    flags.add_argument("--rerun-peer", action="store_true", help="time hnswlib again")
    flags.add_argument(
        "--no-peer", action="store_true", help="leave hnswlib out, which takes most of the time"
    )
    command.add_plots(flags)
    options = command.start(flags)
    results = []
    for data in command.datasets(options):
        results += [replay(data, runbook, "natural", options) for runbook in options.runbooks]
        if data.name in options.cluster_order:
            results.append(replay(data, options.runbooks[0], "cluster", options))
    plots.conclude(options.plots, "replay", results)


if __name__ == "__main__":
    main()
