"""Keeps the segments of the metadata index up to date, and few.

New rows wait until there are enough for a segment. Segments are merged by building one afresh for their rows.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from streamlsf.arrays import UInt64s
from streamlsf.kernels import native
from streamlsf.storage import segments
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.segments import Built, Descriptor
from streamlsf.storage.state import State

# Readers index the waiting rows in memory, anew after each commit.
_LEAST_ROWS, _LEAST_BYTES = 64, 2**16
_FANOUT = 8
_FULL = 0.75


def has_backlog(state: State) -> bool:
    """After an upgrade or a rebuild, or where a write has met damage."""
    return state.next_row_id - state.indexed_rows >= _LEAST_ROWS


def after_adding(
    txn: Txn, state: State, rows: int, metadata_bytes: int, deleted_from: Callable[[int], UInt64s]
) -> None:
    """`deleted_from(row_id)` gives the deleted row ids from that one on, sorted."""
    waiting = state.next_row_id - state.indexed_rows
    if waiting - rows >= _LEAST_ROWS or (waiting < _LEAST_ROWS and metadata_bytes < _LEAST_BYTES):
        return
    with suppress(native.DamagedError):  # of older rows, which must not cost the user these; upkeep will tell
        listed = segments.directory(txn)
        new = _build_all(txn, state, state.indexed_rows, state.next_row_id, deleted_from(state.indexed_rows))
        kept = _unmerged([each.fullness for each in listed], sum(built.fullness for built in new))
        try:
            if kept < len(listed):
                new = _build_all(
                    txn, state, listed[kept].first, state.next_row_id, deleted_from(listed[kept].first)
                )
        except native.DamagedError:
            kept = len(listed)
        segments.replace(txn, state, listed, slice(kept, None), new)
        state.indexed_rows = state.next_row_id


def _unmerged(sizes: list[float], added: float) -> int:
    """How many segments stay. The rest are merged once that multiplies the largest, or fills one."""
    kept, total, largest = len(sizes), added, added
    for at in reversed(range(len(sizes))):
        total, largest = total + sizes[at], max(largest, sizes[at])
        if total > 1:
            break
        if total >= (1.5 if total >= _FULL else _FANOUT - 0.5) * largest:
            kept = at
    return kept


def _build_all(txn: Txn, state: State, start: int, stop: int, deleted: UInt64s) -> list[Built]:
    built = []
    while start < stop:
        built.append(segments.build(txn, state, start, stop, deleted))
        start = built[-1].following
    return built


def index_backlog(txn: Txn, state: State, deleted: UInt64s) -> None:
    """One step of upkeep."""
    built, listed = (
        segments.build(txn, state, state.indexed_rows, state.next_row_id, deleted),
        segments.directory(txn),
    )
    segments.replace(txn, state, listed, slice(len(listed), None), [built])
    state.indexed_rows = built.following


def next_to_purge(txn: Txn, removed: UInt64s, start: int) -> Descriptor | None:
    """The first segment that ends after `start`, and whose range holds one of these row ids."""
    for each in segments.directory(txn):
        if each.stop > start and np.ptp(removed.searchsorted(np.array([each.first, each.stop], np.uint64))):
            return each
    return None


def purge(txn: Txn, state: State, target: Descriptor, deleted: UInt64s) -> None:
    """Builds the segment again without the deleted rows, together with those before it that have shrunk."""
    listed = segments.directory(txn)
    first = last = listed.index(target)
    while first and sum(each.fullness for each in listed[first - 1 : last + 1]) <= _FULL:
        first -= 1
    new = _build_all(txn, state, listed[first].first, target.stop, deleted)
    segments.replace(txn, state, listed, slice(first, last + 1), new)
