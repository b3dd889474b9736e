"""Reading items back: by id, by row id, or all in order."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import UInt64s, distinct
from streamlsf.kernels import native
from streamlsf.metadata import unpack_many
from streamlsf.results import Id, Item
from streamlsf.search.view import View
from streamlsf.storage import items
from streamlsf.storage.blocks import Rows
from streamlsf.storage.ids import key_of
from streamlsf.storage.lmdb.values import Txn

PAGE_ROWS = 512


def get(txn: Txn, view: View, ids: list[bytes]) -> list[Item | None]:
    rows, listed = view.id_table(txn).find(txn, list(map(key_of, ids)))
    row_ids = np.array(listed, np.uint64)
    records = items.take_records(txn, view.state, distinct(row_ids))
    stored_ids, found = records.split_tails(), _as_items(txn, view, records)
    result: list[Item | None] = [None] * len(ids)
    for row, position in zip(rows, records.row_ids.searchsorted(row_ids).tolist(), strict=True):
        if stored_ids[position] != ids[row]:
            raise native.DamagedError("an id leads to another item")
        result[row] = found[position]
    return result


def extent(txn: Txn, view: View) -> tuple[int, UInt64s]:
    """Where a listing stops, and the rows that it leaves out. A transaction's later writes change neither."""
    return view.state.next_row_id, view.deletions(txn).row_ids


def next_ids(txn: Txn, view: View, start: int, stop: int, deleted: UInt64s) -> tuple[list[Id], int | None]:
    records, following = items.records(view.state).read(txn, start, 8 * PAGE_ROWS, deleted)
    return unpack_many(records.tails, len(records))[: np.count_nonzero(records.row_ids < stop)], following


def next_items(
    txn: Txn, view: View, start: int, stop: int, deleted: UInt64s
) -> tuple[list[Item], int | None]:
    records, following = items.records(view.state).read(txn, start, PAGE_ROWS, deleted)
    return _as_items(txn, view, records)[: np.count_nonzero(records.row_ids < stop)], following


def ids_of(txn: Txn, view: View, row_ids: UInt64s) -> list[Id]:
    return unpack_many(items.take_records(txn, view.state, row_ids).tails, len(row_ids))


def items_of(txn: Txn, view: View, row_ids: UInt64s) -> list[Item]:
    return _as_items(txn, view, items.take_records(txn, view.state, row_ids))


def contains(txn: Txn, view: View, encoded: bytes) -> bool:
    return view.id_table(txn).has(txn, key_of(encoded))


def _as_items(txn: Txn, view: View, records: Rows) -> list[Item]:
    ids, vectors = (
        unpack_many(records.tails, len(records)),
        items.as_vectors(view.state, records.heads).copy(),
    )
    return list(map(Item, ids, vectors, items.take_metadata(txn, records.row_ids)))
