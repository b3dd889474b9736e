"""When a reader may keep what it has cached for another state.

Its caches point into LMDB's map beyond the transaction that filled them. kernels/search/rewrite_cursor.h
says why that is sound. With STREAMLSF_CHECK_CACHES=1, each such pointer is compared with a fresh lookup
whenever it is used, and a stale one raises AssertionError.
"""

from __future__ import annotations

import os

from streamlsf.storage.state import RewriteCursor, State


def checks_caches() -> bool:
    return os.environ.get("STREAMLSF_CHECK_CACHES") == "1"


def rewritten_buckets(state: State) -> RewriteCursor:
    """Earlier formats only count their rewrites, so each of those counts as a whole pass."""
    return state.serving.rewritten_buckets if state.format >= 3 else RewriteCursor(state.serving.page_epoch)


def rewritten_records(state: State) -> RewriteCursor:
    return state.rewritten_records if state.format >= 3 else RewriteCursor(state.records_epoch)


def same_records(one: State, other: State, start: int, stop: int) -> bool:
    """Whether no vacuum has touched these row ids between the two states."""
    cursors = rewritten_records(one), rewritten_records(other)
    if one.format != other.format or cursors[0] == cursors[1]:
        return one.format == other.format
    return len({passes + (key < position) for passes, position in cursors for key in (start, stop - 1)}) == 1
