"""Merging: moves the log's entries into bucket pages, and takes deleted items' entries out of them.

A merge goes through the buckets in order, some in each commit, and then drops the log, in parts too.
Until then a reader may meet an entry twice, as it does anyway for an item in several buckets.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from streamlsf.arrays import UInt8s, UInt64s, distinct, joined, narrowed, without_repeats
from streamlsf.filters.matrix import buckets_of
from streamlsf.policy import Policy
from streamlsf.storage import items
from streamlsf.storage.bucket_updates import BUCKET_BYTES, BucketUpdates, Changes
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.chunked_log import ChunkedLog
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, MergeProgress, State
from streamlsf.write.entries import as_signatures
from streamlsf.write.journaling import empty_journal
from streamlsf.write.pacing import WRITE, Context, Piece

_USUAL_ITEM_BYTES = 512  # of entries; steps grow with larger items, to keep up with the writes
_MOST_HELD_BYTES = 2**25  # of entries, read ahead from the log
_READ_BYTES = 2**25  # of the log, in a usual slice
_PAST_ALL_BUCKETS = 2**64 - 1


def waiting(state: State, generation: Generation, policy: Policy) -> float:
    """Against what makes a merge due."""
    # A generation that nobody reads yet can put up with a longer log. The file keeps the room for good.
    entries = generation.entries if generation is state.serving else 6 * state.serving.entries
    enough_entries = min(max(entries * policy.log_share, policy.least_log), policy.most_log)
    enough_deletes = min(max(state.count * policy.deleted_share, policy.least_log / 4), policy.most_log)
    return max(
        generation.pending / enough_entries, (state.deleted_end - generation.deletes_merged) / enough_deletes
    )


def inputs(txn: Txn, state: State, generation: Generation) -> object:
    return generation.page_epoch, generation.log_start, generation.deletes_merged, generation.merge


def piece(now: Context) -> Piece:
    buckets, progress = Buckets(now.generation, now.state.dim), now.generation.merge or _start(now)
    work = _Worklist(now.txn, now.generation, buckets, progress)
    done, held, reach = 0, range(0), 1
    entries = np.empty((0, buckets.log_entries.row_bytes), np.uint8)
    if not len(work.names):
        yield WRITE
        _claim(now)
    while done < len(work.names):
        if done == held.stop:
            # Small commits scatter a bucket's entries over the log, so reading it for each step would be
            # dear. Reading ever further ahead wastes little if this process ends after a step or two.
            budget, reach = _step_bytes(now, buckets) * reach, min(8 * reach, 2**20)
            held = range(done, work.stop_within(done, budget, buckets.log_entries.row_bytes))
            entries = yield from _gather(now, buckets.log_entries, work.positions_of(held))
        budget = _step_bytes(now, buckets)
        stop = min(held.stop, done + int(budget) // BUCKET_BYTES + 1)
        updates = BucketUpdates(now.txn, buckets, work.changes(done, stop, entries), budget)
        done, entries = done + updates.count, entries[updates.added :]
        yield WRITE
        _claim(now)
        updates.store(now.txn, now.generation)
        now.generation.merged_early += updates.added
        if done < len(work.names):
            now.generation.merge = progress._replace(next_bucket=int(work.names[done]))
            yield None
    _drop_some_log(now, buckets, progress)


def _start(now: Context) -> MergeProgress:
    generation, most = now.generation, 2 * now.policy.most_log
    log_stop = min(generation.log_end, generation.log_start + most)
    # A delete can only be merged with, or after, the entries that it removes.
    deleted_stop = now.state.deleted_end if log_stop == generation.log_end else generation.deletes_merged
    return MergeProgress(log_stop, min(deleted_stop, generation.deletes_merged + most), 0)


def _claim(now: Context) -> None:
    """What a merge will drop, and what a vacuum will then remove, must have left the journal."""
    if now.generation.merge is None:
        empty_journal(now.txn, now.state)


def _step_bytes(now: Context, buckets: Buckets) -> float:
    entries = now.generation.entries + now.generation.pending
    item_bytes = entries * buckets.log_entries.row_bytes / max(now.state.count, 1)
    scale = min(now.scale * max(item_bytes / _USUAL_ITEM_BYTES, 1), 4)
    return min(now.policy.merge_step_bytes * scale, now.state.step_bytes)


class _Worklist:
    """The additions and removals that a merge has left, sorted by bucket."""

    def __init__(self, txn: Txn, generation: Generation, buckets: Buckets, progress: MergeProgress) -> None:
        log_stop, deleted_stop, next_bucket = progress
        if next_bucket == _PAST_ALL_BUCKETS:
            log_stop, deleted_stop = generation.log_start, generation.deletes_merged
        names = buckets.log_buckets.read_values(txn, generation.log_start, log_stop)
        order = _sorted_from(names, next_bucket)
        added_to, self._positions = names[order], (order + generation.log_start).astype(np.uint64)

        deleted = np.sort(items.DELETED.read_values(txn, generation.deletes_merged, deleted_stop))
        stored = items.signatures(generation.number).take(txn, deleted)
        names, rows = buckets_of(as_signatures(stored), generation.plan)
        order = _sorted_from(names, next_bucket)
        removed_from, self._removed = names[order], stored.row_ids[rows[order]]

        self.names = distinct(joined([without_repeats(added_to), without_repeats(removed_from)]))
        self._added_starts = np.append(added_to.searchsorted(self.names), len(added_to))
        self._removed_starts = np.append(removed_from.searchsorted(self.names), len(removed_from))

    def stop_within(self, start: int, budget: float, entry_bytes: int) -> int:
        """How far steps with this budget in all can come, if their entries are to be held in memory."""
        most_entries = self._added_starts[start] + min(int(budget), _MOST_HELD_BYTES) // entry_bytes
        by_entries = int(self._added_starts.searchsorted(most_entries, "right"))
        return min(by_entries, start + int(budget) // BUCKET_BYTES + 1, len(self.names))

    def positions_of(self, places: range) -> UInt64s:
        positions: UInt64s = self._positions[
            self._added_starts[places.start] : self._added_starts[places.stop]
        ]
        return positions

    def changes(self, start: int, stop: int, entries: UInt8s) -> Changes:
        """`entries` begin with those of the first bucket."""
        added, removed = self._added_starts[start : stop + 1], self._removed_starts[start : stop + 1]
        return Changes(
            self.names[start:stop],
            entries,
            added[1:] - added[0],
            self._removed[removed[0] :],
            removed[1:] - removed[0],
        )


def _sorted_from(names: UInt64s, least: int) -> np.ndarray:
    order = np.argsort(narrowed(names), kind="stable")
    return order[np.count_nonzero(names < np.uint64(least)) :]


def _gather(now: Context, log: ChunkedLog, positions: UInt64s) -> Generator[None, None, UInt8s]:
    entries, order = np.empty((len(positions), log.row_bytes), np.uint8), np.argsort(positions)
    ordered, start, read = positions[order], 0, 0.0
    while start < len(ordered):
        if read >= _READ_BYTES * now.scale:
            read = 0
            yield None
        size = min(_READ_BYTES * now.scale, 2**21)  # which stays in the CPU's cache
        stop = int(ordered.searchsorted(ordered[start] + np.uint64(size // log.row_bytes), "right"))
        entries[order[start:stop]] = log.take(now.txn, ordered[start:stop])
        start, read = stop, read + min(size, (stop - start) * log.chunk_rows * log.row_bytes)
    return entries


def _drop_some_log(now: Context, buckets: Buckets, progress: MergeProgress) -> None:
    generation, chunks = now.generation, now.policy.pages_to_drop(now.scale)
    stop = min(progress.log_stop, generation.log_start + chunks * buckets.log_entries.chunk_rows)
    buckets.drop_log(now.txn, generation, stop)
    generation.merged_early = progress.log_stop - stop
    if stop < progress.log_stop:
        generation.merge = progress._replace(next_bucket=_PAST_ALL_BUCKETS)
    else:
        generation.deletes_merged, generation.merge = progress.deleted_stop, None
