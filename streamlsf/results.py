"""What the reading calls return."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamlsf.filters.plan import Plan

Id: TypeAlias = int | str
Metadata: TypeAlias = dict[str, Any]


class Hit(NamedTuple):
    id: Id
    similarity: float
    metadata: Metadata | None = None


class SearchStats(NamedTuple):
    """The work of one query: buckets probed, entries scanned and vectors scored exactly."""

    buckets: int
    entries: int
    reranked: int


@dataclass(slots=True, eq=False)
class Hits:
    """The answer to one query, best first. `metadata` is None unless it was asked for."""

    ids: list[Id]
    similarities: NDArray[np.float32]
    metadata: list[Metadata | None] | None
    stats: SearchStats

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rank: int) -> Hit:
        metadata = None if self.metadata is None else self.metadata[rank]
        return Hit(self.ids[rank], float(self.similarities[rank]), metadata)

    def __iter__(self) -> Iterator[Hit]:
        return map(self.__getitem__, range(len(self)))


@dataclass(frozen=True, slots=True, eq=False)
class Item:
    """A stored item. Its vector is float32 and of unit length."""

    id: Id
    vector: NDArray[np.float32]
    metadata: Metadata | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Stats:
    items: int
    dim: int
    dtype: str
    plan: Plan
    generation: int
    size_bytes: int  # of all files in the folder
    buckets: int  # that hold at least one folded entry
    entries: int  # in buckets and in the log
    copies_per_item: float
    bucket_skew: float  # size of the average entry's bucket over the average size; 1 is even
    pending_entries: int  # in the log, not yet folded
    pending_deletes: int
    readers: int  # reads and snapshots under way in all processes, besides this one
    upkeep: str | None  # the job under way, if any
    upkeep_error: str | None  # why this handle's last attempt at upkeep failed, if it did


@dataclass(frozen=True, slots=True, kw_only=True)
class Evaluation:
    """Recall and latency, measured against exact search."""

    queries: int
    k: int
    target: float
    recall: float
    mean_seconds: float
    p50_seconds: float
    p99_seconds: float


@dataclass(frozen=True, slots=True)
class Report:
    """What `verify` found."""

    problems: list[str]

    @property
    def ok(self) -> bool:
        return not self.problems
