"""A reader's latency beside a writer at full speed, and the memory that many readers share.

The writer upserts the set's own rows in random order, so the size and the right answers stay the same.
"""

from __future__ import annotations

import argparse
import shutil
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tools import common
from tools.bench import cache, command, ours, plots, processes
from tools.bench.processes import Worker, handle

_PERCENTILES = (1, 10, 25, 50, 75, 90, 95, 99, 99.9)


def read(path: Path, queries: np.ndarray, truth: np.ndarray, seconds: float) -> tuple[np.ndarray, float]:
    """Pass over the queries until the time is up; return every latency, and the recall."""
    index, latencies, recalls = handle(path), [], []
    deadline = time.monotonic() + seconds
    while not latencies or time.monotonic() < deadline:
        found, taken = common.time_each(lambda query: index.search(query).ids, queries)
        latencies.append(taken)
        recalls.append(common.recall(found, truth, 10))
    return np.concatenate(latencies), float(np.mean(recalls))


def settle(path: Path) -> None:
    """Else the writer might spend the run on a rebuild that was put off, and hardly write."""
    handle(path, readonly=False).optimize()


def write(path: Path, source: Path, name: str, stop: Path) -> float:
    """Upsert until the file `stop` exists; return the rows per second."""
    index, base = handle(path, readonly=False), common.load(source, name).base
    rng, items, commits = np.random.default_rng(), len(index), 0
    base = common.spaced(base, items)
    start = time.perf_counter()
    while not stop.exists():
        ids = rng.choice(items, common.BATCH, replace=False)
        index.upsert(ids, base[ids])
        commits += 1
    return commits * common.BATCH / (time.perf_counter() - start)


def latency(original: Path, data: common.Dataset, options: argparse.Namespace) -> plots.Outcome:
    with cache.scratch(options.cache) as folder, Worker() as reader, Worker() as writer:
        path, stop = shutil.copytree(original, folder / "index"), folder / "stop"
        reading, writing = (path, data.queries, data.truth), (path, options.data, data.name, stop)
        writer.call(settle, path)
        reader.call(read, *reading, 0)
        results = {"idle": reader.call(read, *reading, options.seconds / 4)}
        rate = writer.start(write, *writing)
        try:
            results["beside the writer"] = reader.call(read, *reading, options.seconds)
        finally:
            stop.touch()
        print(f"{data}, default recall target; {rate.result():,.0f} upserts/s for {options.seconds:g} s.\n")
    rows = [
        [name, f"{len(taken):,}", f"{recall:.3f}", *map(command.micros, np.percentile(taken, [50, 99, 100]))]
        for name, (taken, recall) in results.items()
    ]
    print(common.table(["reader", "queries", "recall", "p50, µs", "p99, µs", "slowest, µs"], rows))
    lines = {
        name: list(zip(_PERCENTILES, np.percentile(taken, _PERCENTILES) * 1e6, strict=True))
        for name, (taken, _) in results.items()
    }
    idle, busy = (np.median(taken) for taken, _ in results.values())
    target = [f"{data.name}: median beside the writer against idle", *command.at_most(busy / idle, 2)]
    return plots.Panel(data.name, "percentile", "µs per query", lines, {"yscale": "log"}), [target]


def sharing(path: Path, data: common.Dataset, count: int) -> None:
    rows = []
    with ExitStack() as stack:
        readers = []
        for number in range(1, count + 1):
            readers.append(stack.enter_context(Worker()))
            readers[-1].call(read, path, data.queries, data.truth, 0)
            if number in (1, count):
                sizes = [
                    (
                        *processes.mapped_from(pid, path),
                        processes.anonymous_memory(pid),
                        processes.proportional_memory(pid),
                    )
                    for pid in (reader.pid for reader in readers)
                ]
                rows.append([number, *map(command.megabytes, np.sum(sizes, axis=0))])
    print(
        f"MB in all readers together, after the queries. On disk: {command.megabytes(cache.size_of(path))}.\n"
    )
    print(common.table(["readers", "index, RSS", "index, PSS", "anonymous", "whole processes, PSS"], rows))


def main() -> None:
    flags = command.parser(__doc__, sets=["text256"])
    flags.add_argument("--seconds", type=float, default=12, help="beside the writer (default: %(default)s)")
    flags.add_argument("--readers", type=int, default=16, help="that share memory (default: %(default)s)")
    ours.add_rebuild(flags)
    command.add_plots(flags)
    options = command.start(flags)
    results = []
    for data in command.datasets(options):
        path = ours.cached(options.cache, data, rebuild=options.rebuild).path
        results.append(latency(path, data, options))
        sharing(path, data, options.readers)
    plots.conclude(options.plots, "readers", results)


if __name__ == "__main__":
    main()
