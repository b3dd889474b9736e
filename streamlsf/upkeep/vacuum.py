"""Vacuuming: removes the rows of deleted items, once their entries have been merged away."""

import math

import numpy as np

from streamlsf.storage import items
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State, VacuumProgress
from streamlsf.write import indexing
from streamlsf.write.pacing import Pace

# A vacuum may rewrite every block, so it waits until that frees a fair share.
_DELETED_SHARE = 10
_LEAST_DELETED = 256
_STEP_BYTES = 2**23


def is_due(state: State) -> bool:
    return state.vacuum is not None or _removable(state) >= max(state.count // _DELETED_SHARE, _LEAST_DELETED)


def has_pending(state: State) -> bool:
    return _removable(state) > 0


def _removable(state: State) -> int:
    return state.serving.deletes_merged - state.deleted_start


def erase_leftovers(txn: Txn, state: State) -> None:
    Buckets(state.serving, state.dim).erase_merged(txn, state.serving)


def step(txn: Txn, state: State, pace: Pace) -> None:
    deleted_stop, start = state.vacuum or (state.serving.deletes_merged, 0)
    deleted = np.sort(items.DELETED.read_values(txn, state.deleted_start, deleted_stop))
    # The blocks keep in step with the segments, of which a step builds at most one again.
    segment = indexing.next_to_purge(txn, deleted, start)
    stop = segment.stop if segment else state.next_row_id
    state.records_epoch += 1
    for table in (items.records(state), items.METADATA):
        stop = table.purge(txn, deleted, start, stop, min(_STEP_BYTES * pace.scale, state.step_bytes))
    items.signatures(state.serving.number).purge(txn, deleted, start, stop, math.inf)
    if segment and stop > deleted[deleted < segment.stop][-1]:
        indexing.purge(txn, state, segment, items.deleted_row_ids(txn, state))
        stop = segment.stop
    state.rewritten_records = state.rewritten_records.after(start, stop)
    if stop <= deleted[-1]:
        state.vacuum = VacuumProgress(deleted_stop, stop)
    else:
        items.DELETED.drop(txn, state.deleted_start, deleted_stop)
        state.deleted_start, state.vacuum = deleted_stop, None
