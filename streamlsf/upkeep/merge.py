"""Merging: moves the log's entries into bucket pages, and takes deleted items' entries out of them.

A merge goes through the buckets in order, some in each commit, and then drops the log, in parts too.
Until then a reader may meet an entry twice, as it does anyway for an item in several buckets.
"""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import UInt64s, distinct, joined, narrowed, without_repeats
from streamlsf.filters.matrix import buckets_of
from streamlsf.storage import items
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import DROPPED_PAGES, Txn
from streamlsf.storage.state import Generation, MergeProgress, State
from streamlsf.write.entries import as_signatures
from streamlsf.write.pacing import Pace

# A logged entry costs a query several times what a merged one does, but each merge rewrites the last
# page of every bucket.
LOG_SHARE = 16
_DELETED_SHARE = 8  # a deleted entry costs a query no more than a live one
LEAST_LOG = 1_024
_MOST_LOG = 2**20  # entries; each reader keeps 8 to 24 bytes for each
_STEP_BYTES = 3 * 2**22  # written in a usual step, for entries of _USUAL_ITEM_BYTES an item
_USUAL_ITEM_BYTES = 512
_BUCKET_BYTES = 1_500  # what visiting a bucket costs, in bytes written
_DROPPED_CHUNKS = DROPPED_PAGES  # of the log, in one commit
_PAST_ALL_BUCKETS = 2**64 - 1


def is_due(state: State, generation: Generation) -> bool:
    # A generation that nobody reads yet can put up with a longer log. The file keeps the room for good.
    entries = generation.entries if generation is state.serving else 3 * state.serving.entries
    deletes = state.deleted_end - generation.deletes_merged
    return (
        generation.merge is not None
        or generation.pending >= min(max(entries // LOG_SHARE, LEAST_LOG), _MOST_LOG)
        or deletes >= min(max(state.count // _DELETED_SHARE, LEAST_LOG // 4), _MOST_LOG)
    )


def has_pending(state: State, generation: Generation) -> bool:
    return bool(generation.pending) or generation.deletes_merged < state.deleted_end


class Worklist:
    """One merge's additions and removals, sorted by bucket. Any writer can work it out again."""

    def __init__(self, txn: Txn, generation: Generation, buckets: Buckets) -> None:
        assert generation.merge is not None
        self.identity = _identity(generation)
        log_stop, deleted_stop, _ = generation.merge
        names = buckets.log_buckets.read_values(txn, generation.log_start, log_stop)
        order = np.argsort(narrowed(names), kind="stable")
        self.added_to, self.positions = names[order], (order + generation.log_start).astype(np.uint64)

        deleted = np.sort(items.DELETED.read_values(txn, generation.deletes_merged, deleted_stop))
        stored = items.signatures(generation.number).take(txn, deleted)
        names, rows = buckets_of(as_signatures(stored), generation.plan)
        order = np.argsort(narrowed(names), kind="stable")
        self.removed_from, self.removed = names[order], stored.row_ids[rows[order]]
        self.names = distinct(joined([without_repeats(self.added_to), without_repeats(self.removed_from)]))


def _identity(generation: Generation) -> tuple[int, ...]:
    return generation.number, generation.log_start, generation.deletes_merged, *(generation.merge or ())[:2]


class _KeptWorklist:
    worklist: Worklist | None = None


def step(txn: Txn, environment: Environment, state: State, generation: Generation, pace: Pace) -> None:
    kept = environment.cache.of(_KeptWorklist)
    known, kept.worklist = kept.worklist, None  # put back only once its step has run through
    kept.worklist = _step(txn, state, generation, known, pace)


def _step(
    txn: Txn, state: State, generation: Generation, known: Worklist | None, pace: Pace
) -> Worklist | None:
    """Returns the worklist for the next step, if there is one."""
    buckets = Buckets(generation, state.dim)
    if generation.merge is None:
        log_stop = min(generation.log_end, generation.log_start + 2 * _MOST_LOG)
        # A delete can only be merged with, or after, the entries that it removes.
        deleted_stop = state.deleted_end if log_stop == generation.log_end else generation.deletes_merged
        generation.merge = MergeProgress(
            log_stop, min(deleted_stop, generation.deletes_merged + 2 * _MOST_LOG), 0
        )
    if generation.merge.next_bucket != _PAST_ALL_BUCKETS:
        work = known
        if work is None or work.identity != _identity(generation):
            work = Worklist(txn, generation, buckets)
        names = work.names[work.names.searchsorted(np.uint64(generation.merge.next_bucket)) :]
        item_bytes = (
            (generation.entries + generation.pending) * buckets.log_entries.row_bytes / max(state.count, 1)
        )
        budget = int(
            min(_STEP_BYTES * min(pace.scale * max(item_bytes / _USUAL_ITEM_BYTES, 1), 4), state.step_bytes)
        )
        done = _merge_some(txn, generation, buckets, work, names[: budget // _BUCKET_BYTES + 1], budget)
        if done < len(names):
            generation.merge = generation.merge._replace(next_bucket=int(names[done]))
            return work
        generation.merge = generation.merge._replace(next_bucket=_PAST_ALL_BUCKETS)
    _drop_some_log(txn, generation, buckets)
    return None


def _drop_some_log(txn: Txn, generation: Generation, buckets: Buckets) -> None:
    assert generation.merge is not None
    log_stop, deleted_stop, _ = generation.merge
    stop = min(log_stop, generation.log_start + _DROPPED_CHUNKS * buckets.log_entries.chunk_rows)
    buckets.drop_log(txn, generation, stop)
    generation.merged_early = log_stop - stop
    if stop == log_stop:
        generation.deletes_merged, generation.merge = deleted_stop, None


def _merge_some(
    txn: Txn, generation: Generation, buckets: Buckets, work: Worklist, names: UInt64s, budget: int
) -> int:
    if not len(names):
        return 0
    offset, added_ends = int(work.added_to.searchsorted(names[0])), work.added_to.searchsorted(names, "right")
    added_ends = (
        added_ends[: added_ends.searchsorted(offset + budget // buckets.log_entries.row_bytes) + 1] - offset
    )
    removed_start = int(work.removed_from.searchsorted(names[0]))
    removed_ends = work.removed_from.searchsorted(names, "right").tolist()
    entries = buckets.log_entries.take(txn, work.positions[offset : offset + added_ends[-1]])
    written = added_start = done = 0
    for name, added_end, removed_end in zip(names.tolist(), added_ends.tolist(), removed_ends, strict=False):
        added, removed = entries[added_start:added_end], work.removed[removed_start:removed_end]
        written += _BUCKET_BYTES + buckets.update(txn, generation, name, added, removed)
        added_start, removed_start, done = added_end, removed_end, done + 1
        if written >= budget:
            break
    generation.merged_early += added_start
    return done
