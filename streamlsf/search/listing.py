"""Reading items back: by id, or all in order."""

from __future__ import annotations

import numpy as np

from streamlsf import inputs
from streamlsf.arrays import distinct
from streamlsf.kernels import native
from streamlsf.results import Id, Item
from streamlsf.search.view import View
from streamlsf.storage import items
from streamlsf.storage.blocks import Rows
from streamlsf.storage.lmdb.values import Txn

_PAGE_ROWS = 512


def get(txn: Txn, view: View, ids: list[bytes]) -> list[Item | None]:
    rows, row_ids = items.find_ids(txn, list(map(items.id_key, ids)))
    records = items.take_records(txn, view.state, distinct(row_ids))
    stored_ids, found = records.split_tails(), _as_items(txn, view, records)
    result: list[Item | None] = [None] * len(ids)
    for row, position in zip(rows, records.row_ids.searchsorted(row_ids).tolist(), strict=True):
        if stored_ids[position] != ids[row]:
            raise native.DamagedError("an id leads to another item")
        result[row] = found[position]
    return result


def next_ids(txn: Txn, view: View, start: int, stop: int) -> tuple[list[Id], int | None]:
    records, following = items.records(view.state).read(txn, start, 8 * _PAGE_ROWS, view.deleted(txn))
    return inputs.decode_ids(records.tails, len(records))[
        : np.count_nonzero(records.row_ids < stop)
    ], following


def next_items(txn: Txn, view: View, start: int, stop: int) -> tuple[list[Item], int | None]:
    records, following = items.records(view.state).read(txn, start, _PAGE_ROWS, view.deleted(txn))
    return _as_items(txn, view, records)[: np.count_nonzero(records.row_ids < stop)], following


def _as_items(txn: Txn, view: View, records: Rows) -> list[Item]:
    ids, vectors = (
        inputs.decode_ids(records.tails, len(records)),
        items.as_vectors(view.state, records.heads).copy(),
    )
    return list(map(Item, ids, vectors, items.take_metadata(txn, records.row_ids)))
