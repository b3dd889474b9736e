"""What the reading calls return."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, overload

import numpy as np
from numpy.typing import NDArray

from streamlsf.filters.plan import Plan
from streamlsf.kernels import native

Id: TypeAlias = int | str
Metadata: TypeAlias = dict[str, Any]


class Hit(NamedTuple):
    """One result: an item's id, its similarity to the query, and its metadata if that was asked for."""

    id: Id
    similarity: float
    metadata: Metadata | None = None

    @property
    def distance(self) -> float:
        """Lower is nearer: 1 − cosine, minus the dot product, or the Euclidean distance."""
        return float(np.float32(1 - self.similarity))


class _HitOffTheSphere(Hit):
    """A hit unpacks into three, so its class has to tell the metric."""

    __slots__ = ()

    @property
    def distance(self) -> float:
        return 0 - self.similarity

    def __repr__(self) -> str:
        return repr(Hit(*self))


def _cosine_if_missing(result: object, name: str) -> Any:
    """For pickles of release 0.1.0, which had no other metric."""
    return "cosine" if name == "metric" else object.__getattribute__(result, name)


class SearchStats(NamedTuple):
    """The work of one query: buckets probed, entries scanned and vectors scored exactly."""

    buckets: int
    entries: int
    reranked: int


@dataclass(slots=True, eq=False)
class Hits:
    """The answer to one query, best first. Indexing or iterating it gives each `Hit`, and a slice is `Hits`.

    Attributes:
        ids: The items' ids.
        similarities: Their exact similarities to the query, as a float32 array. Higher is nearer: the cosine,
            the dot product, or minus the Euclidean distance.
        metadata: Their metadata, or None unless it was asked for.
        stats: The work that the query took: `buckets`, `entries` and `reranked`.
        metric: The index's metric.
    """

    ids: list[Id]
    similarities: NDArray[np.float32]
    metadata: list[Metadata | None] | None
    stats: SearchStats
    metric: str = "cosine"

    if not TYPE_CHECKING:
        __getattr__ = _cosine_if_missing

    @property
    def distances(self) -> NDArray[np.float32]:
        """Lower is nearer: 1 − cosine, minus the dot product, or the Euclidean distance."""
        return np.float32(self.metric == "cosine") - self.similarities

    def __len__(self) -> int:
        return len(self.ids)

    @overload
    def __getitem__(self, rank: int) -> Hit: ...
    @overload
    def __getitem__(self, rank: slice) -> Hits: ...
    def __getitem__(self, rank: int | slice) -> Hit | Hits:
        metadata: Any = None if self.metadata is None else self.metadata[rank]
        if isinstance(rank, slice):
            return Hits(self.ids[rank], self.similarities[rank].copy(), metadata, self.stats, self.metric)
        kind = Hit if self.metric == "cosine" else _HitOffTheSphere
        return kind(self.ids[rank], float(self.similarities[rank]), metadata)

    def __iter__(self) -> Iterator[Hit]:
        return (self[rank] for rank in range(len(self)))


native.use_result_types(Hits, SearchStats, np.ndarray, np.empty, np.dtype(np.float32))


@dataclass(frozen=True, slots=True, eq=False)
class Item:
    """A stored item. Its vector is float32, and under cosine of unit length."""

    id: Id
    vector: NDArray[np.float32]
    metadata: Metadata | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Stats:
    """The size and health of an index.

    Attributes:
        items: The number of items.
        dim, dtype: The dimension of the vectors, and how they are stored.
        metric: How they are compared.
        plan, generation: The plan in force, and the number of its generation of filters.
        size_bytes: The size of all files in the folder.
        buckets: How many buckets hold at least one merged entry.
        entries, copies_per_item: The entries in buckets and in the log, in all and for each item.
        bucket_skew: The size of the average entry's bucket over the average size. 1 is even.
        pending_entries, pending_deletes: What waits in the log to be merged into the buckets.
        readers: The reads and snapshots under way in all processes, besides this one.
        upkeep: The next job of upkeep, if there is one.
        upkeep_error: Why this handle's last attempt at upkeep failed, if it did.
        backlog: The upkeep that is due, as a share of the limit from which writers help. 0 is none.
    """

    items: int
    dim: int
    dtype: str
    plan: Plan
    generation: int
    size_bytes: int
    buckets: int
    entries: int
    copies_per_item: float
    bucket_skew: float
    pending_entries: int
    pending_deletes: int
    readers: int
    upkeep: str | None
    upkeep_error: str | None
    metric: str = "cosine"
    backlog: float = 0.0

    if not TYPE_CHECKING:
        __getattr__ = _cosine_if_missing


@dataclass(frozen=True, slots=True, kw_only=True)
class Evaluation:
    """Recall and latency, measured against exact search.

    Attributes:
        queries, k: How many queries ran, and the hits that each asked for.
        target, recall: The recall that was asked for, and the mean that was delivered.
        mean_seconds, p50_seconds, p99_seconds: The time of one query.
    """

    queries: int
    k: int
    target: float
    recall: float
    mean_seconds: float
    p50_seconds: float
    p99_seconds: float


@dataclass(frozen=True, slots=True)
class Report:
    """What `verify` found. Each of the `problems` starts with the part of the index that it is in."""

    problems: list[str]

    @property
    def ok(self) -> bool:
        """Whether there is no problem."""
        return not self.problems
