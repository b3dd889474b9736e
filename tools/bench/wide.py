"""Generated vectors at 1,536 dimensions beside the same at 256, to show what grows faster than the data."""

from __future__ import annotations

import cProfile
import pstats
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import streamlsf
from tools import common
from tools.bench import cache, command, float16, ours, startup
from tools.bench.contenders import Scan
from tools.bench.generated import Stream


def generate(dim: int, rows: int, queries: int) -> common.Dataset:
    stream = Stream(dim)
    base, asked = np.concatenate([vectors for _, vectors in stream.chunks(0, rows)]), stream.queries(queries)
    return common.Dataset(f"generated{dim}", base, asked, common.nearest(base, asked, 10))


@contextmanager
def profiled(what: str) -> Iterator[None]:
    with cProfile.Profile() as profile:
        yield
    print(f"Profile of {what}:")
    pstats.Stats(profile).strip_dirs().sort_stats("tottime").print_stats(12)


def profile(root: Path, data: common.Dataset) -> None:
    with cache.scratch(root) as folder, streamlsf.open(folder, data.dim, threads=1) as index:
        with profiled(f"ingesting {data.name}"):
            common.ingest(index, data.base)
        with profiled(f"searching {data.name}"):
            ours.measure(index, data.queries, data.truth)


def main() -> None:
    flags = command.parser(__doc__, rows=100_000, queries=500)
    flags.add_argument("--dims", nargs="+", type=int, default=[256, 1536], help="default: %(default)s")
    flags.add_argument("--dtypes", nargs="+", default=["float32", "float16"], help="default: %(default)s")
    flags.add_argument("--profile", action="store_true", help="also profile the last of the dimensions")
    options = command.start(flags)
    rows = []
    for dim in options.dims:
        data = generate(dim, options.rows, options.queries)
        scan = command.micros(Scan(data, 10).turn()[0].seconds)
        for dtype in options.dtypes:
            with cache.scratch(options.cache) as root:
                built = ours.cached(root, data, dtype=dtype)
                figures = float16.figures(built, data)
                first = np.median(startup.first_answers(built.path, data.queries[:3]).sum(axis=1))
            rows.append([dim, *figures, scan, f"{built.commit_seconds.max():.2f}", f"{first * 1e3:.1f}"])
    print(f"{options.rows:,} generated vectors, {options.queries} queries.\n")
    extra = ["NumPy scan, µs", "longest commit, s", "open and first answer, ms"]
    print(common.table(["dim", *float16.HEADER, *extra], rows))
    if options.profile:
        profile(options.cache, data)


if __name__ == "__main__":
    main()
