"""The reading calls that an index, a snapshot and a transaction share."""

from __future__ import annotations

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from streamlsf import inputs, limits
from streamlsf.errors import InvalidInputError
from streamlsf.filters.plan import Plan
from streamlsf.results import Evaluation, Hit, Hits, Id, Item, Stats
from streamlsf.search import evaluation, listing, nearest
from streamlsf.search.nearest import Request
from streamlsf.search.where import Where, matching, parse
from streamlsf.storage import items, keys
from streamlsf.storage.values import get_packed
from streamlsf.upkeep import report

T = TypeVar("T")

_UNLIMITED = 2**62


class Reads(ABC):
    _dim: int

    @abstractmethod
    def _read(self, action: Callable[..., T], *arguments: Any) -> T:
        """Calls `action(txn, view, *arguments)`."""

    @abstractmethod
    def _held_still(self) -> AbstractContextManager[Reads]:
        """One state for a series of reads."""

    @abstractmethod
    def _upkeep_error(self) -> str | None: ...

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def dtype(self) -> str:
        """How vectors are stored: "float32" or "float16"."""
        return self._read(lambda txn, view: str(view.state.dtype))

    @property
    def plan(self) -> Plan:
        """The plan in force."""
        plan: Plan = self._read(lambda txn, view: view.state.serving.plan)
        return plan

    def search(
        self,
        query: ArrayLike,
        k: int = 10,
        *,
        recall: float | None = None,
        query_threshold: float | None = None,
        where: Where | None = None,
        exact: bool = False,
        metadata: bool = False,
    ) -> Hits:
        """The `k` most similar items that match `where`, best first.

        `recall` (0.95 by default) is the share of the true `k` nearest to find on average.
        `query_threshold` instead fixes the probed buckets, and may then give fewer than `k`.
        """
        request = _request(k, recall, query_threshold, where, exact, metadata)
        return self._read(nearest.search, inputs.unit_query(query, self._dim), request)[0]

    def search_many(
        self,
        queries: ArrayLike,
        k: int = 10,
        *,
        threads: int | None = None,
        recall: float | None = None,
        query_threshold: float | None = None,
        where: Where | None = None,
        exact: bool = False,
        metadata: bool = False,
    ) -> list[Hits]:
        """`search` for each row, all on one state, on `threads` cores (by default all)."""
        request = _request(k, recall, query_threshold, where, exact, metadata)
        threads = _cores() if threads is None else inputs.whole_number("threads", threads, 1024)
        units = inputs.unit_vectors(queries, self._dim)
        return self._read(nearest.search, units, request, threads) if len(units) else []

    def within(
        self,
        query: ArrayLike,
        *,
        min_similarity: float,
        recall: float | None = None,
        limit: int | None = None,
        where: Where | None = None,
        exact: bool = False,
        metadata: bool = False,
    ) -> Hits:
        """The items at least that similar to the query, best first; with `limit`, the best so many."""
        k = _UNLIMITED if limit is None else inputs.whole_number("limit", limit, _UNLIMITED)
        floor = inputs.similarity_floor(min_similarity)
        request = _request(1, recall, None, where, exact, metadata)._replace(k=k, floor=floor)
        return self._read(nearest.search, inputs.unit_query(query, self._dim), request)[0]

    def near(self, query: ArrayLike, *, angle: float, query_threshold: float | None = None) -> Hit | None:
        """The paper's query: the first item within `angle` radians in the threshold's buckets."""
        floor = inputs.similarity_floor(math.cos(inputs.real_number("angle (in radians)", angle, 0, math.pi)))
        given = None if query_threshold is None else inputs.real_number("query_threshold", query_threshold)
        unit = inputs.unit_query(query, self._dim)

        def first(txn: Any, view: Any) -> Hits:
            threshold = view.state.serving.plan.query_threshold if given is None else given
            return nearest.search(txn, view, unit, Request(1, threshold=threshold, floor=floor, first=True))[
                0
            ]

        return next(iter(self._read(first)), None)

    def get(self, ids: inputs.Ids) -> list[Item | None]:
        """For each id its item, or None."""
        return self._read(listing.get, inputs.encode_ids(ids))

    def __len__(self) -> int:
        return self._read(lambda txn, view: int(view.state.count))

    def __bool__(self) -> bool:
        return True  # `if index:` should not depend on whether it is empty

    def __contains__(self, id: object) -> bool:
        key = items.id_key(inputs.encode_id(id, 0))
        return self._read(lambda txn, view: txn.get(key) is not None)

    def count(self, where: Where | None = None) -> int:
        if where is None:
            return len(self)
        return len(self._read(matching, parse(where)))

    def ids(self) -> Iterator[Id]:
        """Streams the ids of one state, in the order of their last writing."""
        return self._stream(listing.next_ids)

    def items(self) -> Iterator[Item]:
        """Streams the items of one state, in the order of their last writing."""
        return self._stream(listing.next_items)

    def _stream(self, read_from: Callable[..., tuple[list[T], int | None]]) -> Iterator[T]:
        with self._held_still() as source:
            start: int | None = 0
            stop = source._read(lambda txn, view: view.state.next_number)
            while start is not None and start < stop:
                found, start = source._read(read_from, start, stop)
                yield from found

    def checkpoint(self, name: str) -> Any:
        """The value last committed by `set_checkpoint`, or None."""
        key = keys.CHECKPOINTS + inputs.checkpoint_name(name)
        return self._read(lambda txn, view: get_packed(txn, key, f"the checkpoint {name!r}"))

    def stats(self) -> Stats:
        return self._read(report.stats, self._upkeep_error())

    def evaluate(
        self, queries: ArrayLike | None = None, k: int = 10, *, recall: float | None = None
    ) -> Evaluation:
        """Measures recall and latency against exact search: on the queries, or else on some stored items."""
        units = None if queries is None else inputs.unit_vectors(queries, self._dim)
        k = inputs.whole_number("k", k, limits.MAX_K)
        return self._read(evaluation.evaluate, units, k, inputs.recall_target(recall))


def _request(
    k: int, recall: float | None, threshold: float | None, where: Where | None, exact: bool, metadata: bool
) -> Request:
    if type(k) is not int or not 1 <= k <= limits.MAX_K:
        k = inputs.whole_number("k", k, limits.MAX_K)
    target = inputs.recall_target(recall)
    if threshold is not None:
        if recall is not None or exact:
            raise InvalidInputError("query_threshold fixes the buckets, so it cannot go with recall or exact")
        threshold = inputs.real_number("query_threshold", threshold)
    chosen = None if where is None else parse(where)
    return Request(k, 1.0 if exact else target, threshold, nearest.NO_FLOOR, chosen, metadata)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
