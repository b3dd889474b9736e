"""Sets the kernel up for one generation at one commit, reusing what the last commit's set-up learnt."""

from __future__ import annotations

import math

from streamlsf.arrays import Numbers
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.kernels import native
from streamlsf.search import runs
from streamlsf.storage import items
from streamlsf.storage.announcing import Announcer
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.environment import Environment
from streamlsf.storage.state import State
from streamlsf.storage.values import Txn

_SHELF_NAMES = 2**17
_SHELF_BYTES = 16 * 2**20


class Prober:
    """Immutable, but for its shelf and pins, so that threads and snapshots share it.

    Those point into LMDB's map beyond the transaction that filled them. That is sound: LMDB keeps a value
    of half a page or more on pages of its own, and never moves it until it is rewritten. So it lies in the
    same place in all snapshots with the same `page_epoch`, log start or `records_epoch`.
    """

    def __init__(
        self, txn: Txn, state: State, matrix: FilterMatrix, environment: Environment, earlier: Prober | None
    ) -> None:
        self._state, serving, stays_put = state, state.serving, environment.page_bytes // 2
        same_records = earlier and earlier._state.records_epoch == state.records_epoch
        pins = earlier.records[0] if earlier and same_records else native.Pins(stays_put)
        rows_per_block = items.records(state).block_bytes // (state.vector_bytes + 32)
        self.records: tuple[native.Pins, bool, int, int] = (
            pins,
            state.dtype == "float16",
            max(state.next_number - 1, 0),
            max(rows_per_block.bit_length() - 1, 0),
        )
        if earlier and earlier._state.serving.number != serving.number:
            earlier = None
        self.buckets: Buckets = earlier.buckets if earlier else Buckets(serving.number, state.dim)
        self.announcer = Announcer(environment.path, self.buckets)

        if (
            earlier
            and earlier._state.serving.page_epoch == serving.page_epoch
            and not earlier.shelf.is_full()
        ):
            self.shelf: native.Shelf = earlier.shelf
        else:
            names = min(math.comb(serving.plan.m, serving.plan.eta) + 1, _SHELF_NAMES)
            self.shelf = native.Shelf(names, _SHELF_BYTES, stays_put, self.buckets.width)

        self._follow_log(txn, earlier if earlier and earlier._log_leads_to(state) else None, stays_put)
        log = self._chunks, self._log, serving.log_start, serving.log_end, self.buckets.log_entries.chunk_rows
        self.searcher = native.Searcher(
            matrix.kernel, serving.plan.eta, self.shelf, log, self.records, self._hidden
        )
        native.look_at_disk()  # so that the first query after opening knows

    def _log_leads_to(self, state: State) -> bool:
        mine, theirs = self._state.serving, state.serving
        same_start = (mine.log_start, mine.deletes_folded) == (theirs.log_start, theirs.deletes_folded)
        return same_start and self._state.changes <= state.changes

    def _follow_log(self, txn: Txn, earlier: Prober | None, stays_put: int) -> None:
        serving = self._state.serving
        self._chunks: native.Pins = earlier._chunks if earlier else native.Pins(stays_put)
        start = earlier._state.serving.log_end if earlier else serving.log_start
        self.announcer.rows_of(self.buckets.log_buckets, start, serving.log_end)
        names = self.buckets.log_buckets.read_numbers(txn, start, serving.log_end)
        self._log: list[runs.LogRun] = runs.with_entries(earlier._log if earlier else [], names, start)
        start = earlier._state.deleted_end if earlier else serving.deletes_folded
        self.announcer.rows_of(items.DELETED, start, self._state.deleted_end)
        deleted = items.DELETED.read_numbers(txn, start, self._state.deleted_end)
        self._hidden: list[Numbers] = runs.with_deletes(earlier._hidden if earlier else [], deleted)
