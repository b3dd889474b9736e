"""Moves the log of ids into their tree, in the order of the keys, so that each page is rewritten once."""

from __future__ import annotations

import math
from bisect import bisect_left

import numpy as np

from streamlsf.storage import ids
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import IdMergeProgress, State
from streamlsf.write.pacing import Pace

_LOG_SHARE = 8  # a merge may rewrite the whole tree
_LEAST_LOG = 2_048
_MOST_LOG = 2**17  # each process that looks ids up keeps about 150 bytes for each
_STEP_PAGES = 1_024  # of the tree, rewritten in one commit
_IDS_PER_PAGE = 48


def is_due(state: State) -> bool:
    enough = min(max(state.count // _LOG_SHARE, _LEAST_LOG), _MOST_LOG)
    return state.id_merge is not None or state.id_log_end - state.id_log_start >= enough


def has_pending(state: State) -> bool:
    return state.id_log_start < state.id_log_end


class _SortedChanges:
    """Kept from step to step. Any writer can work them out again."""

    def __init__(self) -> None:
        self.span = (0, 0)
        self.keys: list[bytes] = []
        self.row_ids: dict[bytes, int] = {}


def step(txn: Txn, environment: Environment, state: State, pace: Pace) -> None:
    start = state.id_log_start
    log_stop, next_key = state.id_merge or (min(state.id_log_end, start + 2 * _MOST_LOG), b"")
    kept = environment.cache.of(_SortedChanges)
    if kept.span != (start, log_stop):
        changes = ids.read_log(txn, start, log_stop)
        kept.span, kept.keys, kept.row_ids = (start, log_stop), sorted(changes), changes
    per_page = max(len(kept.keys) * _IDS_PER_PAGE / max(state.count, 1), 1)
    first = bisect_left(kept.keys, next_key)
    stop = first + math.ceil(_STEP_PAGES * pace.scale * min(per_page, 8))
    _apply(txn, {key: kept.row_ids[key] for key in kept.keys[first:stop]})
    if stop < len(kept.keys):
        state.id_merge = IdMergeProgress(log_stop, kept.keys[stop])
    else:
        ids.LOG.drop_below(txn, log_stop)
        state.id_log_start, state.id_merge = log_stop, None
        kept.span, kept.keys, kept.row_ids = (0, 0), [], {}


def _apply(txn: Txn, changes: dict[bytes, int]) -> None:
    present = {key: row_id for key, row_id in changes.items() if row_id != ids.REMOVED}
    ids.put_in_tree(txn, list(present), np.array(list(present.values()), np.uint64))
    for key in changes:
        if key not in present:
            txn.delete(key)
