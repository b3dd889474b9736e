"""Replace the whole collection again and again at constant size, then compare it with a fresh index.

Each commit deletes the oldest 1,000 items or inserts the set's next 1,000 rows, going round the set
in its own order, so the collection also drifts. Query time depends on which rows are alive, and on where an
index stands between two merges and two generations. So each of the last rounds gets its own fresh index.
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import streamlsf
from tools import common
from tools.bench import cache, command, ours, plots
from tools.bench.curves import Point, time_at
from tools.bench.processes import Worker, handle


class Comparison(NamedTuple):
    """With a fresh index of the same items. The slowdowns are the churned index's."""

    recall: float
    size: int
    fill_seconds: float
    empty_seconds: float
    slowdown_as_asked: float
    slowdown_at_equal_recall: float


class Round(NamedTuple):
    point: Point
    size: int
    memory: int
    insert_seconds: float
    delete_seconds: float
    fresh: Comparison | None


def write_round(
    path: Path, source: Path, name: str, rows: int, number: int, items: int
) -> tuple[float, float]:
    """In the writer's process: bring in one round's items; return the seconds inserting and deleting."""
    index, base = handle(path, readonly=False), common.spaced(common.load(source, name).base, rows)
    inserting = deleting = 0.0
    for ids in batches(number * items, items):
        vectors = base[ids % len(base)]
        start = time.perf_counter()
        if number:
            index.delete(ids - items)
        between = time.perf_counter()
        index.insert(ids, vectors)
        inserting += time.perf_counter() - between
        deleting += between - start
    return inserting, deleting


def batches(first: int, count: int) -> list[np.ndarray]:
    return np.split(np.arange(first, first + count), range(common.BATCH, count, common.BATCH))


def contents(data: common.Dataset, number: int, items: int) -> tuple[np.ndarray, np.ndarray]:
    """The vectors alive after a round, and the ids of each query's nearest."""
    vectors = data.base[np.arange(number * items, (number + 1) * items) % len(data.base)]
    return vectors, common.nearest(vectors, data.queries, 10) + number * items


def churn(index: streamlsf.Index, data: common.Dataset, options: argparse.Namespace) -> list[Round]:
    rounds, path = [], Path(index.path)
    with Worker() as writer:
        for number in range(options.times + 1):
            seconds, memory = writer.watch(
                write_round, path, options.data, data.name, len(data.base), number, options.items
            )
            vectors, truth = contents(data, number, options.items)
            point, fresh = ours.best_of(2, index, data.queries, truth), None
            if number > max(options.times - options.compared, 0):
                fresh = beside_fresh(index, vectors, number * options.items, data.queries, truth)
            rounds.append(Round(point, cache.size_of(path), memory, *seconds, fresh))
    return rounds


def print_rounds(rounds: list[Round], items: int) -> None:
    rows = [
        [
            number,
            f"{done.point.recall:.3f}",
            command.micros(done.point.seconds),
            command.megabytes(done.size),
            command.megabytes(done.memory),
            f"{items / done.insert_seconds:,.0f}",
            f"{items / done.delete_seconds:,.0f}" if number else "",
        ]
        for number, done in enumerate(rounds)
        if number % 5 == 0 or number in (1, len(rounds) - 1)
    ]
    header = ["times replaced", "recall", "µs per query", "file, MB", "writer, MB", "inserts/s", "deletes/s"]
    print(common.table(header, rows))


def curves_in_turns(
    indexes: Sequence[streamlsf.Index], queries: np.ndarray, truth: np.ndarray
) -> list[list[Point]]:
    """Calibrations differ by chance, and so does the recall that the same target buys."""
    settings = [ours.around_target(index, queries, truth) for index in indexes]
    curves: list[list[Point]] = [[] for _ in indexes]
    for _ in range(5):
        for index, asked, curve in zip(indexes, settings, curves, strict=True):
            curve += [ours.measure(index, queries, truth, recall=recall) for recall in asked]
    return curves


