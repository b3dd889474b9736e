"""Durable writes of one row: alone, fifty in a transaction, and from sixteen threads."""

from __future__ import annotations

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import streamlsf
from tools import common
from tools.bench import cache, command, processes
from tools.bench.application.workload import Batch
from tools.bench.motion.entrants import Entrant, Loaded
from tools.bench.motion.stream import Stream

_CALLS, _THREADS, _ROUNDS = 50, 16, 5
_ROWS_PER_COMMIT = 15  # with a commit for so many stored rows, the log is merged about once


class Costs(NamedTuple):
    """Seconds, but for the bytes."""

    cpu: float
    bytes_written: float
    calls_in_a_transaction: float
    one_call: float
    commit_of_one_thread: float
    commit_of_many_threads: float


def _in_a_transaction(index: streamlsf.Index, batches: list[Batch]) -> float:
    start = time.perf_counter()
    with index.transaction() as tx:
        for batch in batches:
            tx.upsert(*batch)
    return time.perf_counter() - start


def _in_threads(index: streamlsf.Index, batches: list[Batch], threads: int) -> float:
    def write(first: int) -> None:
        for batch in batches[first::threads]:
            index.upsert(*batch)

    start = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(write, range(threads)))
    return (time.perf_counter() - start) / len(batches)


def _run(entrant: Entrant, folder: Path, stream: Stream, commits: int) -> Costs:
    store, written = entrant.open(folder, stream.data.dim), stream.rows
    index = store.index

    def next_rows(count: int, size: int = 1) -> list[Batch]:
        nonlocal written
        written += count
        return stream.batches(written - count, written, size)

    _in_threads(index, next_rows(10), 1)
    batches, cpu, before = next_rows(commits), time.process_time(), processes.bytes_written()
    _in_threads(index, batches, 1)
    cpu, size = time.process_time() - cpu, processes.bytes_written() - before
    transactions = [
        [_in_a_transaction(index, next_rows(_CALLS)), _in_threads(index, next_rows(_CALLS, _CALLS), 1)]
        for _ in range(4 * _ROUNDS)
    ]
    share = max(commits // 32, _THREADS)
    threads = [
        [_in_threads(index, next_rows(share), count) for count in (1, _THREADS)] for _ in range(_ROUNDS)
    ]
    store.close()
    return Costs(cpu / commits, size / commits, *np.median(transactions, axis=0), *np.median(threads, axis=0))


def measure(entrant: Entrant, loaded: Loaded, stream: Stream, options: argparse.Namespace) -> Costs:
    with cache.copy_in_memory(loaded.folder, options.cache) as folder, entrant.worker() as worker:
        return worker.call(_run, entrant, folder, stream, options.commits or stream.rows // _ROWS_PER_COMMIT)


def report(results: dict[Entrant, Costs]) -> list[list[str]]:
    """Prints the table, and returns the verdicts on the first entrant. The second, if any, is a release."""
    each = list(results.values())
    rows = [
        ["a one-row commit with its upkeep: ms of CPU", *(f"{costs.cpu * 1e3:.2f}" for costs in each)],
        ["and KB written", *(f"{costs.bytes_written / 1e3:.1f}" for costs in each)],
        [
            f"{_CALLS} calls in a transaction, ms",
            *(f"{costs.calls_in_a_transaction * 1e3:.2f}" for costs in each),
        ],
        ["the same rows in one call, ms", *(f"{costs.one_call * 1e3:.2f}" for costs in each)],
        ["commits/s of one thread", *(f"{1 / costs.commit_of_one_thread:,.0f}" for costs in each)],
        [f"commits/s of {_THREADS} threads", *(f"{1 / costs.commit_of_many_threads:,.0f}" for costs in each)],
    ]
    print(common.table(["small writes", *(entrant.title for entrant in results)], rows))
    own = each[0]
    return [
        ["a one-row commit: written", *command.at_most(own.bytes_written / 1e3, 40, " KB", 1)],
        *(
            ["a one-row commit: CPU against the release", *command.at_most(own.cpu / old.cpu, 0.5)]
            for old in each[1:]
        ),
        [f"{_CALLS} calls against one", *command.at_most(own.calls_in_a_transaction / own.one_call, 2)],
        [
            f"{_THREADS} threads against one",
            *command.at_least(own.commit_of_one_thread / own.commit_of_many_threads, 3),
        ],
    ]
