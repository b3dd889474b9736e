"""The fields of the state that usual commits change. They are stored apart from the rest, in a small record.

So a commit writes little, and a reader that knows the rest decodes little.
"""

from __future__ import annotations

from operator import attrgetter
from typing import Any, TypeVar

import msgpack

from streamlsf.storage import keys, supported
from streamlsf.storage.lmdb.values import Txn, checked, with_checksum
from streamlsf.storage.state import IdMergeProgress, MergeProgress, RewriteCursor, State, VacuumProgress

T = TypeVar("T")

Counters = tuple[int, tuple[Any, ...], tuple[Any, ...], tuple[Any, ...] | None]


class _Fields:
    """In their order on disk: the plain ones, and then those that are tuples."""

    def __init__(self, *plain: str, **tuples: type[tuple[Any, ...]]) -> None:
        self.names, self._tuples = (*plain, *tuples), tuple(tuples.items())
        self.values_of = attrgetter(*self.names)

    def replaced(self, old: T, values: tuple[Any, ...]) -> T:
        """No constructor runs: after a commit, each call of Python finds the CPU's caches cold."""
        if len(values) != len(self.names):
            raise supported.lacking(f"a record of {len(values)} counters")
        new = object.__new__(type(old))
        new.__dict__ = fields = old.__dict__.copy()
        fields.update(zip(self.names, values))  # noqa: B905
        for name, kind in self._tuples:
            if (value := fields[name]) is not None:
                fields[name] = tuple.__new__(kind, value)
        return new


OF_STATE = _Fields(
    "count",
    "next_row_id",
    "deleted_end",
    "metadata_written",
    "records_epoch",
    "id_log_start",
    "id_log_end",
    "indexed_rows",
    "metadata_indexed",
    "next_segment",
    rewritten_records=RewriteCursor,
    vacuum=VacuumProgress,
    id_merge=IdMergeProgress,
)
OF_GENERATION = _Fields(
    "routed",
    "log_start",
    "log_end",
    "merged_early",
    "page_epoch",
    "buckets",
    "entries",
    "squared_sizes",
    "distance_sum",
    "distance_count",
    "drift",
    rewritten_buckets=RewriteCursor,
    merge=MergeProgress,
)


def load_counters(txn: Txn) -> Counters | None:
    """The revision of the rest of the state, and the values of the state and of its two generations."""
    if (stored := txn.get(keys.COUNTERS)) is None:
        return None
    return msgpack.unpackb(checked(stored, "the state's counters", keys.COUNTERS), use_list=False)  # type: ignore[no-any-return]


def with_counters(rest: State, counters: Counters) -> State:
    state = OF_STATE.replaced(rest, counters[1])
    state.serving = OF_GENERATION.replaced(rest.serving, counters[2])
    if rest.building:
        state.building = OF_GENERATION.replaced(rest.building, counters[3] or ())
    return state


def save_counters(txn: Txn, state: State) -> None:
    building = state.building and OF_GENERATION.values_of(state.building)
    counters = state.revision, OF_STATE.values_of(state), OF_GENERATION.values_of(state.serving), building
    txn.put(keys.COUNTERS, with_checksum(msgpack.Packer(buf_size=512).pack(counters), keys.COUNTERS))
