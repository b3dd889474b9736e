"""The rows and the searches. Both are seeded, so each process can make them for itself."""

from __future__ import annotations

import functools
import uuid
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tools import common
from tools.bench.application.workload import Batch, Question

K = 10
FIELDS = ("tenant", "ts")
_TENANTS, _FIRST_SECOND = 2_000, 1_700_000_000


class Stream(NamedTuple):
    """Rows with a UUID, a tenant (Zipf) and a rising time.

    The first `rows` are evenly spaced in the set, and so keep its drift. Later ones are drawn from all of it.
    """

    folder: Path
    name: str
    rows: int

    @property
    def data(self) -> common.Dataset:
        return _dataset(self.folder, self.name)

    def batch(self, start: int, stop: int) -> Batch:
        rows = range(start, stop)
        metadata = [
            {"tenant": f"tenant-{tenant}", "ts": _FIRST_SECOND + row}
            for row, tenant in zip(rows, _tenants(np.array(rows)).tolist(), strict=True)
        ]
        return Batch(list(map(_id_of, rows)), common.unit(self.data.base[self._sources(rows)]), metadata)

    def batches(self, start: int, stop: int, size: int = common.BATCH) -> list[Batch]:
        return [self.batch(first, min(first + size, stop)) for first in range(start, stop, size)]

    def questions(self, count: int, by_tenant: bool) -> list[Question]:
        """With their true answers among the first rows. A large tenant also asks more often."""
        queries, first = common.unit(self.data.queries[:count]), range(self.rows)
        sources, tenants = self._sources(first), _tenants(np.array(first))
        if not by_tenant:
            best = common.Nearest(queries, K)
            for start in first[::20_000]:
                part = slice(start, start + 20_000)
                best.add(np.array(first[part]), self.data.base[sources[part]])
            return [
                Question(query, None, set(map(_id_of, rows)))
                for query, rows in zip(queries, best.ids.tolist(), strict=True)
            ]
        chosen, asked = np.random.default_rng(0).choice(tenants, len(queries)), {}
        for tenant in set(chosen.tolist()):
            places, rows = np.flatnonzero(chosen == tenant), np.flatnonzero(tenants == tenant)
            best = common.Nearest(queries[places], K)
            best.add(rows, self.data.base[sources[rows]])
            for place, found in zip(places.tolist(), best.ids.tolist(), strict=True):
                asked[place] = Question(
                    queries[place], {"tenant": f"tenant-{tenant}"}, set(map(_id_of, found))
                )
        return [asked[place] for place in range(len(queries))]

    def _sources(self, rows: range) -> np.ndarray:
        numbers, total = np.array(rows), len(self.data.base)
        drawn = (_scattered(numbers, 1) * total).astype(np.int64)
        return np.where(numbers < self.rows, numbers * total // self.rows, drawn)


@functools.cache
def _dataset(folder: Path, name: str) -> common.Dataset:
    return common.load(folder, name)


def _id_of(row: int) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_OID, str(row)))


def _scattered(rows: np.ndarray, seed: int) -> np.ndarray:
    """A uniform number from 0 to 1 for each row, whichever batch it comes in."""
    mixed = (rows.astype(np.uint64) + np.uint64(seed << 40)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(11)) / 2**53


def _tenants(rows: np.ndarray) -> np.ndarray:
    weights = np.cumsum(1 / np.arange(1, _TENANTS + 1))
    return weights.searchsorted(_scattered(rows, 2) * weights[-1])
