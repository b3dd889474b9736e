"""The metadata index: for each field and value, the sorted row ids of the items that have it.

A term is a field's hash, a type tag, and the value in bytes that sort as the values do.
"""

from __future__ import annotations

import functools
import hashlib
import math
import struct
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streamlsf.arrays import UInt64s, distinct, without
from streamlsf.kernels import native
from streamlsf.results import Metadata
from streamlsf.storage import keys
from streamlsf.storage.lmdb.values import Txn, checked, walk, with_checksum

ORDERED_STRING_BYTES = 128  # of a longer string, only this much sorts; a hash stands for the rest
NUMBER, STRING = b"n", b"s"
_BOOL, _BYTES, _NULL, _PRESENT = b"b", b"y", b"z", b"p"

_CHUNK_BYTES = 8 * 500
_OPEN_CHUNK = b"\xff" * 8  # the key of the chunk that new row ids join
_ONE_UP = bytes(range(1, 256)) + b"\xff"  # frees byte 0 to end a string; UTF-8 has no byte 255
_WHAT = "a chunk of the metadata index"


def _digest(data: bytes, size: int) -> bytes:
    return hashlib.blake2b(data, digest_size=size).digest()


@functools.lru_cache(maxsize=1024)
def field_prefix(path: str) -> bytes:
    return keys.POSTINGS + _digest(path.encode(), 12)


def value_term(value: Any) -> bytes:
    if isinstance(value, str):
        text = value.encode()
        rest = b"\xff" + _digest(text, 16) if len(text) > ORDERED_STRING_BYTES else b"\0"
        return STRING + text[:ORDERED_STRING_BYTES].translate(_ONE_UP) + rest
    if isinstance(value, bool):
        return _BOOL + bytes([value])
    if isinstance(value, int | float) and not math.isnan(value):
        # A float, then what an integer differs from it by: 1 equals 1.0, and 2**63 − 1 is not 2**63.
        nearest = float(value) + 0.0
        bits = int.from_bytes(struct.pack(">d", nearest))
        ordered = bits ^ (2**64 - 1 if nearest < 0 else 2**63)
        return (
            NUMBER
            + ordered.to_bytes(8)
            + (2**15 + (value - int(nearest) if isinstance(value, int) else 0)).to_bytes(2)
        )
    if isinstance(value, bytes):
        return _BYTES + _digest(value, 16)
    return _NULL if value is None else _PRESENT


def terms(metadata: Metadata) -> set[bytes]:
    found: set[bytes] = set()
    for path, value in metadata.items():
        _collect(path, value, found)
    return found


def _collect(path: str, value: Any, found: set[bytes]) -> None:
    if isinstance(value, list) and value:
        for element in value:
            _collect(path, element, found)
        return
    found.add(field_prefix(path) + value_term(value))
    if isinstance(value, dict):
        for key, inner in value.items():
            _collect(f"{path}.{key}", inner, found)


def _by_term(row_ids: UInt64s, metadata: Iterable[Metadata | None]) -> list[tuple[bytes, list[int]]]:
    grouped = defaultdict(list)
    for row_id, fields in zip(row_ids.tolist(), metadata, strict=True):
        for term in terms(fields) if fields else ():
            grouped[term].append(row_id)
    return sorted(grouped.items())


def add(txn: Txn, row_ids: UInt64s, metadata: Iterable[Metadata | None]) -> None:
    """The row ids ascend, and are above all indexed ones."""
    for term, added in _by_term(row_ids, metadata):
        key, data = term + _OPEN_CHUNK, struct.pack(f"<{len(added)}Q", *added)
        if (stored := txn.get(key)) is not None:
            data = bytes(checked(stored, _WHAT, key)) + data
        closed = (len(data) - 1) // _CHUNK_BYTES * _CHUNK_BYTES
        for start in range(0, closed, _CHUNK_BYTES):
            chunk = data[start : start + _CHUNK_BYTES]
            chunk_key = term + chunk[-8:][::-1]
            txn.put(chunk_key, with_checksum(chunk, chunk_key))
        txn.put(key, with_checksum(data[closed:], key))


def remove(txn: Txn, row_ids: UInt64s, metadata: Iterable[Metadata | None]) -> None:
    """The row ids ascend."""
    cursor = txn.cursor()
    for term, removed in _by_term(row_ids, metadata):
        at = 0
        while at < len(removed):
            cursor.set_range(term + removed[at].to_bytes(8))
            key = bytes(cursor.key())
            if key[:-8] != term:
                raise native.DamagedError(f"{_WHAT} is missing")
            stop = bisect_right(removed, int.from_bytes(key[-8:]), at)
            stored = checked(cursor.value(), _WHAT, key)
            if len(stored) == 8 * (stop - at):
                cursor.delete()
            else:
                kept = without(np.frombuffer(stored, np.uint64), np.array(removed[at:stop], np.uint64))
                txn.put(key, with_checksum(kept.tobytes(), key))
            at = stop


def chunks(txn: Txn, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, memoryview]]:
    """Terms and their row ids, from prefix + start on."""
    for key, value in walk(txn, prefix, start):
        yield key[:-8], checked(value, _WHAT, key)


def matching(txn: Txn, prefix: bytes, start: bytes = b"", stop: bytes | None = None) -> UInt64s:
    """The items with a term under the prefix, from prefix + start up to prefix + stop."""
    data = bytearray()
    for term, row_ids in chunks(txn, prefix, start):
        if stop is not None and term >= prefix + stop:
            break
        data += row_ids
    return distinct(np.frombuffer(data, np.uint64))
