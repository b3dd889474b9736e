"""The recall delivered for each target, k, kind of filter and set. Nothing here is timed."""

from __future__ import annotations

import argparse

import streamlsf
from tools import common
from tools.bench import command, ours


def delivered(index: streamlsf.Index, data: common.Dataset, k: int, target: float, many: bool) -> float:
    if many:
        answers = index.search_many(data.queries, k, recall=target)
        return common.recall([hits.ids for hits in answers], data.truth, k)
    return ours.measure(index, data.queries, data.truth, k, recall=target).recall


def report(data: common.Dataset, options: argparse.Namespace) -> list[list[str]]:
    rows, targets = [], []
    for filters in options.filters if data.metric == "cosine" else ["fitted"]:
        path = ours.cached(options.cache, data, filters, rebuild=options.rebuild).path
        shortfalls = []
        with streamlsf.open(path, readonly=True) as index:
            for k in options.k:
                got = {target: delivered(index, data, k, target, options.many) for target in options.targets}
                rows.append([filters, k, *(f"{recall:.3f}" for recall in got.values())])
                shortfalls += [target - recall for target, recall in got.items()]
        what = f"{data.name}, {filters}: worst shortfall"
        targets.append([what, *command.at_most(round(max(shortfalls), 9), 0.01, "", 3)])
    print(f"{data}.\n")
    print(common.table(["filters", "k", *(f"asked {target}" for target in options.targets)], rows))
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
