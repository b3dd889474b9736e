"""Puts a small write into the journal, and the journal's parts into their tables.

The first runs for every one-row commit, right after a sync has left the CPU's caches cold. So it does without
NumPy, whose calls then cost more than the work itself.
"""

from __future__ import annotations

import math
from array import array
from itertools import accumulate, pairwise, repeat

import numpy as np

from streamlsf.filters.matrix import FilterMatrix
from streamlsf.kernels import native
from streamlsf.policy import Policy
from streamlsf.storage import ids, items, journal
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.lmdb.values import Txn, with_checksum
from streamlsf.storage.state import JournalExtent, State
from streamlsf.theory.tensoring import most_passes
from streamlsf.write import entries
from streamlsf.write.new_items import NewItems

_REMOVED = ids.REMOVED.to_bytes(8)
_DELETION_BYTES = 32  # besides the id


def suits(
    state: State, policy: Policy, matrix: FilterMatrix, new: NewItems, removed_keys: list[bytes]
) -> bool:
    plan, rows = state.serving.plan, len(new.keys)
    size = len(new.vectors) + rows * math.comb(most_passes(plan), plan.eta) * (matrix.dim // 2 + 64)
    if size > (most := policy.journal_write_bytes * (4 if rows == 1 else 1)):
        return False
    size += sum(map(len, filter(None, [*new.ids, *new.keys, *new.metadata, *removed_keys])))
    return (
        size + _DELETION_BYTES * len(removed_keys) <= most
        and state.journal.values < min(policy.journal_writes, journal.MOST_VALUES)
        and state.journal.size + size <= policy.journal_bytes
    )


def add(
    txn: Txn, state: State, matrix: FilterMatrix, new: NewItems, gone: list[int], removed_keys: list[bytes]
) -> None:
    serving, first, plan = state.serving, state.next_row_id, state.serving.plan
    row_ids = array("Q", range(first, first + len(new.keys)))
    vectors = new.vectors if state.dtype == "float32" else items.as_vectors(state, new.vectors).tobytes()
    filters, ends, best_scores = matrix.kernel.route(vectors, *matrix.bounds_for(plan))
    names, signatures = native.list_buckets(filters, ends, plan.eta, plan.m), []
    owners = array("q")
    for row, (start, stop) in enumerate(pairwise([0, *memoryview(ends).cast("q")])):
        signatures.append(filters[4 * start : 4 * stop])
        owners.extend(repeat(row, math.comb(stop - start, plan.eta)))
    encoded = matrix.kernel.encode(vectors, row_ids, owners, names, plan.eta)

    described = list(filter(None, new.metadata))
    present = array("Q", [row_id for row_id, fields in zip(row_ids, new.metadata, strict=True) if fields])
    id_keys, position = removed_keys + new.keys, state.id_log_end
    positions = array("Q", range(position, position + len(id_keys)))
    parts = (  # in the order of journal.TABLES
        _block(first, row_ids, new.vectors, new.ids),
        _block(first, present, b"", described),
        _block(position, positions, _REMOVED * len(removed_keys) + row_ids.tobytes(), id_keys),
        _rows(state.deleted_end, len(gone), array("Q", gone).tobytes()),
        _block(first, row_ids, b"", signatures),
        _rows(serving.log_end, len(owners), encoded),
        _rows(serving.log_end, len(owners), names),
    )
    values, size, *table_ends = state.journal if state.journal.values else (0, 0, first, serving.log_end)
    size += journal.add(txn, values, serving.number, parts)
    state.journal = JournalExtent(values + 1, size, *table_ends)
    state.next_row_id += len(row_ids)
    state.count += len(row_ids) - len(gone)
    state.metadata_written += sum(map(len, described))
    state.id_log_end += len(id_keys)
    changes = dict(zip(id_keys, [*repeat(ids.REMOVED, len(removed_keys)), *row_ids], strict=True))
    state.own_ids = position, state.id_log_end, changes
    state.deleted_end += len(gone)
    serving.log_end += len(owners)
    entries.note_best_scores(state, matrix, np.frombuffer(best_scores, np.float32))


def _block(start: int, row_ids: array[int], heads: bytes, tails: list[bytes]) -> tuple[int, int, bytes]:
    if not row_ids:
        return start, start, b""
    ends = array("q", accumulate(map(len, tails)))
    return start, row_ids[-1] + 1, native.pack_blocks(row_ids, heads, b"".join(tails), ends, 2**31)[0].data


def _rows(start: int, count: int, data: bytes) -> tuple[int, int, bytes]:
    return start, start + count, data and with_checksum(data)


def empty_journal(txn: Txn, state: State) -> None:
    """Moves its parts into their tables. That must come before anything else changes the tables' ends."""
    if not state.journal.values:
        return
    records, described, logged_ids, deleted, signatures, encoded, names = journal.take_all(
        txn, state.journal.values
    )
    # Readers count on a block's staying put once a later item has existed.
    items.records(state).append_parts(txn, records, max(state.journal.next_row_id - 1, 0))
    items.METADATA.append_parts(txn, described)
    ids.LOG.append_parts(txn, logged_ids)
    items.DELETED.append_parts(txn, deleted)
    items.signatures(state.serving.number).append_parts(txn, signatures)
    buckets = Buckets(state.serving, state.dim)
    for log, parts in ((buckets.log_entries, encoded), (buckets.log_buckets, names)):
        try:
            log.append_parts(txn, parts)
        except native.DamagedError:
            if not state.serving.damaged:  # or a rebuild is replacing it, and must be able to begin
                raise
    state.journal = JournalExtent()
