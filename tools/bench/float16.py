"""What storing the vectors as float16 saves and costs. The truth is that of the float32 vectors."""

from __future__ import annotations

import streamlsf
from tools import common
from tools.bench import cache, command, ours
from tools.bench.curves import time_at

HEADER = ["dtype", "rows/s", "MB (of raw float32)", "µs at recall 0.95", "recall when asked 0.995"]


def figures(built: ours.Built, data: common.Dataset) -> list[str]:
    with streamlsf.open(built.path, readonly=True) as index:
        seconds = time_at(ours.sweep_around_target(index, data.queries, data.truth))
        high = ours.measure(index, data.queries, data.truth, recall=0.995)
        size = cache.size_of(built.path)
        return [
            str(index.dtype),
            f"{len(data.base) / built.commit_seconds.sum():,.0f}",
            f"{command.megabytes(size)} ({size / data.base.nbytes:.2f}×)",
            command.micros(seconds),
            f"{high.recall:.4f}",
        ]


def main() -> None:
    flags = command.parser(__doc__, sets=["text256"])
    ours.add_rebuild(flags)
    options = command.start(flags)
    for data in command.datasets(options):
        rows = [
            figures(ours.cached(options.cache, data, dtype=dtype, rebuild=options.rebuild), data)
            for dtype in ("float32", "float16")
        ]
        print(f"{data}.\n")
        print(common.table(HEADER, rows))


if __name__ == "__main__":
    main()
