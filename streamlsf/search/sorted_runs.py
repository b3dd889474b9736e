"""What a reader keeps in memory of the log: sorted runs, merged by like size so that they stay few."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamlsf.arrays import NO_ROW_IDS, Offsets, UInt64s, joined, lengths, narrowed, runs_to_keep
from streamlsf.storage import items
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.prefetch import prefetch_rows
from streamlsf.storage.state import State


class LogRun(NamedTuple):
    """`LogRun` of search.h. Each bucket is named once, so that a look-up stays within the CPU's cache."""

    buckets: UInt64s
    ends: Offsets
    positions: UInt64s


def with_entries(
    runs: list[LogRun], names: UInt64s, start: int, every_name: int | None = None
) -> list[LogRun]:
    """`names` are the buckets of the log's entries from position `start` on, below `every_name` if given."""
    if not len(names):
        return runs
    kept = runs_to_keep([len(run.positions) for run in runs], len(names))
    new = np.arange(start, start + len(names), dtype=np.uint64)
    positions = joined([*(run.positions for run in runs[kept:]), new])
    keys = narrowed(joined([*(np.repeat(run.buckets, lengths(run.ends)) for run in runs[kept:]), names]))
    # In the log's order, a bucket's entries often share a page. With more names, few share a bucket.
    order = np.argsort(keys, kind="stable" if keys.itemsize <= 2 else None)
    if every_name and 2 * len(keys) >= every_name:
        ends = np.cumsum(np.bincount(keys.astype(np.int64), minlength=every_name))
        return [*runs[:kept], LogRun(np.arange(len(ends), dtype=np.uint64), ends, positions[order])]
    keys = keys[order]
    ends = np.append(np.flatnonzero(keys[1:] != keys[:-1]) + 1, len(keys))
    return [*runs[:kept], LogRun(keys[ends - 1].astype(np.uint64), ends, positions[order])]


class Deletions:
    """The row ids that are deleted, and not yet vacuumed."""

    def __init__(self, txn: Txn, state: State, folder: Path, earlier: Deletions | None) -> None:
        self._start, self._end = state.deleted_start, state.deleted_end
        if earlier and (earlier._start != self._start or earlier._end > self._end):
            earlier = None
        self.runs: list[UInt64s] = earlier.runs if earlier else []
        if (start := earlier._end if earlier else self._start) < self._end:
            prefetch_rows(folder, items.DELETED, start, self._end)
            self.runs = with_deletes(self.runs, items.DELETED.read_values(txn, start, self._end))

    def starting_at(self, row_id: int) -> UInt64s:
        if not self.runs:
            return NO_ROW_IDS
        return np.sort(
            joined([run[run.searchsorted(np.uint64(row_id)) :] for run in self.runs]), kind="stable"
        )

    @functools.cached_property
    def row_ids(self) -> UInt64s:
        return self.starting_at(0)


def with_deletes(runs: list[UInt64s], row_ids: UInt64s) -> list[UInt64s]:
    kept = runs_to_keep([len(run) for run in runs], len(row_ids))
    return [*runs[:kept], np.sort(joined([*runs[kept:], row_ids]))]