def beside_fresh(
    churned: streamlsf.Index, vectors: np.ndarray, first_id: int, queries: np.ndarray, truth: np.ndarray
) -> Comparison:
    with (
        cache.scratch(Path(churned.path).parent) as folder,
        streamlsf.open(folder, churned.dim, threads=1) as fresh,
    ):
        filling, size = common.ingest(fresh, vectors, first_id).sum(), cache.size_of(folder)
        turns = [[ours.measure(index, queries, truth) for index in (churned, fresh)] for _ in range(5)]
        old_curve, new_curve = curves_in_turns((churned, fresh), queries, truth)
        emptying = common.time_each(fresh.delete, batches(first_id, len(vectors)))[1].sum()
    old, new = (ours.fastest(points) for points in zip(*turns, strict=True))
    slowdowns = old.seconds / new.seconds, time_at(old_curve) / time_at(new_curve)
    return Comparison(new.recall, size, filling, emptying, *slowdowns)


def print_comparisons(compared: dict[int, Comparison], rounds: list[Round]) -> None:
    rows = [
        [
            number,
            f"{rounds[number].point.recall:.3f}",
            f"{fresh.recall:.3f}",
            f"{fresh.slowdown_as_asked:.2f}×",
            f"{fresh.slowdown_at_equal_recall:.2f}×",
            f"{rounds[number].size / fresh.size:.2f}×",
        ]
        for number, fresh in compared.items()
    ]
    header = ["times replaced", "recall", "fresh recall", "time, asked 0.95", "at a measured 0.95", "file"]
    print(common.table(header, rows))


def compare(data: common.Dataset, options: argparse.Namespace) -> plots.Outcome:
    with (
        cache.scratch(options.cache) as folder,
        streamlsf.open(folder / "churned", data.dim, threads=1) as churned,
    ):
        rounds = churn(churned, data, options)
    compared = {number: done.fresh for number, done in enumerate(rounds) if done.fresh}
    last = compared[options.times]
    print(f"{options.items:,} items replaced {options.times} times, default recall target. {data}.\n")
    print_rounds(rounds, options.items)
    print_comparisons(compared, rounds)
    early, late = rounds[: len(rounds) // 2 + 1], rounds[len(rounds) // 2 + 1 :]
    memory_growth = max(done.memory for done in late) / max(done.memory for done in early)
    churn_speed = sum(done.insert_seconds for done in rounds[1:]) / sum(
        done.delete_seconds for done in rounds[1:]
    )
    typical = statistics.geometric_mean(fresh.slowdown_at_equal_recall for fresh in compared.values())
    targets = {
        "recall below the fresh index's": command.at_most(last.recall - rounds[-1].point.recall, 0.01, "", 3),
        "query time against fresh, both asked 0.95": command.at_most(last.slowdown_as_asked, 1.2),
        "the same at a measured 0.95": command.at_most(last.slowdown_at_equal_recall, 1.2),
        f"the same, geometric mean of the last {len(compared)} rounds": command.at_most(typical, 1.2),
        "file against fresh": command.at_most(rounds[-1].size / last.size, 1.5),
        "file, end against half-way": command.at_most(rounds[-1].size / early[-1].size, 1.02),
        "writer's peak memory, second half against first": command.at_most(memory_growth, 1.1),
        "deletes against inserts, during the churn": command.at_least(churn_speed, 1),
        "emptying against filling": command.at_least(last.fill_seconds / last.empty_seconds, 1),
    }
    lines = {
        "recall": [(number, rounds[number].point.recall / new.recall) for number, new in compared.items()],
        "query time at 0.95": [(number, new.slowdown_at_equal_recall) for number, new in compared.items()],
        "file size": [(number, rounds[number].size / new.size) for number, new in compared.items()],
    }
    panel = plots.Panel(data.name, "times replaced", "against a fresh index of the same items", lines)
    return panel, [[f"{data.name}: {what}", *cells] for what, cells in targets.items()]


def main() -> None:
    flags = command.parser(__doc__, sets=["text256"])
    flags.add_argument("--items", type=int, default=100_000, help="collection size (default: %(default)s)")
    flags.add_argument("--times", type=int, default=20, help="replacements (default: %(default)s)")
    flags.add_argument(
        "--compared", type=int, default=20, help="last rounds that get a fresh index (default: %(default)s)"
    )
    command.add_plots(flags)
    options = command.start(flags)
    sets = command.datasets(options)
    if options.times < 2 or options.compared < 1 or any(options.items > len(data.base) for data in sets):
        flags.error(
            "--times must be at least 2, --compared at least 1, and --items at most the size of the set"
        )
    results = [compare(data, options) for data in sets]
    plots.conclude(options.plots, "churn", results)


if __name__ == "__main__":
    main()
