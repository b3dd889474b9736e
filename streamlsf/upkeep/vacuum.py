"""Vacuuming: removes the rows of deleted items, once their entries have been merged away.

It is due by their number, or by their bytes. A delete does not look at the size of what it removes, so upkeep
weighs the deleted items whenever enough has been written for that to matter.
"""

from __future__ import annotations

import math

import numpy as np

from streamlsf.policy import Policy
from streamlsf.storage import items
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.lmdb.values import Txn, pages_in_use
from streamlsf.storage.state import Generation, State, VacuumProgress, Weighing
from streamlsf.upkeep import indexing
from streamlsf.write.journaling import empty_journal
from streamlsf.write.pacing import WRITE, Context, Piece

_SLICE_WEIGHED = 2**11  # deleted items


def waiting(state: State, policy: Policy) -> float:
    """Against what makes a vacuum due, by the number of the items."""
    removable = state.serving.deletes_merged - state.deleted_start
    return removable / max(state.count * policy.vacuum_share, policy.least_vacuumed)


def is_heavy(state: State, policy: Policy) -> bool:
    """Whether the deleted items that have been weighed are worth a merge and a vacuum, however few."""
    return state.weighed.deleted_bytes >= _enough_bytes(state, policy)


def waiting_bytes(state: State, policy: Policy) -> float:
    """How much the file may have grown for want of a vacuum, against what makes one due."""
    weighed, heavy = state.weighed, is_heavy(state, policy)
    if not heavy and max(weighed.deleted_stop, state.deleted_start) == state.deleted_end:
        return 0.0
    unknown = state.metadata_written - weighed.metadata_written
    return (unknown + heavy * weighed.deleted_bytes) / _enough_bytes(state, policy)


def _enough_bytes(state: State, policy: Policy) -> float:
    return max(state.weighed.stored_bytes * policy.vacuum_share, policy.least_vacuumed_bytes)


def inputs(txn: Txn, state: State, generation: Generation) -> object:
    return state.records_epoch, state.next_segment, state.next_generation, state.weighed


def weigh(now: Context) -> Piece:
    state, weighed = now.state, now.state.weighed
    start = max(weighed.deleted_stop, state.deleted_start)
    stop = min(start + math.ceil(_SLICE_WEIGHED * now.scale), state.deleted_end)
    deleted = np.sort(items.DELETED.read_values(now.txn, start, stop))
    weighed = Weighing(
        stop,
        weighed.deleted_bytes + items.METADATA.bytes_of(now.txn, deleted),
        pages_in_use(now.txn) * state.page_bytes,
        state.metadata_written if stop == state.deleted_end else weighed.metadata_written,
    )
    yield WRITE
    now.state.weighed = weighed


def piece(now: Context) -> Piece:
    deleted_stop, start = now.state.vacuum or (now.state.serving.deletes_merged, 0)
    deleted = np.sort(items.DELETED.read_values(now.txn, now.state.deleted_start, deleted_stop))
    records, signatures = items.records(now.state), items.signatures(now.generation.number)
    while True:
        # The blocks keep in step with the segments, of which a step builds at most one again.
        segment, rebuilt = indexing.next_to_purge(now.txn, deleted, start), None
        stop = segment.stop if segment else now.state.next_row_id
        budget = min(now.policy.vacuum_step_bytes * now.scale, now.state.step_bytes)
        of_records = records.purge(now.txn, deleted, start, stop, budget)
        of_metadata = items.METADATA.purge(now.txn, deleted, start, of_records.stop, budget)
        stop = of_metadata.stop
        of_signatures = signatures.purge(now.txn, deleted, start, stop, math.inf)
        if segment and stop > deleted[deleted < segment.stop][-1]:
            rebuilt, stop = indexing.purged(now, segment), segment.stop
        yield WRITE
        state = now.state
        if rewritten := records.store_purge(now.txn, of_records):
            state.rewritten_records = state.rewritten_records.after(rewritten.start, rewritten.stop)
        items.METADATA.store_purge(now.txn, of_metadata)
        signatures.store_purge(now.txn, of_signatures)
        if rebuilt:
            rebuilt.store(now.txn, state)
        state.records_epoch += 1
        if stop > deleted[-1]:
            break
        state.vacuum, start = VacuumProgress(deleted_stop, stop), stop
        yield None
    items.DELETED.drop(now.txn, state.deleted_start, deleted_stop)
    state.deleted_start, state.vacuum = deleted_stop, None
    state.weighed = Weighing(deleted_stop, 0, 0, state.weighed.metadata_written)
    erase_leftovers(now.txn, state)


def erase_leftovers(txn: Txn, state: State) -> None:
    empty_journal(txn, state)
    if not state.serving.damaged:
        Buckets(state.serving, state.dim).erase_merged(txn, state.serving)
