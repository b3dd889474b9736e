"""Ingest from empty in durable batches of 1,000, all upkeep counted: rate, longest pause and size.

The index stays in the cache for the other commands.
"""

from __future__ import annotations

import os
import shutil
from pathlib import Path

import numpy as np

import streamlsf
from streamlsf.upkeep import generations
from tools import common
from tools.bench import cache, command, ours, plots
from tools.bench.rivals import PEERS
from tools.bench.rivals.graphs import QUICK_HNSW


def single_row_commits(data: common.Dataset, root: Path, filters: str) -> np.ndarray:
    """On a copy of the full index, while they carry a whole rebuild of its filters through."""
    with cache.scratch(root) as scratch:
        path = shutil.copytree(ours.cached(root, data, filters).path, scratch / "index")
        os.sync()
        with streamlsf.open(path, threads=1) as index:
            index._handle.commit(lambda txn, state: generations.start(state, state.serving.plan))
            seconds: list[float] = []
            while len(seconds) < 100 or index.stats().upkeep:
                seconds += common.ingest(index, data.queries[:1], len(index)).tolist()
    return np.array(seconds)


def main() -> None:
    flags = command.parser(__doc__, sets=["glove100", "text256"])
    flags.add_argument("--filters", choices=["fitted", "gaussian"], help="default: the set's usual kind")
    flags.add_argument("--rerun-peer", action="store_true", help="time hnswlib again, not its cached build")
    command.add_plots(flags)
    options = command.start(flags)
    rows, targets, panels = [], [], []
    for data in command.datasets(options):
        filters = options.filters or ours.usual_filters(data)
        built = ours.cached(options.cache, data, filters, rebuild=True)
        with cache.scratch(options.cache) as scratch:
            root = scratch if options.rerun_peer else options.cache
            theirs = PEERS["hnswlib"].ensure(root, data, QUICK_HNSW)["cpu_seconds"]
        count, commits, size = len(data.base), built.commit_seconds, cache.size_of(built.path)
        speedup, bloat = theirs / commits.sum(), size / data.base.nbytes
        rows.append(
            [
                f"{data.name}, {filters}",
                f"{count:,}",
                f"{count / commits.sum():,.0f}",
                f"{count / theirs:,.0f}",
                f"{speedup:.1f}×",
                " / ".join(f"{ms:,.0f}" for ms in np.percentile(commits * 1e3, [50, 99, 100])),
                f"{command.megabytes(size)} ({bloat:.2f}×)",
            ]
        )
        with (
            cache.scratch(options.cache) as scratch,
            streamlsf.open(scratch, data.dim, filters=filters, threads=2) as index,
        ):
            on_two = common.ingest(index, data.base).sum()
        single = single_row_commits(data, options.cache, filters)
        rows[-1] += [
            f"{count / on_two:,.0f}",
            " / ".join(f"{ms:,.1f}" for ms in np.percentile(single * 1e3, [50, 100])),
        ]
        targets += [
            [f"{data.name}: rate against hnswlib", *command.at_least(speedup, 8)],
            [f"{data.name}: two threads against one", *command.at_least(commits.sum() / on_two, 1.5)],
            [
                f"{data.name}: p99 of a commit against the mean",
                *command.at_most(np.percentile(commits, 99) / commits.mean(), 5),
            ],
            [f"{data.name}: longest one-row commit", *command.at_most(single.max() * 1e3, 100, " ms", 0)],
        ]
        if data.name == "text256":
            targets.append(["text256: size against the raw vectors", *command.at_most(bloat, 2.2)])
        line = {filters: list(enumerate((commits * 1e3).tolist(), 1))}
        panels.append(plots.Panel(data.name, "commit of 1,000 rows", "ms", line, {"yscale": "log"}))
    header = [
        "set",
        "rows",
        "rows/s",
        "hnswlib, rows/s",
        "ratio",
        "commit p50 / p99 / max, ms",
        "MB (of raw)",
        "two threads, rows/s",
        "one-row commit p50 / max, ms",
    ]
    print(common.table(header, rows))
    command.print_targets(targets)
    plots.save(options.plots, "ingest", panels)


if __name__ == "__main__":
    main()
