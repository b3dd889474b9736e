"""The row ids that are deleted and not yet vacuumed, in sorted runs that are merged by like size."""

from __future__ import annotations

import functools
from array import array
from pathlib import Path

import numpy as np

from streamlsf.arrays import NO_ROW_IDS, UInt64s, joined, runs_to_keep
from streamlsf.storage import items
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.prefetch import prefetch_rows
from streamlsf.storage.state import State

_FEW_ROW_IDS = 256  # are sorted without NumPy, whose code a search after a commit would have to load first


class Deletions:
    def __init__(self, txn: Txn, state: State, folder: Path, earlier: Deletions | None) -> None:
        self.start, self.end = state.deleted_start, state.deleted_end
        if earlier and (earlier.start != self.start or earlier.end > self.end):
            earlier = None
        self.runs: list[memoryview] = earlier.runs if earlier else []
        if (start := earlier.end if earlier else self.start) < self.end:
            prefetch_rows(folder, items.DELETED, start, self.end)
            self.runs = with_deletes(self.runs, items.DELETED.read_bytes(txn, start, self.end))

    def starting_at(self, row_id: int) -> UInt64s:
        if not self.runs:
            return NO_ROW_IDS
        runs = map(np.asarray, self.runs)
        return np.sort(joined([run[run.searchsorted(np.uint64(row_id)) :] for run in runs]), kind="stable")

    @functools.cached_property
    def row_ids(self) -> UInt64s:
        return self.starting_at(0)


def with_deletes(runs: list[memoryview], packed_row_ids: bytes) -> list[memoryview]:
    kept = runs_to_keep(list(map(len, runs)), len(packed_row_ids) // 8)
    merged = memoryview(b"".join([*runs[kept:], packed_row_ids])).cast("Q")
    ordered = array("Q", sorted(merged)) if len(merged) <= _FEW_ROW_IDS else np.sort(merged).data
    return [*runs[:kept], memoryview(ordered)]
