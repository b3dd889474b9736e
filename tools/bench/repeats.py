"""The recall delivered where items have exact or near copies, beside what `evaluate()` reports.

The queries are the set's own, so none is a copy of an item. Last comes an index of identical vectors.
"""

from __future__ import annotations

import argparse
import tempfile
from functools import partial

import numpy as np

import streamlsf
from tools import common
from tools.bench import command

# The copies of each vector, and the length of their noise against its own.
REPEATS = (("20", 0.0), ("20", 0.05), ("5", 0.3), ("200", 0.02), ("uneven", 0.0), ("uneven", 0.1))
TARGETS = (0.8, 0.95, 0.99)
_WORST_SHORTFALL, _WORST_DISAGREEMENT = 0.01, 0.03


def repeated(base: np.ndarray, count: int, copies: str, noise: float, rng: np.random.Generator) -> np.ndarray:
    """Uneven numbers follow Zipf's law, so that one vector makes up a tenth of all."""
    if copies == "uneven":
        shares = 1 / np.arange(1, count // 2)
        rows = rng.choice(len(shares), count, p=shares / shares.sum())
    else:
        rows = rng.permutation(count) // int(copies)
    vectors = np.array(base[np.sort(rng.choice(len(base), rows.max() + 1, replace=False))], np.float32)
    vectors = rng.permutation(vectors)[rows]
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True) / vectors.shape[1] ** 0.5
    return vectors + np.float32(noise) * lengths * rng.standard_normal(vectors.shape, np.float32)


def delivered(index: streamlsf.Index, queries: np.ndarray, k: int) -> list[float]:
    """By similarity, so that any of several equal items counts."""
    bars = np.array([[hits.similarities[-1]] for hits in index.search_many(queries, k, exact=True)])
    answers = (index.search_many(queries, k, recall=target) for target in TARGETS)
    return [float(np.mean([hits.similarities for hits in each] >= bars)) for each in answers]


def report(name: str, options: argparse.Namespace) -> list[list[str]]:
    source, _, metric = name.partition("-")
    data, rows, shortfalls, disagreements = (
        common.load(options.data, source, None, options.queries),
        [],
        [],
        [],
    )
    for seed, (copies, noise) in enumerate(REPEATS):
        vectors = repeated(data.base, options.rows, copies, noise, np.random.default_rng(seed))
        with (
            tempfile.TemporaryDirectory(dir=options.cache) as folder,
            streamlsf.open(
                folder, data.dim, metric=metric or "cosine", durability="relaxed", threads=1
            ) as index,
        ):
            common.ingest(index, vectors)
            got = np.array([delivered(index, data.queries, k) for k in (1, 10, 100)])
            reported = index.evaluate().recall
        shortfalls.append((TARGETS - got).max())
        disagreements.append(abs(reported - got[1, TARGETS.index(0.95)]))
        rows.append(
            [copies, noise, *(" ".join(f"{x:.3f}" for x in each) for each in got.T), f"{reported:.3f}"]
        )
    print(f"{name}, {options.rows:,} items, for k = 1, 10 and 100.\n")
    print(common.table(["copies", "noise", *(f"asked {target}" for target in TARGETS), "evaluate()"], rows))
    return [
        [f"{name}: worst shortfall", *command.at_most(max(shortfalls), _WORST_SHORTFALL, "", 3)],
        [f"{name}: evaluate() is off by", *command.at_most(max(disagreements), _WORST_DISAGREEMENT, "", 3)],
    ]


def identical(options: argparse.Namespace, dim: int, metric: str) -> list[str]:
    vectors = np.random.default_rng(0).standard_normal((21, dim), np.float32)
    with (
        tempfile.TemporaryDirectory(dir=options.cache) as folder,
        streamlsf.open(folder, dim, metric=metric, durability="relaxed", threads=1) as index,
    ):
        common.ingest(index, np.tile(vectors[0], (options.rows, 1)))
        usual, exact = (
            np.median(common.time_each(partial(index.search, exact=exact), vectors)[1])
            for exact in (False, True)
        )
    what = f"identical vectors of {dim} dimensions, {metric}: a search against an exact scan"
    return [what, *command.at_most(usual / exact, 1)]


def main() -> None:
    sets = ("minilm384", "minilm384-dot", "text256", "glove100-euclidean")
    options = command.start(command.parser(__doc__, sets=sets, rows=40_000))
    targets = [row for name in options.sets for row in report(name, options)]
    targets += [
        identical(options, dim, metric) for dim in (32, 256) for metric in ("cosine", "euclidean", "dot")
    ]
    command.print_targets(targets)


if __name__ == "__main__":
    main()
