"""The recall delivered for each target, k, kind of filter and set, and the share of poor answers.

Nothing here is timed. The entries that a query scans are counted, at the default and at two measured recalls.
"""

from __future__ import annotations

import argparse

import numpy as np

import streamlsf
from tools import common
from tools.bench import command, ours
from tools.bench.curves import Point, time_at

_POOR, _MOST_POOR_PERCENT = 0.7, 0.3
_LEVELS = (0.95, 0.98)


def ask(
    index: streamlsf.Index, data: common.Dataset, k: int, target: float | None, many: bool
) -> tuple[np.ndarray, float]:
    """Each query's recall, and the mean of the entries scanned."""
    if many:
        answers = index.search_many(data.queries, k, recall=target)
    else:
        answers = [index.search(query, k, recall=target) for query in data.queries]
    recalls = [
        common.recall([hits.ids], true[None], k) for hits, true in zip(answers, data.truth, strict=True)
    ]
    return np.array(recalls), float(np.mean([hits.stats.entries for hits in answers]))


def entries_at_levels(index: streamlsf.Index, data: common.Dataset) -> list[str]:
    asked = [ask(index, data, 10, target, many=True) for target in ours.TARGETS[5:]]
    points = [Point(float(recalls.mean()), entries, "") for recalls, entries in asked]
    return [f"{time_at(points, level):,.0f}" for level in _LEVELS]


def report(data: common.Dataset, options: argparse.Namespace) -> list[list[str]]:
    rows, work, targets = [], [], []
    for filters in options.filters if data.metric == "cosine" else ["fitted"]:
        path = ours.cached(options.cache, data, filters, rebuild=options.rebuild).path
        shortfalls = []
        with streamlsf.open(path, readonly=True) as index:
            for k in options.k:
                got = {
                    target: ask(index, data, k, target, options.many)[0].mean() for target in options.targets
                }
                rows.append([filters, k, *(f"{recall:.3f}" for recall in got.values())])
                shortfalls += [target - recall for target, recall in got.items()]
            recalls, entries = ask(index, data, 10, None, options.many)
            work.append([filters, f"{entries:,.0f}", *entries_at_levels(index, data)])
        what, poor = f"{data.name}, {filters}", 100 * np.mean(recalls <= _POOR)
        targets.append([f"{what}: worst shortfall", *command.at_most(round(max(shortfalls), 9), 0.01, "", 3)])
        targets.append(
            [f"{what}: poor answers", *command.at_most(round(poor, 9), _MOST_POOR_PERCENT, "%", 1)]
        )
    print(f"{data}.\n")
    print(common.table(["filters", "k", *(f"asked {target}" for target in options.targets)], rows))
    print(
        common.table(
            ["filters", "entries at the default", *(f"at a measured {each}" for each in _LEVELS)], work
        )
    )
    return targets


def main() -> None:
    flags = command.parser(__doc__, sets=common.SETS + common.METRIC_SETS)
    kinds = ["fitted", "gaussian"]
    flags.add_argument("--filters", nargs="+", choices=kinds, default=kinds)
    flags.add_argument("--targets", nargs="+", type=float, default=[0.8, 0.9, 0.95, 0.99])
    flags.add_argument("-k", nargs="+", type=int, default=[1, 10, 100], help="at most 100")
    flags.add_argument("--many", action="store_true", help="ask through search_many, on all cores")
    ours.add_rebuild(flags)
    options = command.start(flags)
    if max(options.k) > 100:
        flags.error("the sets hold each query's 100 nearest, so k can be at most 100")
    command.print_targets([row for data in command.datasets(options) for row in report(data, options)])


if __name__ == "__main__":
    main()
