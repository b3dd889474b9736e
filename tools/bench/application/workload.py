"""The rows and the conditions. Both are seeded, so every store gets the same ones."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from tools import common

Where = dict[str, Any]
Fields = tuple[str, ...]

FIELDS = ("tenant", "ts", "lang", "tags", "price", "text")
TEXT_BYTES = 400
_TENANTS, _TAGS, _TAGS_PER_ROW = 2_000, 200, 3
_LANGUAGES, _LANGUAGE_SHARES = ("en", "de", "fr"), (0.7, 0.2, 0.1)
_FIRST_SECOND, _SECONDS_PER_ROW = 1_700_000_000, 30
_SPARE_ROWS = 20_000  # for the one-row writes between queries


class Batch(NamedTuple):
    ids: list[str]
    vectors: np.ndarray
    metadata: list[dict[str, Any]]


class Case(NamedTuple):
    """One query's condition, and a mask of the rows that match it."""

    where: Where | None
    matches: np.ndarray


class Workload:
    """Random rows of a set. Each has a tenant (Zipf), a rising time, a language, tags, a price and text."""

    def __init__(self, data: common.Dataset, rows: int) -> None:
        rng = np.random.default_rng(0)
        self.data, self.rows = data, min(rows, len(data.base))
        self.source_rows = rng.permutation(len(data.base))[: self.rows]
        total = self.rows + _SPARE_ROWS
        weights = 1 / np.arange(1, _TENANTS + 1)
        self._tenants = rng.choice(_TENANTS, total, p=weights / weights.sum())
        self._times = _FIRST_SECOND + _SECONDS_PER_ROW * np.arange(total)
        self._languages = rng.choice(len(_LANGUAGES), total, p=_LANGUAGE_SHARES)
        self._tags = rng.integers(_TAGS, size=(total, _TAGS_PER_ROW))
        self._prices = rng.uniform(0, 1000, total)
        self._uuids = rng.integers(256, size=(total, 16), dtype=np.uint8)
        self._letters = rng.choice(list(b"abcdefghijklmnopqrstuvwxyz    "), total + TEXT_BYTES).astype(
            np.uint8
        )

    def id_of(self, row: int) -> str:
        return str(uuid.UUID(bytes=self._uuids[row].tobytes(), version=4))

    def batches(self) -> Iterator[Batch]:
        for start in range(0, self.rows, common.BATCH):
            rows = range(start, min(start + common.BATCH, self.rows))
            yield self._batch(rows, common.unit(self.data.base[self.source_rows[start : rows.stop]]))

    def spare_row(self, number: int) -> Batch:
        """A further row. Its vector is random, and so no query's neighbour."""
        vector = np.random.default_rng(number).standard_normal((1, self.data.dim))
        row = self.rows + number % _SPARE_ROWS
        return self._batch(range(row, row + 1), common.unit(vector))

    def _batch(self, rows: range, vectors: np.ndarray) -> Batch:
        metadata = [
            {
                "tenant": f"tenant-{self._tenants[row]}",
                "ts": int(self._times[row]),
                "lang": _LANGUAGES[self._languages[row]],
                "tags": [f"tag-{tag}" for tag in self._tags[row].tolist()],
                "price": float(self._prices[row]),
                "text": self._letters[row : row + TEXT_BYTES].tobytes().decode(),
            }
            for row in rows
        ]
        return Batch([self.id_of(row) for row in rows], vectors, metadata)

    def conditions(self) -> dict[str, Callable[[np.random.Generator], Case]]:
        """For each kind of condition, a function that draws one with values of its own."""
        count = self.rows
        tenants, times, prices = self._tenants[:count], self._times[:count], self._prices[:count]

        def tenant(rng: np.random.Generator) -> Case:
            chosen = tenants[rng.integers(count)]  # a large tenant also asks more often
            return Case({"tenant": f"tenant-{chosen}"}, tenants == chosen)

        def language(rng: np.random.Generator) -> Case:
            return Case({"lang": _LANGUAGES[0]}, self._languages[:count] == 0)

        def since(rng: np.random.Generator) -> Case:
            start = int(times[int(count * rng.uniform(0.45, 0.55))])
            return Case({"ts": {"$gte": start}}, times >= start)

        def window(rng: np.random.Generator) -> Case:
            first = int(rng.integers(count - count // 100))
            start, stop = int(times[first]), int(times[first + count // 100])
            return Case({"ts": {"$gte": start, "$lt": stop}}, (times >= start) & (times < stop))

        def any_tenant(rng: np.random.Generator) -> Case:
            chosen = rng.choice(_TENANTS, 20, replace=False)
            return Case({"tenant": {"$in": [f"tenant-{each}" for each in chosen]}}, np.isin(tenants, chosen))

        def other_tenant(rng: np.random.Generator) -> Case:
            where, matches = tenant(rng)
            return Case({"tenant": {"$ne": where["tenant"]}}, ~matches)

        def tag(rng: np.random.Generator) -> Case:
            chosen = rng.integers(_TAGS)
            return Case({"tags": f"tag-{chosen}"}, (self._tags[:count] == chosen).any(axis=1))

        def price_range(width: float) -> Callable[[np.random.Generator], Case]:
            def draw(rng: np.random.Generator) -> Case:
                low = float(rng.uniform(0, 1000 - width))
                inside = (prices >= low) & (prices < low + width)
                return Case({"price": {"$gte": low, "$lt": low + width}}, inside)

            return draw

        def combined(operator: str, *parts: Callable[..., Case]) -> Callable[[np.random.Generator], Case]:
            def draw(rng: np.random.Generator) -> Case:
                wheres, masks = zip(*(part(rng) for part in parts), strict=True)
                return Case(
                    {operator: list(wheres)}, (np.all if operator == "$and" else np.any)(masks, axis=0)
                )

            return draw

        return {
            "none": lambda rng: Case(None, np.ones(count, bool)),
            "a tenant": tenant,
            "a tenant and the common language": combined("$and", tenant, language),
            "a tenant since a date": combined("$and", tenant, since),
            "a window of time, 1%": window,
            "since a date, 50%": since,
            "the common language, 70%": language,
            "`$in` 20 tenants": any_tenant,
            "a tenant `$or` a window": combined("$or", tenant, window),
            "`$ne` a tenant": other_tenant,
            "a tag in a list, 1.5%": tag,
            "a range of prices, 1%": price_range(10),
            "a range of prices, 10%": price_range(100),
        }


class Question(NamedTuple):
    query: np.ndarray
    where: Where | None
    truth: set[str]


def questions(workload: Workload, count: int, k: int) -> dict[str, list[Question]]:
    queries = common.unit(workload.data.queries[:count])
    similarities = np.empty((len(queries), workload.rows), np.float32)
    for start in range(0, workload.rows, 20_000):
        rows = slice(start, start + 20_000)
        similarities[:, rows] = queries @ common.unit(workload.data.base[workload.source_rows[rows]]).T
    asked: dict[str, list[Question]] = {}
    for number, (name, draw) in enumerate(workload.conditions().items()):
        rng, asked[name] = np.random.default_rng(number), []
        for query, scores in zip(queries, similarities, strict=True):
            where, matches = draw(rng)
            rows = np.flatnonzero(matches)
            best = rows[np.argpartition(-scores[rows], k)[:k]] if len(rows) > k else rows
            asked[name].append(Question(query, where, set(map(workload.id_of, best.tolist()))))
    return asked
