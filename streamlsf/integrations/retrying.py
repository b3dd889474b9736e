"""A transaction that, like a plain write, is run again if it outgrows the memory map."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TypeVar

import streamlsf
from streamlsf.storage.lmdb.data_file import MapFullError

T = TypeVar("T")

_MAP_DOUBLINGS = 8


def in_transaction(index: streamlsf.Index, change: Callable[[streamlsf.Transaction], T]) -> T:
    for _ in range(_MAP_DOUBLINGS):
        # After this error, the next transaction finds a larger map.
        with contextlib.suppress(MapFullError), index.transaction() as transaction:
            return change(transaction)
    with index.transaction() as transaction:
        return change(transaction)
