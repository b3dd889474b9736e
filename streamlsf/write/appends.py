"""Adds items and deletions to the ends of the tables: directly, or by way of the journal if they are few."""

from __future__ import annotations

import numpy as np

from streamlsf.search.view import View
from streamlsf.storage import ids, items
from streamlsf.storage.blocks import Rows
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State
from streamlsf.write import entries, journaling
from streamlsf.write.commits import Handle
from streamlsf.write.new_items import NewItems


def append(
    txn: Txn,
    handle: Handle,
    view: View,
    state: State,
    new: NewItems,
    gone: list[int],
    removed_keys: list[bytes],
) -> None:
    """`gone` are the rows that are replaced or deleted, and `removed_keys` the ids of the latter.

    No id repeats, and `view` shows `state`. Only a vector with too many copies is refused, and that at once.
    """
    if not new.keys and not gone:
        return
    if journaling.suits(state, handle.policy, view.matrix, new, removed_keys):
        journaling.add(txn, state, view.matrix, new, gone, removed_keys)
        return
    if new.routes is None or new.routes.matrix is not view.matrix:
        new = new.routed(state, view.matrix, handle.threads)
    assert new.routes is not None
    (_, signatures, best_scores, expected, additions), id_table = new.routes, view.id_table(txn)

    journaling.empty_journal(txn, state)
    first = state.next_row_id
    row_ids = np.arange(first, first + len(new.keys), dtype=np.uint64)
    state.next_row_id += len(row_ids)
    state.count += len(row_ids) - len(gone)
    state.deleted_end = items.DELETED.append(txn, state.deleted_end, np.array(gone, np.uint64))
    ids.remove(txn, state, removed_keys)
    # Readers count on a block's staying put once a later item has existed.
    items.records(state).append(txn, Rows.of(row_ids, new.vectors, new.ids), closed_below=max(first - 1, 0))
    id_table.put(txn, state, new.keys, row_ids)
    for addition in (expected == first and additions) or entries.encoded(
        view.matrix,
        state.serving.plan,
        row_ids,
        items.as_vectors(state, new.vectors),
        signatures,
        handle.threads,
    ):
        entries.store(txn, state.serving, state.dim, addition)
    entries.note_best_scores(state, view.matrix, best_scores)
    described = list(filter(None, new.metadata))
    present = row_ids if len(described) == len(row_ids) else row_ids[list(map(bool, new.metadata))]
    items.METADATA.append(txn, rows := Rows.of(present, b"", described))
    state.metadata_written += len(rows.tails)
