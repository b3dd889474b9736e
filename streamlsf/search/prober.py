"""Sets the kernel up for one generation at one commit, reusing what the last commit's set-up learnt."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import Numbers, joined
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.kernels import native
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.items import DELETED
from streamlsf.storage.state import Generation, State
from streamlsf.storage.values import Txn

_SHELF_NAMES = 2**17
_SHELF_BYTES = 16 * 2**20


class Prober:
    """Immutable, but for its shelves, so that threads and snapshots share it.

    The shelves point into LMDB's map beyond the transaction that filled them. That is sound: LMDB keeps
    a value of half a page or more on pages of its own, and never moves it until it is rewritten. So it
    lies in the same place in every snapshot in which `page_epoch`, or the log's start, is the same.
    """

    def __init__(
        self,
        txn: Txn,
        state: State,
        matrix: FilterMatrix,
        lmdb_page_bytes: int,
        earlier: Prober | None = None,
    ) -> None:
        generation = state.serving
        self.generation, self.deleted_end = generation, state.deleted_end
        if earlier and not earlier._leads_to(generation, state):
            earlier = None
        self.buckets: Buckets = earlier.buckets if earlier else Buckets(generation.number, state.dim)
        self.borrowed_from = lmdb_page_bytes // 2

        before = earlier.generation if earlier else None
        same_pages = before and before.page_epoch == generation.page_epoch
        self._pages: native.Shelf = self._shelf(
            earlier._pages if earlier and same_pages else None, self.buckets.width
        )
        if before and (before.log_start, before.deletes_folded) != (
            generation.log_start,
            generation.deletes_folded,
        ):
            earlier = None
        self._chunks: native.Shelf = self._shelf(earlier._chunks if earlier else None, 0)

        start = earlier.generation.log_end if earlier else generation.log_start
        names = self.buckets.log_buckets.read_numbers(txn, start, generation.log_end)
        positions = np.arange(start, generation.log_end, dtype=np.uint64)
        self._log: list[tuple[Numbers, ...]] = _with_run(earlier._log if earlier else [], (names, positions))
        start = earlier.deleted_end if earlier else generation.deletes_folded
        deleted = DELETED.read_numbers(txn, start, state.deleted_end)
        self._hidden: list[tuple[Numbers, ...]] = _with_run(earlier._hidden if earlier else [], (deleted,))
        self.searcher = native.Searcher(
            matrix.kernel,
            generation.plan.eta,
            state.dtype == "float16",
            self._pages,
            self._chunks,
            self._log,
            generation.log_end,
            self.buckets.log_entries.chunk_rows,
            [numbers for (numbers,) in self._hidden],
        )

    def _leads_to(self, generation: Generation, state: State) -> bool:
        mine = self.generation
        return (
            mine.number == generation.number
            and mine.log_end <= generation.log_end
            and self.deleted_end <= state.deleted_end
        )

    def _shelf(self, earlier: native.Shelf | None, width: int) -> native.Shelf:
        if earlier and not earlier.is_full():
            return earlier
        names = (
            self.generation.plan.m**self.generation.plan.eta
            if width
            else self.generation.entries // 64 + self.generation.pending
        )
        return native.Shelf(min(names + 1024, _SHELF_NAMES), _SHELF_BYTES, self.borrowed_from, width)


def _with_run(runs: list[tuple[Numbers, ...]], new: tuple[Numbers, ...]) -> list[tuple[Numbers, ...]]:
    """Runs are columns sorted by the first. Merging those of like size keeps them few and cheap."""
    if not len(new[0]):
        return runs
    runs = list(runs)
    while runs and len(runs[-1][0]) <= 2 * len(new[0]):
        new = tuple(joined([older, newer]) for older, newer in zip(runs.pop(), new, strict=True))
    order = np.argsort(new[0])
    return [*runs, tuple(column[order] for column in new)]
