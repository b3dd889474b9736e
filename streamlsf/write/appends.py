"""Adds items and deletions to the ends of the tables: directly, or by way of the journal if they are few."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamlsf.arrays import UInt64s
from streamlsf.filters.matrix import entry_bytes
from streamlsf.policy import Policy
from streamlsf.search.view import View
from streamlsf.storage import ids, items, journal
from streamlsf.storage.blocks import Rows
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import JournalExtent, State
from streamlsf.write import entries
from streamlsf.write.commits import Handle

_DELETION_BYTES = 32  # besides the id


class NewItems(NamedTuple):
    """In their stored forms. No id repeats."""

    ids: list[bytes]
    keys: list[bytes]
    vectors: bytes
    metadata: list[bytes | None]


NO_ITEMS = NewItems([], [], b"", [])


class _Appends(NamedTuple):
    records: Rows
    metadata: Rows
    additions: Iterable[entries.Addition]
    keys: list[bytes]  # of the records
    removed_keys: list[bytes]
    gone: UInt64s


def append(
    txn: Txn,
    handle: Handle,
    view: View,
    state: State,
    new: NewItems,
    gone: UInt64s,
    removed_keys: list[bytes],
) -> None:
    """`gone` are the rows that are replaced or deleted, and `removed_keys` the ids of the latter.

    `view` shows `state`. Only a vector with too many copies is refused, before anything has changed.
    """
    if not new.keys and not len(gone):
        return
    plan, vectors, id_table = state.serving.plan, items.as_vectors(state, new.vectors), view.id_table(txn)
    signatures, best_scores = view.matrix.route(vectors, plan, handle.threads)
    row_ids = np.arange(state.next_row_id, state.next_row_id + len(vectors), dtype=np.uint64)
    described = list(filter(None, new.metadata))
    present = row_ids if len(described) == len(row_ids) else row_ids[list(map(bool, new.metadata))]
    appends = _Appends(
        Rows.of(row_ids, new.vectors, new.ids),
        Rows.of(present, b"", described),
        entries.encoded(view.matrix, plan, row_ids, vectors, signatures, handle.threads),
        new.keys,
        removed_keys,
        gone,
    )
    size = len(new.vectors) + 2 * len(appends.records.tails) + len(appends.metadata.tails)
    size += _DELETION_BYTES * len(gone) + sum(map(len, removed_keys))
    size += int(signatures.copies(plan.eta).sum()) * entry_bytes(state.dim)
    if _suits_the_journal(state, handle.policy, size, len(row_ids)):
        _add_to_journal(txn, state, appends)
    else:
        empty_journal(txn, state)
        _add_to_tables(txn, state, appends, id_table)
    state.next_row_id += len(row_ids)
    state.count += len(row_ids) - len(gone)
    state.metadata_written += len(appends.metadata.tails)
    entries.note_drift(state, view.matrix, best_scores)


def _suits_the_journal(state: State, policy: Policy, size: int, rows: int) -> bool:
    return (
        size <= policy.journal_write_bytes * (4 if rows == 1 else 1)
        and state.journal.values < min(policy.journal_writes, journal.MOST_VALUES)
        and state.journal.size + size <= policy.journal_bytes
    )


def _add_to_tables(txn: Txn, state: State, appends: _Appends, id_table: ids.IdTable) -> None:
    state.deleted_end = items.DELETED.append(txn, state.deleted_end, appends.gone)
    ids.remove(txn, state, appends.removed_keys)
    # Readers count on a block's staying put once a later item has existed.
    items.records(state).append(txn, appends.records, closed_below=max(state.next_row_id - 1, 0))
    id_table.put(txn, state, appends.keys, appends.records.row_ids)
    for addition in appends.additions:
        entries.store(txn, state.serving, state.dim, addition)
    items.METADATA.append(txn, appends.metadata)


def _add_to_journal(txn: Txn, state: State, appends: _Appends) -> None:
    serving, first, buckets = state.serving, state.next_row_id, Buckets(state.serving, state.dim)
    (addition,) = list(appends.additions) or [entries.NO_ADDITION]
    logged = ids.log_rows(state, appends.removed_keys, appends.keys, appends.records.row_ids)
    parts = dict(
        [
            items.records(state).as_part(first, appends.records),
            items.METADATA.as_part(first, appends.metadata),
            ids.LOG.as_part(state.id_log_end, logged),
            items.DELETED.as_part(state.deleted_end, appends.gone),
            items.signatures(serving.number).as_part(first, addition.signatures),
            buckets.log_entries.as_part(serving.log_end, addition.entries),
            buckets.log_buckets.as_part(serving.log_end, addition.buckets),
        ]
    )
    values, size, *ends = state.journal if state.journal.values else (0, 0, first, serving.log_end)
    state.journal = JournalExtent(values + 1, size + journal.add(txn, values, serving.number, parts), *ends)
    state.id_log_end += len(logged)
    state.deleted_end += len(appends.gone)
    serving.log_end += len(addition.buckets)


def empty_journal(txn: Txn, state: State) -> None:
    """Moves its parts into their tables. That must come before anything else changes the tables' ends."""
    if not state.journal.values:
        return
    parts, buckets = journal.take_all(txn, state.journal.values), Buckets(state.serving, state.dim)
    records = items.records(state)
    records.append_parts(txn, parts[records.slot.offset], max(state.journal.next_row_id - 1, 0))
    for table in (items.METADATA, ids.LOG, items.signatures(state.serving.number)):
        table.append_parts(txn, parts[table.slot.offset], 0)
    logs = () if state.serving.damaged else (buckets.log_entries, buckets.log_buckets)
    for log in (items.DELETED, *logs):
        log.append_parts(txn, parts[log.slot.offset])
    state.journal = JournalExtent()
