"""Filtered search at the default recall target: time against the unfiltered search, and recall."""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

import numpy as np

import streamlsf
from tools import common
from tools.bench import command, ours
from tools.bench.curves import TARGET

_K = 10
_LOTS = 10_000


class Filter(NamedTuple):
    name: str
    where: dict[str, Any]
    matches: np.ndarray  # row numbers
    far: bool = False


def lot_of(row: Any) -> Any:
    """Spreads the rows evenly over the lots, whatever their vectors."""
    return row * 7919 % _LOTS


def describe_row(row: int) -> dict[str, Any]:
    lot = lot_of(row)
    return {"row": row, "lang": "en" if lot < _LOTS // 2 else "de", "shop": lot % 100, "lot": lot}


def filters_over(count: int) -> list[Filter]:
    rows = np.arange(count)
    lots, tail = lot_of(rows), count * 4 // 5
    return [
        Filter("50%", {"lang": "en"}, rows[lots < _LOTS // 2]),
        Filter("1%", {"shop": 7}, rows[lots % 100 == 7]),
        Filter("0.01%", {"lot": 0}, rows[lots == 0]),
        Filter("last 20%, far from the queries", {"row": {"$gte": tail}}, rows[tail:], far=True),
    ]


def report(index: streamlsf.Index, data: common.Dataset, options: argparse.Namespace) -> list[list[str]]:
    rows, targets = [], []
    for name, where, matches, far in filters_over(len(data.base)):
        asked = np.arange(len(data.queries))
        if far:  # only the queries that have no match among their nearest
            asked = asked[~np.isin(data.truth[:, :_K], matches).any(axis=1)]
        queries = data.queries[asked]
        truth = common.nearest(data.base, queries, _K, matches)
        first = ours.measure(index, queries[:1], truth[:1], where=where)
        plain, narrowed = [], []
        for _ in range(options.rounds):
            plain.append(ours.measure(index, queries, data.truth[asked]))
            narrowed.append(ours.measure(index, queries, truth, where=where))
        best = ours.fastest(narrowed)
        ratio = best.seconds / ours.fastest(plain).seconds
        times = [command.micros(first.seconds), command.micros(best.seconds), f"{ratio:.2f}×"]
        rows.append([name, f"{len(matches):,}", len(queries), f"{best.recall:.3f}", *times])
        targets.append([f"{data.name}, {name}: recall", *command.at_least(best.recall, TARGET - 0.01, "", 3)])
        if not far:
            targets.append([f"{data.name}, {name}: time against unfiltered", *command.at_most(ratio, 5)])
    print(f"{data}, best of {options.rounds} rounds.\n")
    header = ["filter", "matches", "queries", "recall", "first use, µs", "repeated, µs", "against unfiltered"]
    print(common.table(header, rows))
    return targets


def main() -> None:
    flags = command.parser(__doc__, sets=["text256"])
    flags.add_argument("--rounds", type=int, default=3, help="turns each (default: %(default)s)")
    ours.add_rebuild(flags)
    options = command.start(flags)
    targets = []
    for data in command.datasets(options):
        built = ours.cached(options.cache, data, metadata=describe_row, rebuild=options.rebuild)
        print(f"With four metadata fields: {len(data.base) / built.commit_seconds.sum():,.0f} rows/s.")
        with streamlsf.open(built.path, readonly=True) as index:
            targets += report(index, data, options)
    command.print_targets(targets)


if __name__ == "__main__":
    main()
