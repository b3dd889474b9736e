"""Moves the log of ids into their tree, in the order of the keys, so that each page is rewritten once."""

from __future__ import annotations

import heapq
import math
from itertools import islice

import numpy as np

from streamlsf.policy import Policy
from streamlsf.storage import ids
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, IdMergeProgress, State
from streamlsf.write.journaling import empty_journal
from streamlsf.write.pacing import WRITE, Context, Piece

_IDS_PER_PAGE = 48
_SLICE_IDS = 2**14
_MOST_SORTED = 2**12  # at a time, since sorting holds the GIL


def waiting(state: State, policy: Policy) -> float:
    """Against what makes a merge due."""
    enough = min(max(state.count * policy.id_log_share, policy.least_id_log), policy.most_id_log)
    return (state.id_log_end - state.id_log_start) / enough


def inputs(txn: Txn, state: State, generation: Generation) -> object:
    return state.id_log_start, state.id_merge


def piece(now: Context) -> Piece:
    start = now.state.id_log_start
    log_stop, first_key = now.state.id_merge or (
        min(now.state.id_log_end, start + 2 * now.policy.most_id_log),
        b"",
    )
    changes: dict[bytes, int] = {}
    runs, read = [], 0
    while start < log_stop:
        if read >= _SLICE_IDS * now.scale:
            read = 0
            yield None
        stop = min(start + math.ceil(min(_SLICE_IDS * now.scale, _MOST_SORTED)), log_stop)
        later = ids.read_log(now.txn, start, stop)
        runs.append(sorted(key for key in later if key >= first_key and key not in changes))
        changes |= later
        start, read = stop, read + stop - start

    ordered = heapq.merge(*runs)
    per_page = min(max(len(changes) * _IDS_PER_PAGE / max(now.state.count, 1), 1), 8)
    following = list(islice(ordered, 1))
    while True:
        keys = [*following, *islice(ordered, int(now.policy.id_step_pages * now.scale * per_page))]
        present = [key for key in keys if changes[key] != ids.REMOVED]
        removed = [key for key in keys if changes[key] == ids.REMOVED]
        row_ids, following = np.array([changes[key] for key in present], np.uint64), list(islice(ordered, 1))
        yield WRITE
        if now.state.id_merge is None:
            empty_journal(now.txn, now.state)  # or the end of the log could not be dropped
        ids.put_in_tree(now.txn, present, row_ids)
        for key in removed:
            now.txn.delete(key)
        if not following:
            break
        now.state.id_merge = IdMergeProgress(log_stop, following[0])
        yield None
    ids.LOG.drop_below(now.txn, log_stop)
    now.state.id_log_start, now.state.id_merge = log_stop, None
