"""The trade-off between writing and searching: each value of `copies`, and pairs of filters (η = 2).

A near-duplicate search asks for everything within a cosine of 0.9, at the recall that `insert_new` uses.
"""

from __future__ import annotations

import argparse
from typing import Any

import streamlsf
from tools import common
from tools.bench import cache, command, ours
from tools.bench.curves import REPORTED, time_at

_ASKED = (0.88, 0.95, 0.975, 0.99)


def settings_for(rows: int) -> dict[str, dict[str, Any]]:
    settings: dict[str, dict[str, Any]] = {
        f"copies={copies}": {"copies": copies} for copies in (1, 2, 3, 4, 8)
    }
    m = int(rows**0.5)
    pairs = streamlsf.Plan(
        m=m, eta=2, update_threshold=0, query_threshold=3, filters="fitted", min_passes=3, max_passes=3
    )
    settings[f"η = 2, m = {m:,}, 3 copies"] = {"plan": pairs}
    return settings


def measure(data: common.Dataset, options: argparse.Namespace, setting: dict[str, Any]) -> list[str]:
    with (
        cache.scratch(options.cache) as folder,
        streamlsf.open(folder, data.dim, threads=1, **setting) as index,
    ):
        rate, size = (
            len(data.base) / common.ingest(index, data.base).sum(),
            cache.size_of(folder) / data.base.nbytes,
        )
        index.optimize()
        cells = [f"{rate:,.0f}", f"{size:.2f}×"]
        points = [ours.best_of(2, index, data.queries, data.truth, recall=asked) for asked in _ASKED]
        cells += [command.micros(time_at(points, level)) for level in REPORTED]
        ranges = common.time_each(
            lambda query: index.within(query, min_similarity=0.9, recall=0.999), data.queries
        )
        return [*cells, command.micros(ranges[1].mean())]


def main() -> None:
    options = command.start(command.parser(__doc__, sets=["text256"], rows=150_000, queries=300))
    for data in command.datasets(options):
        rows = []
        for name, setting in settings_for(len(data.base)).items():
            rows.append([name, *measure(data, options, setting)])
            command.progress(str(rows[-1]))
        print(f"{data}. Searches follow `optimize()`, so that no log blurs the comparison.\n")
        times = [f"µs at {level}" for level in REPORTED]
        print(common.table(["setting", "rows/s", "size against raw", *times, "µs for near-duplicates"], rows))


if __name__ == "__main__":
    main()
