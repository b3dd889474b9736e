"""streamlsf as the benchmarks use it: filled by streaming batches, and asked through `search`."""

from __future__ import annotations

import argparse
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import streamlsf
from tools import common
from tools.bench import cache
from tools.bench.curves import TARGET, Point

# A target is usually over-delivered, so reaching down to a measured 0.95 can take a very low one.
TARGETS = (0.05, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.92, 0.935, 0.95, 0.97, 0.98, 0.985, 0.99, 0.995)


@dataclass(frozen=True)
class Built:
    path: Path
    commit_seconds: np.ndarray


def add_rebuild(flags: argparse.ArgumentParser) -> None:
    flags.add_argument("--rebuild", action="store_true", help="build streamlsf's cached indexes afresh")


def usual_filters(data: common.Dataset) -> str:
    """Uniform points have no structure to fit filters to."""
    return "gaussian" if data.name == "planted128" else "fitted"


def usual_k(data: common.Dataset) -> int:
    """Beyond its one planted neighbour, a query's nearest points are noise."""
    return 1 if data.name == "planted128" else 10


def cached(
    root: Path,
    data: common.Dataset,
    filters: str = "fitted",
    *,
    dtype: str = "float32",
    rebuild: bool = False,
) -> Built:
    """The set, streamed in durable batches on one thread, with no `optimize()`."""
    name = f"streamlsf-{filters}-{dtype}"
    path = cache.folder_of(root, data) / name

    def build(folder: Path) -> dict[str, Any]:
        with streamlsf.open(
            folder, data.dim, metric=data.metric, filters=filters, dtype=dtype, threads=1
        ) as index:
            return {"commit_seconds": common.ingest(index, data.base).tolist()}

    return Built(path, np.array(cache.built(path, build, rebuild)["commit_seconds"]))


def optimized(root: Path, data: common.Dataset, filters: str = "fitted", *, rebuild: bool = False) -> Path:
    """A copy of the streamed index after `optimize()`, which the manual advises after a bulk load."""
    streamed = cached(root, data, filters).path
    path = streamed.with_name(f"{streamed.name}-optimized")

    def build(folder: Path) -> dict[str, Any]:
        with streamlsf.open(shutil.copytree(streamed, folder, dirs_exist_ok=True)) as index:
            index.optimize()
        return {}

    cache.built(path, build, rebuild)
    return path


def measure(
    index: streamlsf.Index, queries: np.ndarray, truth: np.ndarray, k: int = 10, **options: Any
) -> Point:
    """Recall and mean time of one pass over the queries, one at a time."""
    found, seconds = common.time_each(lambda query: index.search(query, k, **options).ids, queries)
    setting = ", ".join(f"{name}={value}" for name, value in options.items())
    return Point(common.recall(found, truth, k), float(seconds.mean()), setting)


def fastest(points: Sequence[Point]) -> Point:
    return min(points, key=lambda point: point.seconds)


def best_of(
    rounds: int, index: streamlsf.Index, queries: np.ndarray, truth: np.ndarray, k: int = 10, **options: Any
) -> Point:
    return fastest([measure(index, queries, truth, k, **options) for _ in range(rounds)])


def around_target(
    index: streamlsf.Index, queries: np.ndarray, truth: np.ndarray, k: int = 10, level: float = TARGET
) -> list[float]:
    """The two neighbouring values of `recall=` whose measured recall encloses the level."""
    low, high = -1, len(TARGETS) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if measure(index, queries, truth, k, recall=TARGETS[middle]).recall >= level:
            high = middle
        else:
            low = middle
    return list(TARGETS[max(low, 0) : high + 1])


def sweep_around_target(index: streamlsf.Index, queries: np.ndarray, truth: np.ndarray) -> list[Point]:
    return [best_of(3, index, queries, truth, recall=asked) for asked in around_target(index, queries, truth)]


def describe_plan(index: streamlsf.Index) -> str:
    stats = index.stats()
    return f"{stats.plan.filters}, m={stats.plan.m:,}, η={stats.plan.eta}, {stats.copies_per_item:.1f} copies"
