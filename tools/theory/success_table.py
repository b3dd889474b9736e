"""Measured success of `near` and copies per item on planted128, beside the theory."""

from __future__ import annotations

import argparse
import dataclasses
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import streamlsf
from streamlsf import Plan, theory
from tools import common

ANGLE = math.pi / 4  # between each query and its planted row
ROUNDING = 1e-3
# η, m, update threshold, query threshold: a symmetric and an asymmetric plan for each η.
SHAPES = [
    (1, 2048, 2.8, 2.8),
    (1, 2048, 3.1, 2.1),
    (2, 256, 2.0, 2.0),
    (2, 256, 2.2, 1.5),
    (3, 64, 1.4, 1.4),
    (3, 64, 1.5, 1.0),
]


def measure(plan: Plan, data: common.Dataset, rows: np.ndarray, vectors: np.ndarray) -> tuple[float, float]:
    """The share of queries whose `near` returns the planted row, and the copies per item."""
    with (
        tempfile.TemporaryDirectory() as folder,
        streamlsf.open(folder, data.dim, plan=plan, durability="relaxed") as index,
    ):
        for start in range(0, len(rows), 10_000):
            index.insert(rows[start : start + 10_000], vectors[start : start + 10_000])
        index.optimize()
        hits = [index.near(query, angle=ANGLE + ROUNDING) for query in data.queries]
        found = [hit is not None and hit.id == row for hit, row in zip(hits, data.truth[:, 0], strict=True)]
        return float(np.mean(found)), index.stats().copies_per_item


def compared(expected: float, samples: np.ndarray, digits: int) -> Iterator[str]:
    # Items and queries of one draw share its filters, so the error comes from the spread between draws.
    mean, error = samples.mean(), samples.std(ddof=1) / math.sqrt(len(samples))
    yield f"{expected:.{digits}f}"
    yield f"{mean:.{digits}f} ± {error:.{digits}f}"
    yield f"{(mean - expected) / error:+.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that tools.make_datasets filled")
    parser.add_argument("--rows", type=int, help="index only the first ROWS rows and the planted ones")
    parser.add_argument("--draws", type=int, default=20, help="filter matrices for each plan (default 20)")
    arguments = parser.parse_args()
    if arguments.draws < 2:
        parser.error("a sampling error takes at least 2 draws")
    data = common.load(arguments.data, "planted128")
    rows = np.union1d(np.arange(len(data.base))[: arguments.rows], data.truth[:, 0])
    vectors = data.base[rows]

    lines = []
    for number, (eta, m, t_update, t_query) in enumerate(SHAPES):
        plan = Plan(m=m, eta=eta, update_threshold=t_update, query_threshold=t_query)
        seeds = range(number * arguments.draws, (number + 1) * arguments.draws)
        success, copies = np.transpose(
            [measure(dataclasses.replace(plan, seed=seed), data, rows, vectors) for seed in seeds]
        )
        lines.append(
            [
                *(eta, m, t_update, t_query),
                *compared(theory.success_probability(plan, ANGLE), success, 3),
                *compared(theory.expected_copies(plan), copies, 2),
            ]
        )
    print(f"planted128: {len(rows):,} rows, {len(data.queries):,} queries, {arguments.draws} draws\n")
    header = [
        "η",
        "m",
        "t update",
        "t query",
        "success: theory",
        "measured",
        "z",
        "copies: theory",
        "measured",
        "z",
    ]
    print(common.table(header, lines))


if __name__ == "__main__":
    main()
