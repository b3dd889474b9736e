"""The latest small commits, which lie beside the state until they are moved into their tables together.

An item has a part in up to seven tables. Appending to each would rewrite its last value, and the pages that
lead there: over twenty pages for one row. So a small commit puts all its parts into one value here, and the
tables read on through these values where their own end.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import NamedTuple

from streamlsf.kernels import native
from streamlsf.storage import keys
from streamlsf.storage.lmdb.values import CHECKSUM_BYTES, Txn, checked, walk, with_checksum

_OF_THE_GENERATION = keys.SIGNATURES, keys.LOG_ENTRIES, keys.LOG_BUCKETS
TABLES = keys.RECORDS, keys.METADATA, keys.ID_LOG, keys.DELETED, *_OF_THE_GENERATION
_PLACE = struct.Struct("<QIII")  # a part's first position, how many it spans, and its offset and size
_PLACES = struct.Struct("<" + "QIII" * len(TABLES))
_GENERATION_BYTES = 4
_HEADER_BYTES = _GENERATION_BYTES + _PLACES.size + CHECKSUM_BYTES
_FIRST_KEY, _PAST_KEYS = keys.JOURNAL + bytes(2), keys.JOURNAL + b"\x80"
MOST_VALUES = 2**15


class Part(NamedTuple):
    """What one commit added to one table: a block, or rows and their checksum."""

    start: int  # a row id, or a position in a log
    stop: int
    data: memoryview


class Slot(NamedTuple):
    """Where the values describe one table's part."""

    offset: int
    generation: bytes  # of the table, if it belongs to one


def slot_of(prefix: bytes) -> Slot:
    return Slot(_GENERATION_BYTES + TABLES.index(prefix[-1:]) * _PLACE.size, prefix[1:-1])


def add(txn: Txn, number: int, generation: int, parts: Sequence[tuple[int, int, bytes]]) -> int:
    """Each of the TABLES has a part, if only an empty one that tells its end. Returns the value's size."""
    places, contents, offset = list[int](), [], _HEADER_BYTES
    for start, stop, data in parts:
        places += start, stop - start, offset, len(data)
        contents.append(data)
        offset += len(data)
    key = keys.JOURNAL + number.to_bytes(2)
    header = with_checksum(generation.to_bytes(_GENERATION_BYTES) + _PLACES.pack(*places), key)
    txn.put(key, b"".join([header, *contents]))
    return offset


def parts_from(txn: Txn, slot: Slot, position: int) -> list[Part]:
    """Those of one table that end after this position, oldest first. It is quickest for the latest."""
    if txn.get(_FIRST_KEY) is None:
        return []
    cursor = txn.cursor()
    cursor.set_range(_PAST_KEYS)  # the state comes after
    return native.journal_parts(cursor, Part, _FIRST_KEY, _HEADER_BYTES, *slot, position)


def take_all(txn: Txn, count: int) -> list[list[Part]]:
    """Removes the values, and gives the parts of each of the TABLES."""
    parts: list[list[Part]] = [[] for _ in TABLES]
    for number in range(count):
        key = keys.JOURNAL + number.to_bytes(2)
        value = memoryview(bytes(txn.get(key, b"")))
        places = _PLACE.iter_unpack(
            checked(value[:_HEADER_BYTES], "a recent commit", key)[_GENERATION_BYTES:]
        )
        for listed, (start, span, offset, size) in zip(parts, places, strict=True):
            if size:
                listed.append(Part(start, start + span, value[offset : offset + size]))
        txn.delete(key)
    return parts


def problems(txn: Txn, count: int) -> list[str]:
    found = [key for key, _ in walk(txn, keys.JOURNAL)]
    whole = found == [keys.JOURNAL + number.to_bytes(2) for number in range(count)]
    return [] if whole else ["structure: the recent commits are not those that the state counts"]
