"""Keeps the segments of the metadata index up to date, and few.

New rows wait until there are enough for a segment. Segments are merged by building one afresh for their rows.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from streamlsf.arrays import UInt64s
from streamlsf.kernels import native
from streamlsf.policy import Policy
from streamlsf.storage import items, segments
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.segments import Built, Descriptor
from streamlsf.storage.state import Generation, State
from streamlsf.write.pacing import WRITE, Context, Piece

WORTH_A_SEGMENT = 1 / 8  # of what makes one due, when there is time to spare
_FULL = 0.75


class Replacement(NamedTuple):
    """New segments for a part of the directory, which must not change before they are stored."""

    listed: list[Descriptor]
    old: slice
    new: list[Built]

    def store(self, txn: Txn, state: State) -> None:
        segments.replace(txn, state, self.listed, self.old, self.new)


def waiting(state: State, policy: Policy) -> float:
    """Against what makes a segment due."""
    rows = state.next_row_id - state.indexed_rows
    return rows and max(
        rows / policy.waiting_rows, (state.metadata_written - state.metadata_indexed) / policy.waiting_bytes
    )


def inputs(txn: Txn, state: State, generation: Generation) -> object:
    """A segment may hold deleted rows only for as long as no vacuum has passed them."""
    return state.next_segment, state.records_epoch


def piece(now: Context) -> Piece:
    """One segment for the first of the waiting rows, together with the smaller ones before it."""
    state, most_rows = now.state, now.policy.segment_rows
    listed, deleted = segments.directory(now.txn), items.deleted_row_ids(now.txn, state)
    built = segments.build(
        now.txn, state, state.indexed_rows, state.next_row_id, deleted, most_rows=most_rows
    )
    stop, replacement = built.following, Replacement(listed, slice(len(listed), None), [built])
    kept = _unmerged(
        [segments.fullness(each.rows, each.weight, most_rows) for each in listed],
        segments.fullness(len(built.row_ids), built.weight, most_rows),
        now.policy.segment_fanout,
    )
    if kept < len(listed):
        with suppress(native.DamagedError):  # of older rows, which must not keep these from their segment
            merged = _build_all(now, listed[kept].first, stop, deleted)
            replacement = Replacement(listed, slice(kept, None), merged)
    written = state.metadata_written if stop == state.next_row_id else state.metadata_indexed
    yield WRITE
    replacement.store(now.txn, now.state)
    now.state.indexed_rows, now.state.metadata_indexed = stop, written


def _unmerged(sizes: list[float], added: float, fanout: int) -> int:
    """How many segments stay. The rest are merged once that multiplies the largest, or fills one."""
    kept, total, largest = len(sizes), added, added
    for at in reversed(range(len(sizes))):
        total, largest = total + sizes[at], max(largest, sizes[at])
        if total > 1:
            break
        if total >= (1.5 if total >= _FULL else fanout - 0.5) * largest or len(sizes) - at >= 3 * fanout:
            kept = at
    return kept


def _build_all(now: Context, start: int, stop: int, deleted: UInt64s) -> list[Built]:
    built = []
    while start < stop:
        built.append(
            segments.build(now.txn, now.state, start, stop, deleted, most_rows=now.policy.segment_rows)
        )
        start = built[-1].following
    return built


def next_to_purge(txn: Txn, removed: UInt64s, start: int) -> Descriptor | None:
    """The first segment that ends after `start`, and whose range holds one of these row ids."""
    for each in segments.directory(txn):
        if each.stop > start and np.ptp(removed.searchsorted(np.array([each.first, each.stop], np.uint64))):
            return each
    return None


def purged(now: Context, target: Descriptor) -> Replacement:
    """The segment without its deleted rows, together with those before it that have shrunk."""
    listed = segments.directory(now.txn)
    sizes = [segments.fullness(each.rows, each.weight, now.policy.segment_rows) for each in listed]
    first = last = listed.index(target)
    while first and sum(sizes[first - 1 : last + 1]) <= _FULL:
        first -= 1
    new = _build_all(now, listed[first].first, target.stop, items.deleted_row_ids(now.txn, now.state))
    return Replacement(listed, slice(first, last + 1), new)
