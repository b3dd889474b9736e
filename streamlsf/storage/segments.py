"""The metadata index: immutable segments, each for a range of row ids, and their directory.

kernels/metadata/segment.h has a segment's layout. Deleted rows stay in it until a vacuum.
"""

from __future__ import annotations

import functools
import hashlib
import struct
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamlsf.arrays import UInt64s
from streamlsf.filters.matrix import flat_matrix, padded
from streamlsf.kernels import native
from streamlsf.storage import items, keys, supported
from streamlsf.storage.lmdb.values import (
    CHECKSUM_BYTES,
    FOUR_PAGES,
    Txn,
    delete_prefix,
    filling_pages,
    get_blob,
    put_blob,
    with_checksum,
)
from streamlsf.storage.state import State

MOST_WEIGHT = 96 * 2**20  # bounds the time and the memory that building one takes
_PAGE_BYTES = (FOUR_PAGES - CHECKSUM_BYTES) // 8 * 8
_DESCRIPTOR = struct.Struct("<6Q2I")


class Descriptor(NamedTuple):
    number: int
    first: int
    stop: int
    rows: int
    weight: int
    size: int
    page_bytes: int
    layout: int = 0  # 0 is that of format 2, whose `page_bytes` took these four bytes too

    def opened(self, stable_size: int) -> native.Segment:
        return native.Segment(
            self.first,
            self.stop,
            self.rows,
            number=self.number,
            size=self.size,
            page_size=self.page_bytes,
            stable_size=stable_size,
        )


class Built(NamedTuple):
    row_ids: UInt64s  # none if the range holds only deleted items
    data: bytes
    weight: int
    following: int  # the row id from which the next segment starts


def fullness(rows: int, weight: int, most_rows: int) -> float:
    return max(rows / most_rows, weight / MOST_WEIGHT)


class PageFetcher:
    __slots__ = ("_txn",)

    def __init__(self, txn: Txn) -> None:
        self._txn = txn

    def page(self, segment: int, page: int, /) -> memoryview | bytes:
        return self._txn.get(prefix_of(segment) + page.to_bytes(8), b"")


def prefix_of(segment: int) -> bytes:
    return keys.SEGMENTS + segment.to_bytes(8)


@functools.lru_cache(maxsize=16)
def code_rotation(dim: int, seed: int) -> native.Filters:
    """From a hash, as NumPy's random streams may change."""
    drawn = hashlib.shake_128(seed.to_bytes(8)).digest(native.ROTATION_ROUNDS * padded(dim))
    signs = (np.frombuffer(drawn, np.uint8) & 1).astype(np.float32) * 2 - 1
    return flat_matrix(dim, signs, np.zeros(dim, np.float32)).kernel


def directory(txn: Txn) -> list[Descriptor]:
    stored = get_blob(txn, keys.SEGMENT_DIRECTORY, "the directory of segments")
    listed = list(map(Descriptor._make, _DESCRIPTOR.iter_unpack(stored)))
    for each in listed:
        if each.layout not in supported.SEGMENT_LAYOUTS:
            raise supported.lacking(f"layout {each.layout} for segment {each.number}")
    return listed


def build(
    txn: Txn,
    state: State,
    start: int,
    stop: int,
    deleted: UInt64s,
    only: Iterable[str] | None = None,
    *,
    most_rows: int = native.MAX_SEGMENT_ROWS,
) -> Built:
    """Of as many of these rows as one segment takes. With `only`, it has just those fields, and no codes."""
    rows, following = items.smallest_table(state).read(txn, start, min(stop - start, most_rows), deleted)
    if len(rows) > most_rows:
        following = int(rows.row_ids[most_rows])
    blocks, stop = items.METADATA.blocks_between(txn, start, min(following or stop, stop), MOST_WEIGHT)
    row_ids = rows.row_ids[: rows.row_ids.searchsorted(np.uint64(stop))]
    return build_of(txn, state, row_ids, blocks, stop, only) if len(row_ids) else Built(row_ids, b"", 0, stop)


def build_of(
    txn: Txn,
    state: State,
    row_ids: UInt64s,
    blocks: list[memoryview],
    stop: int,
    only: Iterable[str] | None = None,
) -> Built:
    """`blocks` are those of the rows' metadata."""
    built = native.build_segment(
        row_ids,
        blocks,
        paths=[path.encode() for path in (state.unindexed if only is None else only)],
        only_paths=only is not None,
        row_weight=state.vector_bytes if blocks and only is None else 0,
        enough_weight=MOST_WEIGHT,
        with_codes=only is None,
    )
    taken, codes = row_ids[: built.rows], b""
    if built.needs_codes:
        blocks, _ = items.records(state).blocks_between(txn, int(taken[0]), int(taken[-1]) + 1)
        codes = native.sign_codes(
            code_rotation(state.dim, state.rotation_seed),
            taken,
            blocks,
            state.dtype == "float16",
            state.metric,
        )
    return Built(
        taken,
        built.data + codes,
        built.weight,
        int(row_ids[built.rows]) if built.rows < len(row_ids) else stop,
    )


def replace(txn: Txn, state: State, listed: list[Descriptor], old: slice, new: list[Built]) -> None:
    """Stores the new segments in place of some of the listed ones, and updates that list."""
    for descriptor in listed[old]:
        delete_prefix(txn, prefix_of(descriptor.number))
    listed[old] = [_store(txn, state, built) for built in new if len(built.row_ids)]
    state.next_segment += 1
    put_blob(txn, keys.SEGMENT_DIRECTORY, b"".join(_DESCRIPTOR.pack(*each) for each in listed))


def _store(txn: Txn, state: State, built: Built) -> Descriptor:
    number, data, row_ids = state.next_segment, memoryview(built.data), built.row_ids
    state.next_segment += 1
    size = (filling_pages(_PAGE_BYTES + CHECKSUM_BYTES, state.page_bytes) - CHECKSUM_BYTES) // 8 * 8
    for page, start in enumerate(range(0, len(data), size)):
        key = prefix_of(number) + page.to_bytes(8)
        txn.put(key, with_checksum(data[start : start + size], key[len(keys.SEGMENTS) :]))
    return Descriptor(
        number, int(row_ids[0]), int(row_ids[-1]) + 1, len(row_ids), built.weight, len(data), size
    )


def drop_all(txn: Txn, state: State) -> None:
    delete_prefix(txn, keys.SEGMENTS)
    delete_prefix(txn, keys.SEGMENT_DIRECTORY)
    state.indexed_rows, state.next_segment = 0, state.next_segment + 1
