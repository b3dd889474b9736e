"""One side of an exchange of indexes between two processors. `python -m tools.arm` runs it on both.

python exchange.py write FOLDER    makes the indexes
python exchange.py use FOLDER      searches and changes them, and prints checksums to compare
"""

from __future__ import annotations

import json
import sys
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import lmdb
import numpy as np

import streamlsf
from streamlsf import policy

DIM, ITEMS, ADDED, QUERIES = 100, 5_000, 1_500, 40
FITTED = {"eta": 1, "update_threshold": 0, "query_threshold": 0, "filters": "fitted", "seed": 1}
ONE_LEVEL = streamlsf.Plan(m=64, min_passes=3, max_passes=3, **FITTED)
KINDS: dict[str, dict[str, Any]] = {
    "cosine": {"plan": ONE_LEVEL, "dtype": "float16"},
    "dot": {"plan": ONE_LEVEL, "metric": "dot"},
    "euclidean": {"plan": ONE_LEVEL, "metric": "euclidean", "dtype": "float16"},
    "two-levels": {"plan": streamlsf.Plan(m=1040, min_passes=2, max_passes=2, **FITTED)},
    "pairs": {"plan": streamlsf.Plan(m=24, eta=2, update_threshold=1.1, query_threshold=0.5, seed=1)},
}


def vectors_of(count: int, seed: int) -> np.ndarray:
    """Clusters of whole numbers, so that no rounding can differ between processors."""
    centres = np.random.default_rng(0).integers(-100, 101, (50, DIM))
    rng = np.random.default_rng(seed)
    return (centres[rng.integers(0, 50, count)] + rng.integers(-80, 81, (count, DIM))).astype(np.float32)


def upsert(index: streamlsf.Index, first: int, count: int) -> None:
    ids = range(first, first + count)
    index.upsert(ids, vectors_of(count, first + 1), [{"shop": id % 7, "tag": f"t{id % 90}"} for id in ids])


def write(folder: Path) -> None:
    for kind, options in KINDS.items():
        with streamlsf.open(folder / kind, DIM, upkeep="inline", **options) as index:
            upsert(index, 0, ITEMS - 50)
            index.optimize()
            upsert(index, ITEMS - 50, 50)  # these stay in the log
            index.delete(range(20))


def checksum_of(answers: Iterable[streamlsf.Hits]) -> int:
    return zlib.crc32(repr([(hits.ids, hits.similarities.tobytes()) for hits in answers]).encode())


def searched(index: streamlsf.Index) -> dict[str, int]:
    if problems := index.verify().problems:
        raise SystemExit(f"{index.path}: {problems}")
    queries = vectors_of(QUERIES, 0)
    if (recall := index.evaluate(queries, recall=0.9).recall) < 0.8:
        raise SystemExit(f"{index.path}: the recall is {recall}")
    return {
        "search": checksum_of(index.search_many(queries, 10)),
        "exact search": checksum_of(index.search_many(queries, 10, exact=True)),
        "search with a condition": checksum_of(index.search_many(queries, 10, where={"shop": 3})),
    }


def stored_bytes(path: Path) -> dict[str, int]:
    """A checksum of the keys and values of each table."""
    tables: dict[str, int] = {}
    with lmdb.open(str(path), readonly=True, lib_version=0) as environment, environment.begin() as txn:
        for key, value in txn.cursor():
            name = f"table {key[:6] if key.startswith(b'g') else key[:1]!r}"
            tables[name] = zlib.crc32(key + value, tables.get(name, 0))
    return tables


def use(folder: Path) -> dict[str, int]:
    checksums = {}
    for kind in KINDS:
        with streamlsf.open(folder / kind, upkeep="inline") as index:
            before = searched(index)
            upsert(index, ITEMS - 100, ADDED)
            after = searched(index)
        stages = {"as received": before, "after a write": after | stored_bytes(folder / kind)}
        checksums |= {
            f"{kind}, {stage}, {name}": stages[stage][name] for stage in stages for name in stages[stage]
        }
    return checksums


if __name__ == "__main__":
    # So that what a commit leaves undone does not depend on the machine.
    policy.current = policy.Policy(help_seconds=1e6, background_cores=2**30)
    command, folder = sys.argv[1:]
    if command == "write":
        write(Path(folder))
    else:
        print(json.dumps(use(Path(folder))))
