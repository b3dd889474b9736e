"""Sets the kernel up for one generation at one commit, by what has changed since the last set-up."""

from __future__ import annotations

import functools
import math
from pathlib import Path
from typing import Protocol

from streamlsf.filters.matrix import FilterMatrix
from streamlsf.kernels import native
from streamlsf.storage import items, prefetch, segments
from streamlsf.storage.buckets import Buckets, Fetcher
from streamlsf.storage.chunked_log import ChunkedLog
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.rewrites import checks_caches
from streamlsf.storage.state import Committed, Generation, State

_BUCKET_CACHE_NAMES = 2**17
_COPIED_PAGES = 8_192  # the bucket cache has room for so many that are just too small to be pointed to
_LEAST_LOG_ROOM, _LOG_ROOM_SHARE = 1_024, 8  # of the entries in buckets: more than a merge lets the log have


class View(Protocol):
    """What the class of view.py has without reading anything."""

    environment: Environment
    state: State
    base: State
    committed: Committed
    matrix: FilterMatrix
    stable_size: int


class _Caches:
    """Of one generation. All its states share them, in any thread, as each pointer has a version."""

    def __init__(
        self,
        txn: Txn,
        state: State,
        matrix: FilterMatrix,
        folder: Path,
        stable_size: int,
        earlier: _Caches | None,
    ) -> None:
        plan = state.serving.plan
        self._generation = state.serving.number
        self.buckets = Buckets(state.serving, state.dim)
        names = min(math.comb(plan.m, plan.eta) + 1, _BUCKET_CACHE_NAMES)
        self.bucket_cache = native.BucketCache(
            names, _COPIED_PAGES * stable_size, stable_size, self.buckets.width
        )
        if earlier and earlier._serves_records(state):
            self._records: native.PointerCache = earlier._records
            self._first_pass: int = earlier._first_pass
        else:
            self._records = native.PointerCache(stable_size)
            self._first_pass = state.rewritten_records.passes
        rows_per_block = items.records(state).full_block_bytes(txn) // (state.vector_bytes + 32)
        self.searcher = native.Searcher(
            filters=matrix.query_kernel,
            eta=plan.eta,
            bucket_cache=self.bucket_cache,
            chunk_rows=self.buckets.log_entries.chunk_rows,
            record_pointers=self._records,
            half=state.dtype == "float16",
            block_shift=max(rows_per_block.bit_length() - 1, 0),
            code_rotation=segments.code_rotation(state.dim, state.rotation_seed),
            make_fetcher=functools.partial(Fetcher, buckets=self.buckets),
            prefetcher=prefetch.prefetcher(folder, self.buckets, state.count),
            checks_caches=checks_caches(),
        )

    def serve(self, state: State) -> bool:
        return (
            state.serving.number == self._generation
            and self._serves_records(state)
            and not self.bucket_cache.is_full()
        )

    def _serves_records(self, state: State) -> bool:
        """Their pointers have room for only so many versions."""
        return 0 <= state.rewritten_records.passes - self._first_pass < native.POINTER_VERSIONS - 1


class _IndexedLog:
    """The log's positions from `start` on, by bucket. It is replaced when it is full or mostly merged."""

    def __init__(self, generation: Generation, start: int, room: int, chunks: native.PointerCache) -> None:
        self.generation, self._start, self.limit = generation.number, start, start + room
        name_stop = min(generation.plan.m**generation.plan.eta, 2**64 - 1)
        self.index = native.LogIndex(start, room, name_stop)
        self.chunks = chunks

    def serves(self, generation: Generation, start: int, stop: int) -> bool:
        return (
            generation.number == self.generation
            and 0 <= start - self._start <= stop - start
            and start <= self.index.end()
            and stop <= self.limit
        )

    def extend(self, txn: Txn, names: ChunkedLog, stop: int) -> None:
        if (start := self.index.end()) < stop:
            self.index.extend(start, names.read_bytes(txn, start, stop))


class Prober:
    """Immutable, but for the caches that it shares with others, so that threads and snapshots share it."""

    __slots__ = ("_caches", "_frame", "_log", "_uncommitted_log", "buckets", "searcher")
    _caches: _Caches
    _log: _IndexedLog
    _uncommitted_log: _IndexedLog | None

    def __init__(self, txn: Txn, view: View, deleted_runs: list[memoryview], earlier: Prober | None) -> None:
        state, committed, serving = view.state, view.committed, view.state.serving
        start, stop, shared_stop = serving.log_start, serving.log_end, view.base.serving.log_end
        self._frame: tuple[int, int, int] = state.revision, start, state.rewritten_records.passes
        if (
            earlier
            and earlier._frame == self._frame
            and state.revision
            and stop <= earlier._log.limit
            and not earlier._caches.bucket_cache.is_full()
        ):
            self._caches, self._log = earlier._caches, earlier._log
        else:
            self._find_caches(txn, view, earlier)
        self.buckets: Buckets = self._caches.buckets
        log, names = self._log.index, self.buckets.log_buckets
        if log.read_chunks(txn, names.prefix, names.chunk_rows, committed.log_end) < shared_stop:
            self._log.extend(txn, names, shared_stop)
        logs: tuple[native.LogIndex, ...] = (log,) if start < stop else ()
        self._uncommitted_log = None
        if shared_stop < stop:  # these positions get another meaning if the transaction is undone
            added = earlier._uncommitted_log if earlier else None
            if added is None or not added.serves(serving, shared_stop, stop):
                added = _IndexedLog(serving, shared_stop, 2 * (stop - shared_stop), self._log.chunks)
            added.extend(txn, names, stop)
            self._uncommitted_log, logs = added, (log, added.index)
        self.searcher: native.Searcher = self._caches.searcher.at(
            self._log.chunks,
            logs,
            start,
            shared_stop,
            stop,
            committed.log_end,
            (serving.merge.log_stop, serving.merge.next_bucket) if serving.merge else (0, 0),
            committed.next_row_id and committed.next_row_id - 1,
            serving.rewritten_buckets,
            state.rewritten_records,
            deleted_runs,
        )

    def _find_caches(self, txn: Txn, view: View, earlier: Prober | None) -> None:
        """After more than the usual commit."""
        state, folder, caches = view.state, view.environment.path, earlier._caches if earlier else None
        if caches is None or not caches.serve(state):
            caches = _Caches(txn, state, view.matrix, folder, view.stable_size, caches)
        self._caches, serving, stop = caches, state.serving, view.base.serving.log_end
        if earlier and earlier._log.serves(serving, serving.log_start, stop):
            self._log = earlier._log
            return
        room = max(2 * (stop - serving.log_start), serving.entries // _LOG_ROOM_SHARE, _LEAST_LOG_ROOM)
        chunks = earlier._log.chunks if earlier and earlier._log.generation == serving.number else None
        if chunks is None or not chunks.has_room_for_copies():
            chunks = native.PointerCache(view.stable_size)
        self._log = _IndexedLog(serving, serving.log_start, room, chunks)
        prefetch.prefetch_rows(folder, caches.buckets.log_buckets, serving.log_start, stop)
