"""Sweeping: removes the rows of deleted items, once their entries have been folded away."""

import math

import numpy as np

from streamlsf.storage import items
from streamlsf.storage.state import State
from streamlsf.storage.values import Txn

# A sweep may rewrite every block, so it waits until that frees a fair share.
_DEAD_SHARE = 10
_LEAST_DEAD = 256
_STEP_BYTES = 2**25


def is_due(state: State) -> bool:
    return state.sweep is not None or _sweepable(state) >= max(state.count // _DEAD_SHARE, _LEAST_DEAD)


def has_pending(state: State) -> bool:
    return _sweepable(state) > 0


def _sweepable(state: State) -> int:
    return state.serving.deletes_folded - state.deleted_start


def step(txn: Txn, state: State) -> None:
    deleted_stop, start = state.sweep or (state.serving.deletes_folded, 0)
    dead = np.sort(items.DELETED.read_numbers(txn, state.deleted_start, deleted_stop))
    stop = state.next_number
    state.records_epoch += 1
    for table in (items.records(state), items.METADATA):
        stop = table.purge(txn, dead, start, stop, min(_STEP_BYTES, state.step_bytes))
    items.signatures(state.serving.number).purge(txn, dead, start, stop, math.inf)
    if stop <= dead[-1]:
        state.sweep = [deleted_stop, stop]
    else:
        items.DELETED.drop(txn, state.deleted_start, deleted_stop)
        state.deleted_start, state.sweep = deleted_stop, None
