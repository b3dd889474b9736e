"""`insert_new` against `upsert`: its rate, and the share of duplicates that it catches.

Real duplicates are the held-back rows that an exact search finds one for. Those on the boundary are stored
vectors, moved just short of the limit: in a random direction, or towards one of their nearest neighbours.
"""

from __future__ import annotations

import argparse
import shutil
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

import streamlsf
from tools import common
from tools.bench import cache, command

_LIMITS = (0.9, 0.95, 0.99)


def moved(vectors: np.ndarray, towards: np.ndarray, cosine: float) -> np.ndarray:
    aside = common.unit(towards - vectors * (towards * vectors).sum(axis=1, keepdims=True) + 1e-9)
    return cosine * vectors + (1 - cosine**2) ** 0.5 * aside


def stream(path: Path, rows: np.ndarray, limit: float | None) -> float:
    """Rows a second, with all upkeep."""
    with streamlsf.open(path, threads=1) as index:
        first, start = len(index), time.perf_counter()
        for at in range(0, len(rows), common.BATCH):
            batch = rows[at : at + common.BATCH]
            ids = np.arange(len(batch)) + first + at
            index.upsert(ids, batch) if limit is None else index.insert_new(ids, batch, min_similarity=limit)
        return len(rows) / (time.perf_counter() - start)


def caught(index: streamlsf.Index, duplicates: np.ndarray, limit: float) -> float:
    """In small batches that are undone, so that a row is caught by a stored item and not by another row."""
    found = 0
    for batch in np.array_split(duplicates, len(duplicates) // 50 + 1):
        with suppress(InterruptedError), index.transaction() as tx:
            originals = tx.insert_new(-1 - np.arange(len(batch)), batch, min_similarity=limit)
            found += sum(original is not None and original >= 0 for original in originals)
            raise InterruptedError
    return found / len(duplicates)


def report(data: common.Dataset, options: argparse.Namespace) -> list[list[str]]:
    rng = np.random.default_rng(0)
    order = rng.permutation(len(data.base))
    held_back, stored = common.unit(data.base[order[: options.new]]), order[options.new :]
    rows, targets = [], []
    with cache.scratch(options.cache) as scratch:
        with streamlsf.open(scratch / "full", data.dim) as index:
            for part in np.array_split(stored, len(stored) // 50_000 + 1):
                common.ingest(index, data.base[part], len(index))
            chosen = common.unit(data.base[rng.choice(stored, options.queries, replace=False)])
            near = [hits.ids[rng.integers(1, 10)] for hits in index.search_many(chosen)]
            directions = rng.standard_normal(chosen.shape, np.float32), common.unit(data.base[stored[near]])
            best = np.array(
                [
                    hits.similarities[0]
                    for hits in index.search_many(held_back[: options.queries], 1, exact=True)
                ]
            )
            shares = {
                limit: [caught(index, held_back[np.flatnonzero(best >= limit)], limit)]
                + [caught(index, moved(chosen, towards, limit + 1e-5), limit) for towards in directions]
                for limit in _LIMITS
            }
        rates = {}
        for limit in (None, *_LIMITS):
            rates[limit] = stream(shutil.copytree(scratch / "full", scratch / "copy"), held_back, limit)
            shutil.rmtree(scratch / "copy")
    for limit in _LIMITS:
        real = f"{shares[limit][0]:.4f} of {np.count_nonzero(best >= limit):,}"
        rows.append([limit, f"{rates[limit]:,.0f}", real, *(f"{share:.4f}" for share in shares[limit][1:])])
        targets.append(
            [
                f"{data.name} at {limit}: rate against upsert",
                *command.at_least(rates[limit] / rates[None], 0.33),
            ]
        )
        targets.append(
            [
                f"{data.name} at {limit}: least share caught",
                *command.at_least(min(shares[limit]), 0.999, "", 4),
            ]
        )
    print(
        f"{data.name}: {len(held_back):,} rows into {len(stored):,}. `upsert`: {rates[None]:,.0f} rows/s.\n"
    )
    header = [
        "min_similarity",
        "rows/s",
        "real duplicates caught",
        "boundary, at random",
        "boundary, towards a neighbour",
    ]
    print(common.table(header, rows))
    return targets


def main() -> None:
    flags = command.parser(__doc__, sets=["text256"], queries=10_000)
    flags.add_argument("--new", type=int, default=60_000, help="rows held back (default: %(default)s)")
    options = command.start(flags)
    command.print_targets([row for data in command.datasets(options) for row in report(data, options)])


if __name__ == "__main__":
    main()
