"""The reading calls that an index, a snapshot and a transaction share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from streamlsf import inputs, limits
from streamlsf.admin import evaluation, health
from streamlsf.conditions.parsing import Condition, Where, parse, refuse_unindexed
from streamlsf.errors import InvalidInputError
from streamlsf.filters.plan import Plan
from streamlsf.results import Evaluation, Hit, Hits, Id, Item, Stats
from streamlsf.search import listing, matching, nearest
from streamlsf.search.nearest import Request
from streamlsf.search.stopping import NO_FLOOR
from streamlsf.storage import keys
from streamlsf.storage.lmdb.values import get_packed
from streamlsf.threads import usable_cores

T = TypeVar("T")

_UNLIMITED = 2**62


class ReadCalls(ABC):
    _dim: int
    _metric: str
    _dtype: str

    @abstractmethod
    def _read(self, action: Callable[..., T], *arguments: Any) -> T:
        """Calls `action(txn, view, *arguments)`."""

    @abstractmethod
    def _one_state(self) -> AbstractContextManager[ReadCalls]:
        """One state for a series of reads."""

    @abstractmethod
    def _upkeep_error(self) -> str | None: ...

    @property
    def dim(self) -> int:
        """The dimension of the vectors."""
        return self._dim

    @property
    def metric(self) -> str:
        """How vectors are compared: "cosine", "dot" or "euclidean"."""
        return self._metric

    @property
    def dtype(self) -> str:
        """How vectors are stored: "float32" or "float16"."""
        return self._read(lambda txn, view: str(view.state.dtype))

    @property
    def plan(self) -> Plan:
        """The `Plan` of the filters that serve queries now."""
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
        """Finds the `k` items that are most similar to a query.

        Args:
            query: One vector of the index's dimension. Under cosine, its length does not matter.
            k: How many hits to return, from 1 to 1,000,000.
            recall: The share of the true answers to find on average, above 0 and at most 1. The default is
                0.95, and 1 is the same as `exact=True`.
            query_threshold: Probes the buckets of the filters whose score reaches this value, as the paper
                does, in place of a recall target. The search may then return fewer than `k` hits.
            where: A condition on the metadata, such as `{"lang": "en", "year": {"$gte": 2020}}`. The
                operators are $eq, $ne, $gt, $gte, $lt, $lte, $in, $nin, $exists, $and, $or and $not.
            exact: Scores every matching vector, so that nothing is missed.
            metadata: Whether the hits carry their metadata.

        Returns:
            `Hits`, best first: `k` of them, or all that match if those are fewer.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        plain = where is None and query_threshold is None and not (exact or metadata)
        if plain and type(k) is int and (recall is None or type(recall) is float):
            hits = self._read(nearest.plain_search, query, k, recall)
            if hits is not None:
                return hits
        request = _request(k, recall, query_threshold, where, exact, metadata)
        return self._read(nearest.search, inputs.query(query, self._dim, self._metric), request)[0]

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
        """Runs `search` for many queries, all on one state of the index.

        Args:
            queries: An array of shape (n, dim), with a query in each row.
            k: How many hits to return, from 1 to 1,000,000.
            threads: How many cores to use. By default, all that the process may run on.
            recall: The share of the true answers to find on average, above 0 and at most 1. The default is
                0.95, and 1 is the same as `exact=True`.
            query_threshold: Probes the buckets of the filters whose score reaches this value, as the paper
                does, in place of a recall target. The search may then return fewer than `k` hits.
            where: A condition on the metadata, such as `{"lang": "en", "year": {"$gte": 2020}}`. The
                operators are $eq, $ne, $gt, $gte, $lt, $lte, $in, $nin, $exists, $and, $or and $not.
            exact: Scores every matching vector, so that nothing is missed.
            metadata: Whether the hits carry their metadata.

        Returns:
            A `Hits` for each query, in order.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        request = _request(k, recall, query_threshold, where, exact, metadata)
        threads = (
            usable_cores() if threads is None else inputs.whole_number("threads", threads, limits.MAX_THREADS)
        )
        vectors = inputs.queries(queries, self._dim, self._metric)
        return self._read(nearest.search, vectors, request, threads) if len(vectors) else []

    def within(
        self,
        query: ArrayLike,
        *,
        min_similarity: float | None = None,
        max_distance: float | None = None,
        recall: float | None = None,
        limit: int | None = None,
        where: Where | None = None,
        exact: bool = False,
        metadata: bool = False,
    ) -> Hits:
        """Finds the items that are near enough to a query. Give exactly one of the two bounds.

        Args:
            query: One vector of the index's dimension. Under cosine, its length does not matter.
            min_similarity: The least similarity that counts. A cosine is from -1 to 1.
            max_distance: The largest distance that counts: 1 − cosine, minus the dot product, or Euclidean.
            recall: The share of the true answers to find on average, above 0 and at most 1. The default is
                0.95, and 1 is the same as `exact=True`.
            limit: The most hits to return. By default there is no limit.
            where: A condition on the metadata, such as `{"lang": "en", "year": {"$gte": 2020}}`. The
                operators are $eq, $ne, $gt, $gte, $lt, $lte, $in, $nin, $exists, $and, $or and $not.
            exact: Scores every matching vector, so that nothing is missed.
            metadata: Whether the hits carry their metadata.

        Returns:
            `Hits`, best first.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        k = _UNLIMITED if limit is None else inputs.whole_number("limit", limit, _UNLIMITED)
        floor = inputs.similarity_floor(self._metric, min_similarity, max_distance)
        request = _request(1, recall, None, where, exact, metadata)._replace(k=k, floor=floor)
        return self._read(nearest.search, inputs.query(query, self._dim, self._metric), request)[0]

    def near(self, query: ArrayLike, *, angle: float, query_threshold: float | None = None) -> Hit | None:
        """Answers the paper's query: it finds any one item within an angle, and stops at the first.

        Args:
            query: One vector of the index's dimension. Under cosine, its length does not matter.
            angle: The largest angle to accept, in radians.
            query_threshold: The score that a filter must reach to be probed. The default is the plan's.

        Returns:
            A `Hit`, or None if the probed buckets hold no item that near.

        Raises:
            InvalidInputError: An argument is refused, or the metric is not cosine.
        """
        if self._metric != "cosine":
            raise InvalidInputError(
                f"near goes by angles, so it needs metric='cosine', not {self._metric!r}; "
                "use within(..., limit=1)"
            )
        floor = inputs.similarity_floor(
            "cosine", math.cos(inputs.real_number("angle (in radians)", angle, 0, math.pi))
        )
        given = None if query_threshold is None else inputs.real_number("query_threshold", query_threshold)
        unit = inputs.query(query, self._dim, self._metric)

        def first(txn: Any, view: Any) -> Hits:
            threshold = view.state.serving.plan.query_threshold if given is None else given
            return nearest.search(txn, view, unit, Request(1, threshold=threshold, floor=floor, first=True))[
                0
            ]

        return next(iter(self._read(first)), None)

    def get(self, ids: inputs.Ids) -> list[Item | None]:
        """Reads items by id.

        Args:
            ids: The ids to look up.

        Returns:
            For each id in order, its `Item`, or None if there is none.

        Raises:
            InvalidInputError: An id is neither an `int` nor a `str`.
        """
        return self._read(listing.get, inputs.encode_ids(ids))

    def __len__(self) -> int:
        return self._read(lambda txn, view: int(view.state.count))

    def __bool__(self) -> bool:
        return True  # `if index:` should not depend on whether it is empty

    def __contains__(self, id: object) -> bool:
        return self._read(listing.contains, inputs.encode_id(id, 0))

    def count(self, where: Where | None = None) -> int:
        """Counts items.

        Args:
            where: A condition in the form that `search` takes. Without one, all items count.

        Returns:
            The number of matching items.

        Raises:
            InvalidInputError: The condition is malformed.
        """
        if where is None:
            return len(self)
        return self._read(matching.count, parse(where))

    def ids(self, where: Where | None = None) -> Iterator[Id]:
        """Streams the ids of one state of the index, in the order of their last writing.

        Args:
            where: A condition in the form that `search` takes. Without one, all items are streamed.

        Returns:
            An iterator. It holds a snapshot until it is finished or dropped.

        Raises:
            InvalidInputError: The condition is malformed.
        """
        return (
            self._stream(listing.next_ids)
            if where is None
            else self._stream_matches(listing.ids_of, parse(where))
        )

    def items(self, where: Where | None = None) -> Iterator[Item]:
        """Streams the items of one state of the index, in the order of their last writing.

        Args:
            where: A condition in the form that `search` takes. Without one, all items are streamed.

        Returns:
            An iterator of `Item`. It holds a snapshot until it is finished or dropped.

        Raises:
            InvalidInputError: The condition is malformed.
        """
        return (
            self._stream(listing.next_items)
            if where is None
            else self._stream_matches(listing.items_of, parse(where))
        )

    def _stream(self, read_from: Callable[..., tuple[list[T], int | None]]) -> Iterator[T]:
        with self._one_state() as source:
            start: int | None = 0
            stop, deleted = source._read(listing.extent)
            while start is not None and start < stop:
                found, start = source._read(read_from, start, stop, deleted)
                yield from found

    def _stream_matches(self, read: Callable[..., list[T]], condition: Condition) -> Iterator[T]:
        def stream() -> Iterator[T]:
            with self._one_state() as source:
                row_ids = source._read(matching.row_ids, condition)
                for start in range(0, len(row_ids), listing.PAGE_ROWS):
                    yield from source._read(read, row_ids[start : start + listing.PAGE_ROWS])

        self._read(
            lambda txn, view: refuse_unindexed(condition, view.state.unindexed)
        )  # now, not at the first item
        return stream()

    def checkpoint(self, name: str) -> Any:
        """Reads a checkpoint.

        Args:
            name: The name that was given to `set_checkpoint`.

        Returns:
            The value last committed under that name, or None.

        Raises:
            InvalidInputError: The name is not a `str` of up to 400 bytes.
        """
        key = keys.CHECKPOINTS + inputs.checkpoint_name(name)
        return self._read(lambda txn, view: get_packed(txn, key, f"the checkpoint {name!r}"))

    def stats(self) -> Stats:
        """Describes the size and health of the index, without reading its items.

        Returns:
            `Stats`.
        """
        return self._read(health.stats, self._upkeep_error())

    def evaluate(
        self, queries: ArrayLike | None = None, k: int = 10, *, recall: float | None = None
    ) -> Evaluation:
        """Measures recall and latency against exact search.

        Args:
            queries: An array of shape (n, dim). Without it, up to 200 stored items serve as queries, each
                without itself and its copies.
            k: How many hits to return, from 1 to 1,000,000.
            recall: The share of the true answers to find on average, above 0 and at most 1. The default is
                0.95, and 1 is the same as `exact=True`.

        Returns:
            An `Evaluation`.

        Raises:
            InvalidInputError: An argument is refused, or there is nothing to search for.
        """
        vectors = None if queries is None else inputs.queries(queries, self._dim, self._metric)
        k = inputs.whole_number("k", k, limits.MAX_K)
        return self._read(evaluation.evaluate, vectors, k, inputs.recall_target(recall))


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
    return Request(k, 1.0 if exact else target, threshold, NO_FLOOR, chosen, metadata)
