"""Grow one index through sizes ten times apart, on generated vectors: time, size and memory at each."""

from __future__ import annotations

import argparse
import math
import shutil
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import streamlsf
from tools import common
from tools.bench import cache, command, ours, plots
from tools.bench.curves import time_at
from tools.bench.generated import Stream
from tools.bench.processes import Worker, handle

_ROOM = 4  # times the raw vectors: two generations stand side by side for a while


class Stage(NamedTuple):
    items: int
    plan: str
    query_seconds: float
    ingest_seconds: float  # from empty
    longest_commit: float
    size: int
    writer_memory: int
    reader_memory: int


def truths(root: Path, stream: Stream, sizes: list[int], queries: np.ndarray) -> np.ndarray:
    def compute(folder: Path) -> dict[str, Any]:
        best, found = common.Nearest(queries, 10), []
        for start, stop in pairwise([0, *sizes]):
            for first, vectors in stream.chunks(start, stop):
                best.add(np.arange(first, first + len(vectors)), vectors)
            found.append(best.ids)
        np.save(folder / "truths.npy", found)
        return {}

    folder = root / "-".join(map(str, [f"generated{stream.dim}-q{len(queries)}", *sizes]))
    cache.built(folder, compute)
    return np.load(folder / "truths.npy")


def write(path: Path, stream: Stream, start: int, stop: int) -> np.ndarray:
    index = handle(path, readonly=False)
    return np.concatenate(
        [common.ingest(index, vectors, first) for first, vectors in stream.chunks(start, stop)]
    )


def read(path: Path, queries: np.ndarray, truth: np.ndarray) -> tuple[float, str]:
    index = handle(path)
    return time_at(ours.sweep_around_target(index, queries, truth)), ours.describe_plan(index)


def grow(options: argparse.Namespace) -> list[Stage]:
    stream, stages, total = Stream(options.dim), [], 0.0
    queries = stream.queries(options.queries)
    known = truths(options.cache, stream, options.sizes, queries)
    with cache.scratch(options.cache) as path, Worker() as writer:
        streamlsf.open(path, options.dim, filters=options.filters).close()
        for (start, stop), truth in zip(pairwise([0, *options.sizes]), known, strict=True):
            command.progress(f"growing to {stop:,}")
            commits, writer_memory = writer.watch(write, path, stream, start, stop)
            total += commits.sum()
            with Worker() as reader:
                (seconds, plan), reader_memory = reader.watch(read, path, queries, truth)
            size = cache.size_of(path)
            stages.append(
                Stage(stop, plan, seconds, total, commits.max(), size, writer_memory, reader_memory)
            )
    return stages


def targets_of(stages: list[Stage]) -> list[list[str]]:
    rows = []
    for small, large in pairwise(stages):
        span, per_tenfold = f"{small.items:,} to {large.items:,}", 1 / math.log10(large.items / small.items)
        query = (large.query_seconds / small.query_seconds) ** per_tenfold
        ingest = (large.ingest_seconds / small.ingest_seconds) ** per_tenfold
        rows.append([f"{span}: query time per tenfold", *command.at_most(query, 4)])
        rows.append([f"{span}: total ingest time per tenfold", *command.at_most(ingest, 15)])
    writer, reader = (
        max(getattr(stage, name) for stage in stages) for name in ("writer_memory", "reader_memory")
    )
    rows.append(["writer's anonymous memory", *command.at_most(writer / 1e6, 1000, " MB", 0)])
    rows.append(["reader's anonymous memory", *command.at_most(reader / 1e6, 100, " MB", 0)])
    return rows


def main() -> None:
    flags = command.parser(__doc__, queries=500)
    flags.add_argument(
        "--sizes", nargs="+", type=int, default=[10**5, 10**6, 10**7], help="default: %(default)s"
    )
    flags.add_argument("--dim", type=int, default=128, help="default: %(default)s")
    flags.add_argument("--filters", choices=["fitted", "gaussian"], default="fitted")
    command.add_plots(flags)
    options = command.start(flags)
    options.sizes = sorted(set(options.sizes))
    needed, free = _ROOM * options.sizes[-1] * options.dim * 4, shutil.disk_usage(options.cache).free
    if needed > free:
        flags.error(
            f"this needs {needed / 1e9:.1f} GB in {options.cache}, which has {free / 1e9:.1f} GB free"
        )
    stages = grow(options)
    rows = [
        [
            f"{stage.items:,}",
            stage.plan,
            command.micros(stage.query_seconds),
            f"{stage.ingest_seconds:,.1f}",
            f"{stage.longest_commit:.2f}",
            *map(command.megabytes, (stage.size, stage.writer_memory, stage.reader_memory)),
        ]
        for stage in stages
    ]
    print(
        f"Generated vectors of {options.dim} dimensions, {options.queries} queries; peak anonymous memory.\n"
    )
    header = ["items", "plan", "µs at recall 0.95", "ingest so far, s", "longest commit, s"]
    print(common.table([*header, "file, MB", "writer, MB", "reader, MB"], rows))
    command.print_targets(targets_of(stages))
    logs = {"xscale": "log", "yscale": "log"}
    query = {options.filters: [(stage.items, stage.query_seconds * 1e6) for stage in stages]}
    ingest = {options.filters: [(stage.items, stage.ingest_seconds) for stage in stages]}
    panels = [
        plots.Panel("Query at recall 0.95", "items", "µs", query, logs),
        plots.Panel("Ingest from empty", "items", "seconds", ingest, logs),
    ]
    plots.save(options.plots, "growth", panels)


if __name__ == "__main__":
    main()
