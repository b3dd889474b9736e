"""When a reader may keep what it has cached for another state.

Its caches point into LMDB's map beyond the transaction that filled them. kernels/search/rewrite_cursor.h
says why that is sound. With STREAMLSF_CHECK_CACHES=1, each such pointer is compared with a fresh lookup
whenever it is used, and a stale one raises AssertionError.
"""

from __future__ import annotations

import os

from streamlsf.storage.state import RewriteCursor


def checks_caches() -> bool:
    return os.environ.get("STREAMLSF_CHECK_CACHES") == "1"


def is_untouched(one: RewriteCursor, other: RewriteCursor, start: int, stop: int) -> bool:
    """Whether none of these keys has been rewritten between two places of the cursor."""
    versions = (passes + (key < position) for passes, position in (one, other) for key in (start, stop - 1))
    return one == other or len(set(versions)) == 1
