"""A reader that searches every 5 ms, first alone and then beside a writer that keeps to a rate."""

from __future__ import annotations

import argparse
import itertools
import os
import resource
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tools import common
from tools.bench import cache, command
from tools.bench.application.stores import Store, Streamlsf
from tools.bench.application.workload import Batch, Question
from tools.bench.curves import TARGET
from tools.bench.motion.entrants import Entrant, Loaded
from tools.bench.motion.stream import K, Stream
from tools.bench.processes import Worker

WRITERS = {"1,000 rows/s in tens": (1_000, 10), "2,000 rows/s in 200s": (2_000, 200)}
CONDITIONS = ("no condition", "a tenant")
_PAUSE = 0.005
_TURN = 0.25  # seconds for which the reader keeps to one kind of search
_TUNING_QUERIES = 50
_PATIENCE = 10  # seconds beyond the end, after which a store counts as hung

Latencies = dict[str, list[float]]  # by condition


class Commits(NamedTuple):
    seconds: list[float]
    rows_per_second: float


class Beside(NamedTuple):
    idle: Latencies
    recalls: dict[str, float]
    busy: dict[str, Latencies]  # by writer
    commits: dict[str, Commits]
    disk_waits: list[int]  # the reader's major page faults: with many, the store was not all in memory


class _Process:
    """What a worker keeps from one call to the next."""

    store: Store
    asked: dict[str, list[Question]]
    efforts: dict[str, Any]
    batches: list[Batch]


def _open(entrant: Entrant, folder: Path, dim: int, readonly: bool) -> None:
    _Process.store = entrant.open(folder, dim, readonly=readonly)


def _close() -> None:
    _Process.store.close()


def _major_faults() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_majflt


def _tune(asked: dict[str, list[Question]]) -> dict[str, float]:
    """Gives a peer its quickest setting that reaches the recall, and warms the store up."""
    store, recalls = _Process.store, {}
    _Process.asked, _Process.efforts = asked, {}
    is_ours = isinstance(store, Streamlsf)
    for name, cases in asked.items():
        for effort in [None] if is_ours else store.efforts:
            shares = [
                len(truth & {id for id, _ in store.search(query, K, where, effort)}) / len(truth)
                for query, where, truth in (cases if is_ours else cases[:_TUNING_QUERIES])
            ]
            _Process.efforts[name], recalls[name] = effort, float(np.mean(shares))
            if recalls[name] >= TARGET:
                break
    return recalls


def _read(seconds: float) -> Latencies:
    store, latencies = _Process.store, {name: [] for name in CONDITIONS}
    cases = {name: itertools.cycle(_Process.asked[name]) for name in CONDITIONS}
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        for name in CONDITIONS:
            turn_ends, effort = time.monotonic() + min(_TURN, seconds / 2), _Process.efforts[name]
            while time.monotonic() < turn_ends:
                query, where, _ = next(cases[name])
                start = time.perf_counter()
                store.search(query, K, where, effort)
                latencies[name].append(time.perf_counter() - start)
                time.sleep(_PAUSE)
    return latencies


def _prepare(stream: Stream, start: int, stop: int, size: int) -> None:
    _Process.batches = stream.batches(start, stop, size)


def _write(rate: int, seconds: float) -> Commits:
    """A writer that has fallen behind does not pause until it has caught up."""
    began, rows, taken = time.perf_counter(), 0, []
    for batch in _Process.batches:
        time.sleep(max(began + rows / rate - time.perf_counter(), 0))
        if (start := time.perf_counter()) > began + seconds:
            break
        _Process.store.write(batch)
        taken.append(time.perf_counter() - start)
        rows += len(batch.ids)
    return Commits(taken, rows / max(time.perf_counter() - began, seconds))


def _read_beside_a_thread(rate: int, seconds: float) -> tuple[Latencies, Commits]:
    with ThreadPoolExecutor(1) as pool:
        commits = pool.submit(_write, rate, seconds)
        return _read(seconds), commits.result()


def _beside(reader: Worker, writer: Worker, rate: int, seconds: float) -> tuple[Latencies, Commits]:
    if reader is writer:
        return reader.start(_read_beside_a_thread, rate, seconds).result(seconds + _PATIENCE)
    commits, latencies = writer.start(_write, rate, seconds), reader.start(_read, seconds)
    return latencies.result(seconds + _PATIENCE), commits.result(_PATIENCE)


