"""The items that match a condition."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import UInt64s
from streamlsf.conditions.parsing import Condition, refuse_unindexed
from streamlsf.kernels import native
from streamlsf.search.view import View
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.segments import PageFetcher


def select(txn: Txn, view: View, condition: Condition) -> native.Selection:
    refuse_unindexed(condition, view.state.unindexed)
    segments = view.segments(txn, condition.fields)
    selection = native.Selection(PageFetcher(txn), condition.program, segments, view.deletions(txn).runs)
    if view.checks_caches:
        selection.check_pages(PageFetcher(txn))
    return selection


def count(txn: Txn, view: View, condition: Condition) -> int:
    return select(txn, view, condition).count(PageFetcher(txn))


def row_ids(txn: Txn, view: View, condition: Condition) -> UInt64s:
    return row_ids_in(txn, select(txn, view, condition))


def row_ids_in(txn: Txn, selection: native.Selection) -> UInt64s:
    return np.frombuffer(selection.row_ids(PageFetcher(txn)), np.uint64)
