"""Checks the metadata index: its pages' checksums, and that it is what the stored metadata gives."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from streamlsf import metadata
from streamlsf.arrays import UInt64s, is_in, joined
from streamlsf.kernels import native
from streamlsf.storage import items, keys, segments
from streamlsf.storage.lmdb.values import Txn, checked, walk
from streamlsf.storage.segments import Descriptor
from streamlsf.storage.state import State

_EVERY_ROW = metadata.pack([native.ALL_OF, False])


def segment_problems(txn: Txn, state: State, live: UInt64s, deleted: UInt64s) -> Iterator[str]:
    try:
        problems = list(_problems(txn, state, live, deleted))
    except native.DamagedError as damage:
        problems = [str(damage)]
    return (f"metadata index: {problem}; `streamlsf rebuild` makes it anew" for problem in problems)


def _problems(txn: Txn, state: State, live: UInt64s, deleted: UInt64s) -> Iterator[str]:
    listed, covered = segments.directory(txn), []
    for each in listed:
        data = _read(txn, each)
        fetcher = segments.PageFetcher(txn)
        row_ids = np.frombuffer(
            native.Selection(fetcher, _EVERY_ROW, (each.opened(0),), []).row_ids(fetcher), np.uint64
        )
        covered.append(row_ids[~is_in(row_ids, deleted)])
        if not _matches_metadata(txn, state, each, row_ids, deleted, data):
            yield f"segment {each.number} does not match the metadata"
    if not np.array_equal(joined(covered), live[live < state.indexed_rows]):
        yield "its rows are not those of the items"
    if sum(1 for _ in walk(txn, keys.SEGMENTS)) != sum(-(-each.size // each.page_bytes) for each in listed):
        yield "a stray page"


def _read(txn: Txn, segment: Descriptor) -> bytes:
    what, stored = f"a page of segment {segment.number}", walk(txn, segments.prefix_of(segment.number))
    return b"".join(checked(value, what, key[len(keys.SEGMENTS) :]) for key, value in stored)


def _matches_metadata(
    txn: Txn, state: State, segment: Descriptor, row_ids: UInt64s, deleted: UInt64s, data: bytes
) -> bool:
    """Building is deterministic, so the same rows give the same bytes."""
    with suppress(native.DamagedError):  # of what it is built from, which is reported by itself
        blocks, stop = items.METADATA.blocks_between(txn, segment.first, segment.stop)
        if segments.build_of(txn, state, row_ids, blocks, stop).data != data:
            # A vacuum under way may have taken the metadata of deleted rows that the segment still has.
            return state.vacuum is not None and bool(is_in(row_ids, deleted).any())
    return True