def measure(
    entrant: Entrant,
    loaded: Loaded,
    stream: Stream,
    asked: dict[str, list[Question]],
    options: argparse.Namespace,
) -> Beside:
    """A store that hangs beside one writer starts afresh for the next."""
    result, writers = Beside({}, {}, {}, {}, []), list(WRITERS)
    while writers:
        with cache.copy_in_memory(loaded.folder, options.cache) as folder:
            _run(entrant, folder, stream, asked, options, writers, result)
    return result


def _run(
    entrant: Entrant,
    folder: Path,
    stream: Stream,
    asked: dict[str, list[Question]],
    options: argparse.Namespace,
    writers: list[str],
    result: Beside,
) -> None:
    """A store that only one process may open gets two threads of one process, and both cores."""
    cores, apart = sorted(os.sched_getaffinity(0)), entrant.kind.shared_by_processes
    pinned, dim = apart and not options.unpinned, stream.data.dim
    seconds = options.seconds if entrant.kind is Streamlsf else options.seconds / 2
    with ExitStack() as stack:
        reader = stack.enter_context(entrant.worker(cores[:1] if pinned else None))
        writer = stack.enter_context(entrant.worker(cores[-1:] if pinned else None)) if apart else reader
        reader.call(_open, entrant, folder, dim, apart)
        result.recalls.update(reader.call(_tune, asked))
        faults = reader.call(_major_faults)
        if not result.idle:
            result.idle.update(reader.call(_read, seconds / 2))
        if apart:
            writer.call(_open, entrant, folder, dim, False)
        start = stream.rows
        while writers:
            rate, size = WRITERS[name := writers.pop(0)]
            stop = start + max(int(rate * seconds), size)
            writer.call(_prepare, stream, start, stop, size)
            try:
                result.busy[name], result.commits[name] = _beside(reader, writer, rate, seconds)
            except TimeoutError:
                command.progress(f"{entrant.title} hangs beside {name}")
                for worker in {reader, writer}:
                    os.kill(worker.pid, signal.SIGKILL)
                return
            start = stop
        result.disk_waits.append(reader.call(_major_faults) - faults)
        for worker in {reader, writer}:
            worker.call(_close)


def _percentiles(seconds: list[float]) -> np.ndarray:
    return np.percentile(seconds, [50, 99])


def _cell(seconds: list[float]) -> str:
    return " / ".join(f"{value * 1e3:,.2f}" for value in _percentiles(seconds))


def report(results: dict[Entrant, Beside]) -> list[list[str]]:
    """Prints the table, and returns the verdicts on the first entrant."""
    each, rows, verdicts = results.values(), [], []
    own = next(iter(each))
    for condition in CONDITIONS:
        rows.append([f"search, {condition}, idle", *(_cell(result.idle[condition]) for result in each)])
        for writer in WRITERS:
            label = f"search, {condition}, beside {writer}"
            rows.append(
                [label, *(_cell(r.busy[writer][condition]) if writer in r.busy else "hung" for r in each)]
            )
            median, tail = _percentiles(own.busy[writer][condition]) / _percentiles(own.idle[condition])
            verdicts.append([f"{label}: p50 against idle", *command.at_most(median, 1.3)])
            verdicts.append([f"{label}: p99 against idle", *command.at_most(tail, 2)])
        rows.append([f"recall, {condition}, idle", *(f"{result.recalls[condition]:.3f}" for result in each)])
    for writer in WRITERS:
        commits = [result.commits.get(writer) for result in each]
        rows.append([f"a commit of {writer}", *(_cell(c.seconds) if c else "hung" for c in commits)])
        rows.append(["its longest, ms", *(f"{max(c.seconds) * 1e3:,.0f}" if c else "" for c in commits)])
        rows.append(["rows/s achieved", *(f"{c.rows_per_second:,.0f}" if c else "" for c in commits)])
        median, tail = _percentiles(own.commits[writer].seconds)
        verdicts.append([f"a commit of {writer}: p99 against p50", *command.at_most(tail / median, 3)])
    rows.append(["pages that the reader waited for", *(f"{sum(result.disk_waits):,}" for result in each)])
    print(common.table(["ms, p50 / p99", *(entrant.title for entrant in results)], rows))
    return verdicts
