"""What the commands in tools/ share: data sets, recall, timing and Markdown tables."""

from __future__ import annotations

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from streamlsf import Index

T = TypeVar("T")

SETS = ("glove100", "text256", "minilm384", "headings384", "fashion784", "planted128")
# The same vectors by another metric.
METRIC_SETS = ("fashion784-euclidean", "glove100-euclidean", "glove100-dot")
BATCH = 1000


@dataclass(frozen=True)
class Dataset:
    """`base` is memory-mapped and not normalised; `truth` holds each query's nearest rows, best first."""

    name: str
    base: np.ndarray
    queries: np.ndarray
    truth: np.ndarray
    metric: str = "cosine"

    def prepared(self, vectors: np.ndarray) -> np.ndarray:
        """As the peers get them: of unit length under cosine, and else as they are."""
        return unit(vectors) if self.metric == "cosine" else np.array(vectors, np.float32)

    @property
    def dim(self) -> int:
        return self.base.shape[1]

    def __str__(self) -> str:
        return (
            f"{self.name}: {len(self.base):,} vectors of {self.dim} dimensions, {len(self.queries):,} queries"
        )


def load(folder: Path | str, name: str, rows: int | None = None, queries: int | None = None) -> Dataset:
    """One set of `tools.make_datasets`. With `rows`, evenly spaced ones, which keeps the set's drift.

    A name may end in `-dot` or `-euclidean`.
    """
    source, _, metric = name.partition("-")
    path, metric = Path(folder) / source, metric or "cosine"
    if not (path / "truth.npy").exists():
        raise SystemExit(f"{path} holds no data set: run python -m tools.make_datasets {folder} {source}")
    base = np.load(path / "base.npy", mmap_mode="r")
    asked = np.load(path / "queries.npy")[:queries]
    truth = np.load(path / "truth.npy")[:queries]
    if (rows is not None and rows < len(base)) or metric != "cosine":
        base = spaced(base, rows or len(base))
        truth = nearest(base, asked, truth.shape[1], metric=metric)
    return Dataset(name, base, asked, truth, metric)


def spaced(base: np.ndarray, rows: int) -> np.ndarray:
    return base[np.arange(rows) * len(base) // rows] if rows < len(base) else base


def unit(vectors: np.ndarray) -> np.ndarray:
    vectors = np.asarray(vectors, np.float32)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


class Nearest:
    """The exact k nearest to each query, among the vectors shown to it so far."""

    def __init__(self, queries: np.ndarray, k: int, metric: str = "cosine") -> None:
        self._queries, self._k, self._metric = unit(queries) if metric == "cosine" else queries, k, metric
        self.ids = np.empty((len(queries), 0), np.int64)
        self.similarities = np.empty((len(queries), 0), np.float32)

    def add(self, ids: np.ndarray, vectors: np.ndarray) -> None:
        vectors = unit(vectors) if self._metric == "cosine" else np.asarray(vectors, np.float64)
        scores = self._queries @ vectors.T
        if self._metric == "euclidean":
            scores -= (vectors**2).sum(axis=1) / 2
        ids = np.broadcast_to(ids, scores.shape)
        if scores.shape[1] > self._k:
            top = np.argpartition(scores, -self._k, axis=1)[:, -self._k :]
            ids, scores = np.take_along_axis(ids, top, 1), np.take_along_axis(scores, top, 1)
        ids, scores = np.hstack([self.ids, ids]), np.hstack([self.similarities, scores])
        best = np.argsort(-scores, axis=1, kind="stable")[:, : self._k]
        self.ids, self.similarities = np.take_along_axis(ids, best, 1), np.take_along_axis(scores, best, 1)


def nearest(
    base: np.ndarray, queries: np.ndarray, k: int, rows: np.ndarray | None = None, metric: str = "cosine"
) -> np.ndarray:
    """Row numbers of each query's k nearest in `base` (or among its `rows`), in bounded memory."""
    rows = np.arange(len(base)) if rows is None else rows
    best = Nearest(queries, k, metric)
    for start in range(0, len(rows), 20_000):
        chunk = rows[start : start + 20_000]
        best.add(chunk, base[chunk])
    return best.ids


def recall(found: Iterable[Iterable[int]], truth: np.ndarray, k: int) -> float:
    """The share of each query's true k nearest that is among its first k answers, averaged."""
    shares = [
        len(set(list(ids)[:k]) & set(true[:k].tolist())) / len(true[:k])
        for ids, true in zip(found, truth, strict=True)
    ]
    return float(np.mean(shares))


def time_each(call: Callable[[Any], T], arguments: Iterable[Any]) -> tuple[list[T], np.ndarray]:
    """Call once per argument; return the results and the seconds that each call took."""
    results, seconds = [], []
    for argument in arguments:
        start = time.perf_counter()
        result = call(argument)
        seconds.append(time.perf_counter() - start)
        results.append(result)
    return results, np.array(seconds)


def ingest(
    index: Index,
    vectors: np.ndarray,
    first_id: int = 0,
    batch: int = BATCH,
    metadata: Callable[[int], dict[str, Any]] | None = None,
) -> np.ndarray:
    """Stream `vectors` in under consecutive ids, one commit a batch; return each commit's seconds."""
    seconds = []
    for start in range(0, len(vectors), batch):
        rows = np.array(vectors[start : start + batch])  # read the source before the clock starts
        ids = np.arange(first_id + start, first_id + start + len(rows))
        described = None if metadata is None else [metadata(i) for i in ids.tolist()]
        began = time.perf_counter()
        index.insert(ids, rows, described)
        seconds.append(time.perf_counter() - began)
    return np.array(seconds)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table, with the blank line that ends it."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return (
        f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory / 2**30:.0f} GiB of memory, {platform.system()}, Python {platform.python_version()}"
    )
