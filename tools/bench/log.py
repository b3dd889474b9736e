"""Time per query with the log at its fullest, against the same index just merged."""

from __future__ import annotations

import argparse

import streamlsf
from tools import common
from tools.bench import cache, command, ours

_HEAD_START = 0.85  # leaves enough rows to fill the log once more


def fill_log(index: streamlsf.Index, data: common.Dataset) -> tuple[streamlsf.Snapshot, streamlsf.Stats]:
    """Stream rows in until the log shrinks, and return the state just before it did."""
    head = int(len(data.base) * _HEAD_START)
    common.ingest(index, data.base[:head])
    index.optimize()
    fullest, stats = index.snapshot(), index.stats()
    for start in range(head, len(data.base), common.BATCH):
        common.ingest(index, data.base[start : start + common.BATCH], start)
        now = index.stats()
        if now.pending_entries < stats.pending_entries:
            return fullest, stats
        fullest.close()
        fullest, stats = index.snapshot(), now
    print(f"{data.name} ran out of rows before a merge: the log can get fuller than this.\n")
    return fullest, stats


def finish_fold(index: streamlsf.Index, data: common.Dataset) -> None:
    """By tiny commits: `optimize()` might also fit new filters, which would be taken for the merge's gain."""
    while index.stats().upkeep == "folding":
        index.upsert([0], data.base[:1])
    if index.stats().pending_entries > index.stats().entries / 100:
        index.optimize()  # the rows ran out before a merge


def report(data: common.Dataset, options: argparse.Namespace) -> list[str]:
    filters = ours.usual_filters(data)
    with (
        cache.scratch(options.cache) as folder,
        streamlsf.open(folder, data.dim, filters=filters, threads=1) as index,
    ):
        full, full_stats = fill_log(index, data)
        finish_fold(index, data)
        with full, index.snapshot() as merged:
            states = {"fullest": (full, full_stats), "just folded": (merged, index.stats())}
            k = ours.usual_k(data)
            truths = {
                name: common.nearest(data.base[: stats.items], data.queries, k)
                for name, (_, stats) in states.items()
            }
            passes = {name: [] for name in states}
            for _ in range(options.rounds):
                for name, (snapshot, _) in states.items():
                    passes[name].append(ours.measure(snapshot, data.queries, truths[name], k))
    best = {name: ours.fastest(points) for name, points in passes.items()}
    rows = [
        [
            name,
            f"{stats.items:,}",
            stats.generation,
            f"{stats.plan.m:,}",
            f"{stats.pending_entries:,} ({stats.pending_entries / stats.entries:.1%})",
            f"{best[name].recall:.3f}",
            command.micros(best[name].seconds),
        ]
        for name, (_, stats) in states.items()
    ]
    print(f"{data}, default recall target, best of {options.rounds} rounds.\n")
    header = ["log", "items", "generation", "m", "pending entries", "recall", "µs per query"]
    print(common.table(header, rows))
    ratio = best["fullest"].seconds / best["just folded"].seconds
    return [f"{data.name}: fullest against just folded", *command.at_most(ratio, 1.5)]


def main() -> None:
    flags = command.parser(__doc__, sets=["text256"])
    flags.add_argument("--rounds", type=int, default=5, help="turns each (default: %(default)s)")
    options = command.start(flags)
    command.print_targets([report(data, options) for data in command.datasets(options)])


if __name__ == "__main__":
    main()
