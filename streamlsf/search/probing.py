"""Sets the kernel up for one generation at one commit, reusing what the last commit's set-up learnt."""

from __future__ import annotations

import functools
import math
from pathlib import Path

from streamlsf.arrays import UInt64s
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.kernels import native
from streamlsf.search import sorted_runs
from streamlsf.storage import items, segments
from streamlsf.storage.buckets import Buckets, Fetcher
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.prefetch import Prefetcher, prefetch_rows
from streamlsf.storage.state import Committed, State

_BUCKET_CACHE_NAMES = 2**17
_COPIED_PAGES = 8_192  # the bucket cache has room for so many that are just too small to be pointed to


class Prober:
    """Immutable, but for its bucket cache and pointer cache, so that threads and snapshots share it.

    Those point into LMDB's map beyond the transaction that filled them. That is sound: LMDB keeps a value
    of half a page or more on pages of its own, and never moves it until it is rewritten. So it lies in the
    same place in all snapshots with the same `page_epoch`, log start or `records_epoch`.
    """

    def __init__(
        self,
        txn: Txn,
        state: State,
        committed: Committed,
        matrix: FilterMatrix,
        deleted_runs: list[UInt64s],
        folder: Path,
        stable_size: int,
        earlier: Prober | None,
    ) -> None:
        self._state, serving = state, state.serving
        same_records = earlier and earlier._state.records_epoch == state.records_epoch
        self._records: native.PointerCache = (
            earlier._records if earlier and same_records else native.PointerCache(stable_size)
        )
        if earlier and earlier._state.serving.number != serving.number:
            earlier = None
        self.buckets: Buckets = earlier.buckets if earlier else Buckets(serving, state.dim)

        if (
            earlier
            and earlier._state.serving.page_epoch == serving.page_epoch
            and not earlier.bucket_cache.is_full()
        ):
            self.bucket_cache: native.BucketCache = earlier.bucket_cache
        else:
            names = min(math.comb(serving.plan.m, serving.plan.eta) + 1, _BUCKET_CACHE_NAMES)
            self.bucket_cache = native.BucketCache(
                names, _COPIED_PAGES * stable_size, stable_size, self.buckets.width
            )

        self._follow_log(
            txn, folder, earlier if earlier and earlier._log_leads_to(state) else None, stable_size
        )
        rows_per_block = items.records(state).full_block_bytes(txn) // (state.vector_bytes + 32)
        self.searcher = native.Searcher(
            filters=matrix.query_kernel,
            eta=serving.plan.eta,
            bucket_cache=self.bucket_cache,
            log_pointers=self._chunks,
            log_runs=self._log,
            log_start=state.serving.log_start,
            log_end=state.serving.log_end,
            chunk_rows=self.buckets.log_entries.chunk_rows,
            record_pointers=self._records,
            half=state.dtype == "float16",
            last_row_id=max(committed.next_row_id - 1, 0),
            block_shift=max(rows_per_block.bit_length() - 1, 0),
            deleted_runs=deleted_runs,
            stable_log_end=committed.log_end,
            code_rotation=segments.code_rotation(state.dim, state.rotation_seed),
            make_fetcher=functools.partial(Fetcher, buckets=self.buckets),
            prefetch=Prefetcher(folder, self.buckets),
        )
        native.look_at_disk()  # so that the first query after opening knows

    def _log_leads_to(self, state: State) -> bool:
        mine, theirs = self._state.serving, state.serving
        return mine.log_start == theirs.log_start and mine.log_end <= theirs.log_end

    def _follow_log(self, txn: Txn, folder: Path, earlier: Prober | None, stable_size: int) -> None:
        serving = self._state.serving
        self._chunks: native.PointerCache = earlier._chunks if earlier else native.PointerCache(stable_size)
        start = earlier._state.serving.log_end if earlier else serving.log_start
        prefetch_rows(folder, self.buckets.log_buckets, start, serving.log_end)
        names = self.buckets.log_buckets.read_values(txn, start, serving.log_end)
        self._log: list[sorted_runs.LogRun] = sorted_runs.with_entries(
            earlier._log if earlier else [], names, start, serving.plan.m if serving.plan.eta == 1 else None
        )
