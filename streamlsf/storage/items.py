"""The items themselves: ids, vectors, metadata, and the list of deleted row ids.

An item's row id is never used again. A delete only appends it to that list, which hides the item
until a merge has removed its entries and a vacuum its rows.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Iterator

import msgpack
import numpy as np

from streamlsf.arrays import Floats, UInt64s, without
from streamlsf.kernels import native
from streamlsf.results import Metadata
from streamlsf.storage import keys
from streamlsf.storage.blocks import BlockTable, Rows
from streamlsf.storage.chunked_log import ChunkedLog
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State

DELETED = ChunkedLog(keys.DELETED, 8, "the deleted row ids")
METADATA = BlockTable(keys.METADATA, 0)

_LONGEST_PLAIN_ID = 200  # LMDB's keys are short, so a longer id goes by its hash
_HASHED_TAG = b"\xc1"  # the one byte that starts no msgpack value
_CHUNK_BYTES = 2**22  # small enough for the allocator to reuse, as fresh memory is slow to touch
_ID_VALUE = np.dtype([("row_id", "<u8"), ("check", "<u4")])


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
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True) if state.dtype == "float16" else vectors


def deleted_row_ids(txn: Txn, state: State) -> UInt64s:
    return np.sort(DELETED.read_values(txn, state.deleted_start, state.deleted_end))


def live_row_ids(txn: Txn, state: State) -> UInt64s:
    table = records(state) if state.serving.damaged else signatures(state.serving.number)  # far smaller
    return without(table.row_ids(txn), deleted_row_ids(txn, state))


class VectorReader:
    """Yields the row ids and vectors of about `most` live items from start to stop. `start` moves along."""

    def __init__(self, txn: Txn, state: State, start: int, stop: int, most: int) -> None:
        self._txn, self._state, self.start, self._stop, self._most = txn, state, start, stop, most

    def __iter__(self) -> Iterator[tuple[UInt64s, Floats]]:
        state, deleted = self._state, deleted_row_ids(self._txn, self._state)
        chunk = max(_CHUNK_BYTES // (4 * state.dim), 256)
        for done in range(0, self._most, chunk):
            if self.start >= self._stop:
                return
            rows, following = records(state).read(
                self._txn, self.start, min(chunk, self._most - done), deleted
            )
            count = int(np.count_nonzero(rows.row_ids < self._stop))
            self.start = min(following or self._stop, self._stop)
            yield rows.row_ids[:count], as_vectors(state, rows.heads)[:count]


def take_records(txn: Txn, state: State, row_ids: UInt64s) -> Rows:
    rows = records(state).take(txn, row_ids)
    if len(rows) != len(row_ids):
        raise native.DamagedError(f"the record of row id {without(row_ids, rows.row_ids)[0]} is missing")
    return rows


def take_metadata(txn: Txn, row_ids: UInt64s) -> list[Metadata | None]:
    """In the order of `row_ids`."""
    rows = METADATA.take(txn, np.sort(row_ids))
    found = dict(zip(rows.row_ids.tolist(), rows.split_tails(), strict=True))
    return [msgpack.unpackb(found[row_id]) if row_id in found else None for row_id in row_ids.tolist()]


def id_key(encoded: bytes) -> bytes:
    if len(encoded) > _LONGEST_PLAIN_ID:
        return keys.IDS + _HASHED_TAG + hashlib.blake2b(encoded, digest_size=32).digest()
    return keys.IDS + encoded


def id_in_key(key: bytes) -> object:
    try:
        return msgpack.unpackb(key[len(keys.IDS) :])
    except ValueError:
        return "(a long id)"


def _check_of(row_ids: UInt64s) -> np.ndarray:
    return (row_ids ^ row_ids >> 32).astype(np.uint32)


def decode_row_ids(values: list[memoryview]) -> UInt64s:
    data = b"".join(values)
    if len(data) == len(values) * _ID_VALUE.itemsize:
        decoded = np.frombuffer(data, _ID_VALUE)
        if np.array_equal(_check_of(decoded["row_id"]), decoded["check"]):
            return decoded["row_id"].copy()
    raise native.DamagedError("an id's row id fails its check")


def find_ids(txn: Txn, id_keys: list[bytes]) -> tuple[list[int], UInt64s]:
    """The rows whose id exists, and those items' row ids."""
    values = list(map(txn.get, id_keys))
    rows = [row for row, value in enumerate(values) if value is not None]
    return rows, decode_row_ids([value for value in values if value is not None])


def put_ids(txn: Txn, id_keys: list[bytes], row_ids: UInt64s) -> None:
    values = np.empty(len(row_ids), _ID_VALUE)
    values["row_id"], values["check"] = row_ids, _check_of(row_ids)
    txn.cursor().putmulti(zip(id_keys, values.view(f"V{_ID_VALUE.itemsize}").tolist(), strict=True))
