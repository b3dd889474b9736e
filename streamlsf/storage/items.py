"""The items themselves: their records, their metadata, and the list of deleted row ids.

An item's row id is never used again. A delete only appends it to that list, which hides the item
until a merge has removed its entries and a vacuum its rows.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from streamlsf.arrays import Floats, UInt64s, without
from streamlsf.kernels import native
from streamlsf.metadata import unpack, unpack_many
from streamlsf.results import Metadata
from streamlsf.storage import keys
from streamlsf.storage.blocks import BlockTable, Rows
from streamlsf.storage.chunked_log import ChunkedLog
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Committed, State

DELETED = ChunkedLog(keys.DELETED, 8, "the deleted row ids")
METADATA = BlockTable(keys.METADATA, 0)

_FEW_ROWS = 128
_CHUNK_BYTES = 2**22  # small enough for the allocator to reuse, as fresh memory is slow to touch


@functools.cache
def _records(vector_bytes: int) -> BlockTable:
    return BlockTable(keys.RECORDS, vector_bytes)


def records(state: State) -> BlockTable:
    """A row's head is the vector, and its tail the id."""
    return _records(state.vector_bytes)


def signatures(generation: int) -> BlockTable:
    return BlockTable(keys.of_generation(generation, keys.SIGNATURES), 0)


def as_vectors(state: State, stored: bytes) -> Floats:
    vectors = np.frombuffer(stored, state.dtype).reshape(-1, state.dim).astype(np.float32, copy=False)
    if state.dtype == "float16" and state.metric == "cosine":
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors


def deleted_row_ids(txn: Txn, state: State) -> UInt64s:
    return np.sort(DELETED.read_values(txn, state.deleted_start, state.deleted_end))


def smallest_table(state: State) -> BlockTable:
    """Of those with a row for every item."""
    return records(state) if state.serving.damaged else signatures(state.serving.number)


def live_row_ids(txn: Txn, state: State) -> UInt64s:
    return without(smallest_table(state).row_ids(txn), deleted_row_ids(txn, state))


def read_vectors(
    txn: Txn, state: State, start: int, stop: int, most: int, deleted: UInt64s
) -> tuple[UInt64s, Floats, int]:
    """Up to about `most` live items from start to stop, and the row id to go on from."""
    rows, following = records(state).read(
        txn, start, min(most, max(_CHUNK_BYTES // (4 * state.dim), 256)), deleted
    )
    count = int(np.count_nonzero(rows.row_ids < stop))
    return rows.row_ids[:count], as_vectors(state, rows.heads)[:count], min(following or stop, stop)


def take_records(txn: Txn, state: State, row_ids: UInt64s) -> Rows:
    rows = records(state).take(txn, row_ids)
    if len(rows) != len(row_ids):
        raise native.DamagedError(f"the record of row id {without(row_ids, rows.row_ids)[0]} is missing")
    return rows


def records_in_parts(txn: Txn, state: State, row_ids: UInt64s) -> Iterator[Rows]:
    step = max(_CHUNK_BYTES // state.vector_bytes, 1)
    return (take_records(txn, state, row_ids[start : start + step]) for start in range(0, len(row_ids), step))


def metadata_of_hits(txn: Txn, packed_row_ids: bytes, committed: Committed) -> list[Metadata | None]:
    """`take_metadata`, without its fixed costs where the rows are few and none of them is recent."""
    if (
        len(row_ids := memoryview(packed_row_ids).cast("Q")) <= _FEW_ROWS
        and max(row_ids, default=0) < committed.next_row_id
    ):
        return unpack(native.packed_rows(txn.cursor(), METADATA.prefix, row_ids))  # type: ignore[no-any-return]
    return take_metadata(txn, np.frombuffer(packed_row_ids, np.uint64))


def take_metadata(txn: Txn, row_ids: UInt64s) -> list[Metadata | None]:
    """In the order of `row_ids`."""
    rows = METADATA.take(txn, np.sort(row_ids))
    found = dict(zip(rows.row_ids.tolist(), unpack_many(rows.tails, len(rows)), strict=True))
    return list(map(found.get, row_ids.tolist()))
