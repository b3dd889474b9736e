"""The indexes that the model learns from: real and generated vectors, of many sizes, scales and plans."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import streamlsf
from tools import common

# The transformer sets are left out, so that their figures show how the model does on data it has not seen.
SOURCES = ("glove100", "text256", "fashion784")
QUERIES = 320
_METRICS = ("cosine", "cosine", "euclidean", "dot")
_LARGEST = {"glove100": 330_000, "text256": 480_000, "fashion784": 57_000}


@dataclass(frozen=True)
class Case:
    name: str
    vectors: np.ndarray
    queries: np.ndarray
    settings: dict[str, Any]

    def build(self, path: Path, rng: np.random.Generator) -> None:
        """The filters have seen only some of the items, as in a stream."""
        fitted = int(len(self.vectors) * rng.uniform(0.6, 1))
        with streamlsf.open(
            path, self.vectors.shape[1], durability="relaxed", threads=1, **self.settings
        ) as index:
            common.ingest(index, self.vectors[:fitted], batch=fitted)
            index.optimize()
            common.ingest(index, self.vectors[fitted:], fitted, batch=20_000)


def make(folder: Path, number: int) -> Case:
    """The first few are large, and have the vectors as they are and the default plan."""
    rng, plain = np.random.default_rng(number), number < 4 * len(SOURCES)
    source = SOURCES[number % 3] if plain or rng.random() < 0.65 else "generated"
    count = int(np.exp(rng.uniform(np.log(6_000), np.log(60_000))))
    if source == "generated":
        name, vectors, queries = _generated(count, rng)
    else:
        count = (
            _LARGEST[source] // (4 if number >= len(SOURCES) else 1)
            if plain
            else min(count, _LARGEST[source])
        )
        name, (vectors, queries) = source, _window(common.load(folder, source), count, rng)
    settings: dict[str, Any] = {"metric": _METRICS[number // 3] if plain else str(rng.choice(_METRICS[1:]))}
    if not plain:
        if rng.random() < 0.4:
            vectors, label = _repeated(vectors, rng)
            name += label
        if settings["metric"] != "cosine":
            vectors, queries, label = _rescaled(vectors, queries, rng)
            name += label
        settings |= _plan(count, settings["metric"], rng)
    queries[-QUERIES // 16 :] = vectors[rng.choice(count, QUERIES // 16)]  # some queries are stored
    described = ", ".join(f"{key} {value}" for key, value in settings.items() if key != "plan")
    name = f"{name}, {count:,} items, {described}{', pairs of filters' * ('plan' in settings)}"
    return Case(name, np.array(vectors, np.float32), np.array(queries, np.float32), settings)


def _window(data: common.Dataset, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows in a run, or from all over. Half of the queries come from among them, and half from anywhere."""
    size = count + QUERIES // 2
    start = rng.integers(len(data.base) - size)
    rows = data.base[start : start + size] if rng.random() < 0.5 else common.spaced(data.base, size)
    inside = rng.choice(size, QUERIES // 2, replace=False)
    outside = rng.choice(len(data.queries), QUERIES // 2, replace=False)
    return np.delete(rows, inside, axis=0), np.concatenate([rows[inside], data.queries[outside]])


def _generated(count: int, rng: np.random.Generator) -> tuple[str, np.ndarray, np.ndarray]:
    """Clusters, from tight to shapeless. A quarter of the queries come from clusters that are not stored."""
    dim, clusters = int(rng.choice([4, 12, 32, 48, 128, 512])), int(rng.choice([10, 50, 300, 2_000]))
    noise = float(rng.choice([0.001, 0.01, 0.1, 0.5, 0.8, 1.2, 4]))
    spectrum = np.arange(1, dim + 1) ** -rng.choice([0, 0, 0.5])
    centres = rng.standard_normal((2 * clusters, dim))
    chosen = rng.integers(clusters, size=count + QUERIES)
    chosen[: QUERIES // 4] += clusters
    vectors = (centres[chosen] + noise * rng.standard_normal((len(chosen), dim), np.float32)) * spectrum
    return f"{clusters} clusters of noise {noise} in {dim} dimensions", vectors[QUERIES:], vectors[:QUERIES]


def _repeated(vectors: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, str]:
    count, dim = vectors.shape
    copies, noise = int(rng.choice([0, 0, 3, 8, 20, 200])), float(rng.choice([0, 0.002, 0.02, 0.1, 0.3, 0.6]))
    shares = 1 / np.arange(1, count // 3)  # Zipf's law
    rows = (
        rng.permutation(count) // copies
        if copies
        else rng.choice(len(shares), count, p=shares / shares.sum())
    )
    repeated = vectors[rng.permutation(count)[rows]]
    lengths = np.linalg.norm(repeated, axis=1, keepdims=True)
    repeated = repeated + noise * lengths * rng.standard_normal(repeated.shape, np.float32) / dim**0.5
    return repeated, f", {copies or 'uneven'} copies of noise {noise}"


def _rescaled(
    vectors: np.ndarray, queries: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, str]:
    kind = rng.choice(
        ["as they are", "of unit length", "of any length", "off centre"], p=[0.4, 0.3, 0.2, 0.1]
    )
    if kind == "of unit length":
        vectors, queries = common.unit(vectors), common.unit(queries)
    elif kind == "of any length":
        most = rng.choice([3, 10, 100])
        vectors, queries = (each * most ** rng.random((len(each), 1)) for each in (vectors, queries))
    elif kind == "off centre":
        offset = 30 * np.abs(vectors).mean()
        vectors, queries = vectors + offset, queries + offset
    # A few queries are far longer or shorter than the items.
    return (
        vectors,
        queries * np.where(rng.random((QUERIES, 1)) < 0.1, 10 ** rng.uniform(-2, 2, (QUERIES, 1)), 1),
        f", {kind}",
    )


def _plan(count: int, metric: str, rng: np.random.Generator) -> dict[str, Any]:
    if metric == "cosine" and rng.random() < 0.12:
        plan = streamlsf.Plan(
            m=int(2 * count**0.5),
            eta=2,
            update_threshold=0,
            query_threshold=0,
            filters="fitted",
            min_passes=4,
            max_passes=4,
        )
        return {"plan": plan}
    return {"copies": int(rng.choice([1, 2, 3, 4, 6], p=[0.08, 0.1, 0.62, 0.12, 0.08]))}
