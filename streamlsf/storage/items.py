"""The items themselves: ids, vectors, metadata, and the list of deleted numbers.

An item's number is never used again. A delete only appends it to that list, which hides the item
until a fold has removed its entries and a sweep its rows.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Iterator

import msgpack
import numpy as np

from streamlsf.arrays import Floats, Numbers, without
from streamlsf.kernels import native
from streamlsf.results import Metadata
from streamlsf.storage import keys
from streamlsf.storage.blocks import BlockTable, Rows
from streamlsf.storage.state import State
from streamlsf.storage.tape import Tape
from streamlsf.storage.values import Txn

DELETED = Tape(keys.DELETED, 8, "the deleted numbers")
METADATA = BlockTable(keys.METADATA, 0)

_LONGEST_PLAIN_ID = 200  # LMDB's keys are short, so a longer id goes by its hash
_HASHED_TAG = b"\xc1"  # the one byte that starts no msgpack value
_CHUNK_BYTES = 2**22  # small enough for the allocator to reuse, as fresh memory is slow to touch
_ID_VALUE = np.dtype([("number", "<u8"), ("check", "<u4")])


@functools.cache
def _records(vector_bytes: int) -> BlockTable:
    return BlockTable(keys.RECORDS, vector_bytes)


def records(state: State) -> BlockTable:
    """A row's head is the vector, and its tail the id."""
    return _records(state.vector_bytes)


def signatures(generation: int) -> BlockTable:
    return BlockTable(keys.of_generation(generation, keys.SIGNATURES), 0)


def as_units(state: State, stored: bytes) -> Floats:
    vectors = np.frombuffer(stored, state.dtype).reshape(-1, state.dim).astype(np.float32, copy=False)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True) if state.dtype == "float16" else vectors


def dead_numbers(txn: Txn, state: State) -> Numbers:
    return np.sort(DELETED.read_numbers(txn, state.deleted_start, state.deleted_end))


def live_numbers(txn: Txn, state: State) -> Numbers:
    table = records(state) if state.serving.damaged else signatures(state.serving.number)  # far smaller
    return without(table.numbers(txn), dead_numbers(txn, state))


class UnitReader:
    """Yields the numbers and vectors of about `most` live items from start to stop. `start` moves along."""

    def __init__(self, txn: Txn, state: State, start: int, stop: int, most: int) -> None:
        self._txn, self._state, self.start, self._stop, self._most = txn, state, start, stop, most

    def __iter__(self) -> Iterator[tuple[Numbers, Floats]]:
        state, dead = self._state, dead_numbers(self._txn, self._state)
        chunk = max(_CHUNK_BYTES // (4 * state.dim), 256)
        for done in range(0, self._most, chunk):
            if self.start >= self._stop:
                return
            rows, following = records(state).read(self._txn, self.start, min(chunk, self._most - done), dead)
            count = int(np.count_nonzero(rows.numbers < self._stop))
            self.start = min(following or self._stop, self._stop)
            yield rows.numbers[:count], as_units(state, rows.heads)[:count]


def take_records(txn: Txn, state: State, numbers: Numbers) -> Rows:
    rows = records(state).take(txn, numbers)
    if len(rows) != len(numbers):
        raise native.DamagedError(f"the record of item number {without(numbers, rows.numbers)[0]} is missing")
    return rows


def take_metadata(txn: Txn, numbers: Numbers) -> list[Metadata | None]:
    """In the order of `numbers`."""
    rows = METADATA.take(txn, np.sort(numbers))
    found = dict(zip(rows.numbers.tolist(), rows.split_tails(), strict=True))
    return [msgpack.unpackb(found[number]) if number in found else None for number in numbers.tolist()]


def id_key(encoded: bytes) -> bytes:
    if len(encoded) > _LONGEST_PLAIN_ID:
        return keys.IDS + _HASHED_TAG + hashlib.blake2b(encoded, digest_size=32).digest()
    return keys.IDS + encoded


def id_in_key(key: bytes) -> object:
    try:
        return msgpack.unpackb(key[len(keys.IDS) :])
    except ValueError:
        return "(a long id)"


def _check_of(numbers: Numbers) -> np.ndarray:
    return (numbers ^ numbers >> 32).astype(np.uint32)


def decode_numbers(values: list[memoryview]) -> Numbers:
    data = b"".join(values)
    if len(data) == len(values) * _ID_VALUE.itemsize:
        decoded = np.frombuffer(data, _ID_VALUE)
        if np.array_equal(_check_of(decoded["number"]), decoded["check"]):
            return decoded["number"].copy()
    raise native.DamagedError("an id's item number fails its check")


def find_ids(txn: Txn, id_keys: list[bytes]) -> tuple[list[int], Numbers]:
    """The rows whose id exists, and those items' numbers."""
    values = list(map(txn.get, id_keys))
    rows = [row for row, value in enumerate(values) if value is not None]
    return rows, decode_numbers([value for value in values if value is not None])


def put_ids(txn: Txn, id_keys: list[bytes], numbers: Numbers) -> None:
    values = np.empty(len(numbers), _ID_VALUE)
    values["number"], values["check"] = numbers, _check_of(numbers)
    txn.cursor().putmulti(zip(id_keys, values.view(f"V{_ID_VALUE.itemsize}").tolist(), strict=True))
