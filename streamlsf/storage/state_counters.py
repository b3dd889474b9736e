"""The fields of the state that usual commits change. They are stored apart from the rest, in a small record.

So a commit writes little, and a reader that knows the rest decodes little.
"""

from __future__ import annotations

from operator import attrgetter

import msgpack

from streamlsf.kernels import native
from streamlsf.storage import keys, supported
from streamlsf.storage.lmdb.values import Txn, with_checksum
from streamlsf.storage.state import (
    IdMergeProgress,
    JournalExtent,
    MergeProgress,
    RewriteCursor,
    State,
    VacuumProgress,
)


class _Fields:
    """In their order on disk: the plain ones, and then those that are tuples."""

    def __init__(self, *plain: str, **tuples: type[tuple[object, ...]]) -> None:
        self.names = (*plain, *tuples)
        self.values_of = attrgetter(*self.names)
        self.layout = tuple(part for name in self.names for part in (name, tuples.get(name)))


OF_STATE = _Fields(
    "revision",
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
    journal=JournalExtent,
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
_LAYOUT = (*OF_STATE.layout, "serving", OF_GENERATION.layout, "building", OF_GENERATION.layout)
_SEED = native.checksum(keys.COUNTERS)


def with_counters(txn: Txn, rest: State) -> State:
    try:
        return native.with_counters(rest, txn.get(keys.COUNTERS, b""), _SEED, _LAYOUT)
    except LookupError:
        raise supported.lacking("other counters in its state") from None


def following(txn: Txn, known: State) -> State | None:
    """The state, if all but its counters is as in the known one. The two then share their lists."""
    try:
        state = native.with_counters(known, txn.get(keys.COUNTERS, b""), _SEED, _LAYOUT)
    except (LookupError, native.DamagedError):  # the rest of the state may tell why
        return None
    return state if state.revision == known.revision else None


def save_counters(txn: Txn, state: State) -> None:
    building = state.building and OF_GENERATION.values_of(state.building)
    counters = *OF_STATE.values_of(state), OF_GENERATION.values_of(state.serving), building
    txn.put(keys.COUNTERS, with_checksum(msgpack.Packer(buf_size=512).pack(counters), keys.COUNTERS))
