"""The top of the recall scale: targets from 0.99 up, and `exact=True` against a NumPy scan in memory."""

from __future__ import annotations

import argparse
from collections.abc import Callable

import numpy as np

import streamlsf
from tools import common
from tools.bench import command, ours
from tools.bench.contenders import Scan

_K, _BATCH = 10, 256
_TARGETS = (0.99, 0.995, 0.998, 0.999, 0.9995, 0.9999)


def best_seconds(call: Callable[[], object], rounds: int) -> float:
    return float(common.time_each(lambda _: call(), range(rounds))[1].min())


def report(index: streamlsf.Index, data: common.Dataset, options: argparse.Namespace) -> list[list[str]]:
    points = {target: ours.best_of(2, index, data.queries, data.truth, recall=target) for target in _TARGETS}
    print(f"{data}\n")
    print(
        common.table(
            ["recall asked", "delivered", "µs"],
            [[t, f"{p.recall:.4f}", command.micros(p.seconds)] for t, p in points.items()],
        )
    )

    vectors, batch, scan = common.unit(data.base), common.unit(data.queries[:_BATCH]), Scan(data, _K)

    def numpy_batch() -> None:
        for part in np.array_split(batch, 4):
            np.argpartition(part @ vectors.T, -_K, axis=1)

    first = ours.measure(index, data.queries[:1], data.truth[:1], exact=True).seconds
    one = ours.best_of(options.rounds, index, data.queries[:20], data.truth[:20], exact=True).seconds
    numpy_one = min(scan.turn()[0].seconds for _ in range(options.rounds))
    many = [best_seconds(lambda: index.search_many(batch, exact=True, threads=n), 2) / _BATCH for n in (1, 2)]  # noqa: B023
    numpy_many = best_seconds(numpy_batch, 2) / _BATCH
    rows = [
        ["the first query after opening", first, None],
        ["one query at a time", one, numpy_one],
        [f"{_BATCH} queries, one thread", many[0], numpy_many],
        [f"{_BATCH} queries, two threads", many[1], None],
    ]
    cells = [
        [name, *("" if each is None else f"{each * 1e3:,.2f}" for each in times)] for name, *times in rows
    ]
    print(common.table(["exact search, ms a query", "streamlsf", "NumPy"], cells))
    return [
        [
            f"{data.name}: time at 0.999 against 0.99",
            *command.at_most(points[0.999].seconds / points[0.99].seconds, 6),
        ],
        [f"{data.name}: one exact query against NumPy", *command.at_most(one / numpy_one, 1)],
        [f"{data.name}: many exact queries against NumPy", *command.at_most(many[0] / numpy_many, 1)],
    ]


def main() -> None:
    flags = command.parser(__doc__, sets=["glove100", "text256"])
    flags.add_argument("--rounds", type=int, default=3, help="default: %(default)s")
    ours.add_rebuild(flags)
    options, targets = command.start(flags), []
    for data in command.datasets(options):
        with streamlsf.open(
            ours.cached(options.cache, data, rebuild=options.rebuild).path, readonly=True
        ) as index:
            targets += report(index, data, options)
    command.print_targets(targets)


if __name__ == "__main__":
    main()
