"""The latest small commits, which lie beside the state until they are moved into their tables together.

An item has a part in up to seven tables. Appending to each would rewrite its last value, and the pages that
lead there: over twenty pages for one row. So a small commit puts all its parts into one value here, and the
tables read on through these values where their own end.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping
from typing import NamedTuple

from streamlsf.storage import keys
from streamlsf.storage.lmdb.values import CHECKSUM_BYTES, Txn, checked, walk, with_checksum

_TABLES = (keys.RECORDS, keys.METADATA, keys.ID_LOG, keys.DELETED)
_GENERATION_TABLES = (keys.SIGNATURES, keys.LOG_ENTRIES, keys.LOG_BUCKETS)
_PLACE = struct.Struct("<QIII")  # a part's first position, how many it spans, and its offset and size
_GENERATION_BYTES = 4
_HEADER_BYTES = _GENERATION_BYTES + _PLACE.size * (len(_TABLES) + len(_GENERATION_TABLES)) + CHECKSUM_BYTES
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
    number = (
        _TABLES.index(prefix) if len(prefix) == 1 else len(_TABLES) + _GENERATION_TABLES.index(prefix[-1:])
    )
    return Slot(_GENERATION_BYTES + number * _PLACE.size, prefix[1:-1])


def add(txn: Txn, number: int, generation: int, parts: Mapping[Slot, Part]) -> int:
    """Every table has a part, if only an empty one that tells its end. Returns the size of the value."""
    header, offset = bytearray(_HEADER_BYTES - CHECKSUM_BYTES), _HEADER_BYTES
    header[:_GENERATION_BYTES] = generation.to_bytes(_GENERATION_BYTES)
    for slot, (start, stop, data) in parts.items():
        _PLACE.pack_into(header, slot.offset, start, stop - start, offset, len(data))
        offset += len(data)
    key = keys.JOURNAL + number.to_bytes(2)
    txn.put(key, b"".join([with_checksum(bytes(header), key), *(part.data for part in parts.values())]))
    return offset


def parts_from(txn: Txn, slot: Slot, position: int) -> list[Part]:
    """Those of one table that end after this position, oldest first. It is quickest for the latest."""
    if txn.get(_FIRST_KEY) is None:
        return []
    cursor, parts = txn.cursor(), []
    cursor.set_range(_PAST_KEYS)  # the state comes after
    while cursor.prev() and (key := bytes(cursor.key())) >= _FIRST_KEY:
        value = cursor.value()
        header = checked(value[:_HEADER_BYTES], "a recent commit", key)
        if slot.generation and header[:_GENERATION_BYTES] != slot.generation:
            break
        start, count, offset, size = _PLACE.unpack_from(header, slot.offset)
        if size and start + count > position:
            parts.append(Part(start, start + count, value[offset : offset + size]))
        if start <= position:
            break
    return parts[::-1]


def take_all(txn: Txn, count: int) -> dict[int, list[Part]]:
    """Removes the values, and gives their parts by the offsets of their slots."""
    offsets = range(_GENERATION_BYTES, _HEADER_BYTES - CHECKSUM_BYTES, _PLACE.size)
    parts: dict[int, list[Part]] = {offset: [] for offset in offsets}
    for number in range(count):
        key = keys.JOURNAL + number.to_bytes(2)
        value = memoryview(bytes(txn.get(key, b"")))
        places = _PLACE.iter_unpack(
            checked(value[:_HEADER_BYTES], "a recent commit", key)[_GENERATION_BYTES:]
        )
        for listed, (start, span, offset, size) in zip(parts.values(), places, strict=True):
            if size:
                listed.append(Part(start, start + span, value[offset : offset + size]))
        txn.delete(key)
    return parts


def problems(txn: Txn, count: int) -> list[str]:
    found = [key for key, _ in walk(txn, keys.JOURNAL)]
    whole = found == [keys.JOURNAL + number.to_bytes(2) for number in range(count)]
    return [] if whole else ["structure: the recent commits are not those that the state counts"]
