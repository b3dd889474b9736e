"""`insert_new` against `upsert`: its rate, and the share of duplicates that it catches.

Real duplicates are the held-back rows that an exact search finds one for. Those on the boundary are stored
vectors, moved just short of the limit: in a random direction, or towards one of their nearest neighbours.
"""

from __future__ import annotations

import argparse
import time
from contextlib import suppress

import numpy as np

import streamlsf
from tools import common
from tools.bench import cache, command

_LIMITS = (0.9, 0.99)


def moved(vectors: np.ndarray, towards: np.ndarray, cosine: float) -> np.ndarray:
    aside = common.unit(towards - vectors * (towards * vectors).sum(axis=1, keepdims=True) + 1e-9)
    return cosine * vectors + (1 - cosine**2) ** 0.5 * aside


def stream(index: streamlsf.Index, data: common.Dataset, order: np.ndarray, limit: float | None) -> float:
    """Rows a second, from empty and with all upkeep."""
    seconds = 0.0
    for at in range(0, len(order), common.BATCH):
        batch = data.base[order[at : at + common.BATCH]]
        ids, start = np.arange(at, at + len(batch)), time.perf_counter()
        index.upsert(ids, batch) if limit is None else index.insert_new(ids, batch, min_similarity=limit)
        seconds += time.perf_counter() - start
    return len(order) / seconds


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
    held_back, stored = common.unit(data.base[order[: options.queries]]), order[options.queries :]
    rows, targets = [], []
    with cache.scratch(options.cache) as scratch, streamlsf.open(scratch, data.dim, threads=1) as index:
        rates = {None: stream(index, data, stored, None)}
        chosen = common.unit(data.base[rng.choice(stored, options.queries, replace=False)])
        near = [hits.ids[rng.integers(1, 10)] for hits in index.search_many(chosen)]
        directions = rng.standard_normal(chosen.shape, np.float32), common.unit(data.base[stored[near]])
        best = np.array([hits.similarities[0] for hits in index.search_many(held_back, 1, exact=True)])
        shares = {
            limit: [caught(index, held_back[np.flatnonzero(best >= limit)], limit)]
            + [caught(index, moved(chosen, towards, limit + 1e-5), limit) for towards in directions]
            for limit in _LIMITS
        }
    for limit in _LIMITS:
        with cache.scratch(options.cache) as scratch, streamlsf.open(scratch, data.dim, threads=1) as index:
            rates[limit] = stream(index, data, stored, limit)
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
    print(f"{data.name}: {len(stored):,} rows in random order. `upsert`: {rates[None]:,.0f} rows/s.\n")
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
    options = command.start(flags)
    command.print_targets([row for data in command.datasets(options) for row in report(data, options)])


if __name__ == "__main__":
    main()
