"""Rows by row id, packed into blocks. A block's key is its last row id.

One LMDB value per row would waste a quarter to a half of each page at common dimensions.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamlsf.arrays import NO_ROW_IDS, Offsets, UInt64s, is_in, joined, lengths
from streamlsf.kernels import native
from streamlsf.storage import journal
from streamlsf.storage.lmdb.values import FOUR_PAGES, Txn, filling_pages, page_size, walk

_MOST_READ_BYTES = 2**26  # at a time


@dataclass(frozen=True)
class Rows:
    """Each row has a head of the table's fixed size, and a tail of any size."""

    row_ids: UInt64s
    heads: bytes
    tails: bytes
    ends: Offsets

    @classmethod
    def of(cls, row_ids: UInt64s, heads: bytes, tails: list[bytes]) -> Rows:
        return cls(
            row_ids, heads, b"".join(tails), np.cumsum(np.fromiter(map(len, tails), np.int64, len(tails)))
        )

    def __len__(self) -> int:
        return len(self.row_ids)

    def __add__(self, later: Rows) -> Rows:
        ends = np.concatenate([self.ends, later.ends + len(self.tails)])
        return Rows(
            joined([self.row_ids, later.row_ids]), self.heads + later.heads, self.tails + later.tails, ends
        )

    def split_tails(self) -> list[bytes]:
        return [self.tails[start:end] for start, end in pairwise([0, *self.ends.tolist()])]


class Purge(NamedTuple):
    """Runs of neighbouring blocks, and what takes the place of each."""

    deleted: UInt64s
    stop: int  # how far it came
    firsts: list[int]  # row ids
    old: list[list[int]]  # the blocks' last row ids
    new: list[list[tuple[bytes, bytes]]]


class BlockTable:
    def __init__(self, prefix: bytes, head_bytes: int) -> None:
        self.prefix, self.head_bytes = prefix, head_bytes
        self.slot = journal.slot_of(prefix)
        self.block_bytes = FOUR_PAGES
        while self.block_bytes < 5 * (head_bytes + 2 * native.ROW_OVERHEAD):
            self.block_bytes = 2 * self.block_bytes + 16

    def full_block_bytes(self, txn: Txn) -> int:
        return filling_pages(self.block_bytes, page_size(txn))

    def append(self, txn: Txn, rows: Rows, *, closed_below: int = 0) -> None:
        """The rows' row ids are above all stored ones.

        They join the last block if it has room, unless it ends below `closed_below`.
        """
        if not len(rows):
            return
        cursor = txn.cursor()
        found = cursor.prev() if cursor.set_range(self.prefix + b"\xff" * 9) else cursor.last()
        if found and bytes(cursor.key()) >= self._key(closed_below):
            room = self.full_block_bytes(txn) - len(cursor.value())
            if room >= native.ROW_OVERHEAD + self.head_bytes + rows.ends[0]:
                try:
                    rows = self.unpack([cursor.value()], NO_ROW_IDS, inside=False) + rows
                except native.DamagedError:
                    pass  # leave the block for `verify` to name; new rows need not suffer for it
                else:
                    cursor.delete()
        cursor.putmulti(self._packed(txn, rows))

    def append_parts(self, txn: Txn, parts: list[journal.Part], closed_below: int = 0) -> None:
        try:
            rows = self.unpack([part.data for part in parts], NO_ROW_IDS, inside=False)
        except native.DamagedError:  # they are left for `verify` to name, and for their owner to replace
            txn.cursor().putmulti((self._key(part.stop - 1), part.data) for part in parts)
        else:
            self.append(txn, rows, closed_below=closed_below)

    def blocks(self, txn: Txn, start: int = 0) -> Iterator[tuple[int, memoryview]]:
        """Those that end at this row id or later, each with its last row id."""
        for key, block in walk(txn, self.prefix, start.to_bytes(8)):
            yield int.from_bytes(key[-8:]), block
        for part in journal.parts_from(txn, self.slot, start):
            yield part.stop - 1, part.data

    def take(self, txn: Txn, row_ids: UInt64s) -> Rows:
        """The rows that exist among the sorted row ids."""
        return self.unpack(
            [block for _, block in self._seek_each(txn, row_ids.tolist())], row_ids, inside=True
        )

    def read(self, txn: Txn, start: int, most: int, skipped: UInt64s) -> tuple[Rows, int | None]:
        """About `most` rows from `start` on, and where to go on from, if anywhere."""
        blocks, count, size, following = [], 0, 0, None
        for last, block in self.blocks(txn, start):
            blocks.append(block)
            count += len(_row_ids_of(block))
            size += len(block)
            if count >= most or size >= _MOST_READ_BYTES:
                following = last + 1
                break
        if blocks:
            first, span = _row_ids_of(blocks[0]), np.array([start, following or 2**63], np.uint64)
            skipped = joined([first[first < start], skipped[slice(*skipped.searchsorted(span))]])
        return self.unpack(blocks, skipped, inside=False), following

    def row_ids(self, txn: Txn) -> UInt64s:
        return joined([_row_ids_of(block) for _, block in self.blocks(txn)])

    def blocks_between(
        self, txn: Txn, start: int, stop: int, most_bytes: float = math.inf
    ) -> tuple[list[memoryview], int]:
        """The blocks that hold these row ids, as far as they fit the bytes, and how far that is."""
        blocks = []
        for last, block in self.blocks(txn, start):
            blocks.append(block)
            following, most_bytes = last + 1, most_bytes - len(block)
            if following >= stop or most_bytes <= 0:
                return blocks, min(following, stop)
        return blocks, stop

    def drop_below(self, txn: Txn, stop: int) -> None:
        """Deletes the blocks that end before `stop`."""
        cursor = txn.cursor()
        while cursor.set_range(self.prefix) and bytes(cursor.key()) < self._key(stop):
            cursor.delete()

    def bytes_of(self, txn: Txn, row_ids: UInt64s) -> int:
        """Of the rows that exist among the sorted row ids. Their content is not checked."""
        total = 0
        for _, block in self._seek_each(txn, row_ids.tolist()):
            stored = _row_ids_of(block)
            ends = np.frombuffer(block, np.uint32, len(stored), 4 + 8 * len(stored)).astype(np.int64)
            total += int(lengths(ends)[is_in(stored, row_ids)].sum())
        return total

    def purge(self, txn: Txn, deleted: UInt64s, start: int, stop: int, byte_budget: float) -> Purge:
        """Works out the blocks that hold deleted row ids from start to stop anew, within the budget."""
        targets = deleted[slice(*deleted.searchsorted(np.array([start, stop], np.uint64)))].tolist()
        cursor, last, small = txn.cursor(), -1, self.full_block_bytes(txn) // 2
        run: list[tuple[int, memoryview]] = []
        runs: list[list[tuple[int, memoryview]]] = []
        for row_id, block in self._seek_each(txn, targets):
            if not is_in(_row_ids_of(block), deleted).any():
                continue
            # Neighbours are packed together, and a small block between them is taken along.
            cursor.set_range(self._key(last + 1))
            following = int.from_bytes(cursor.key()[-8:])
            if run and following != row_id and len(cursor.value()) < small:
                run.append((following, cursor.value()))
                cursor.next()
                following = int.from_bytes(cursor.key()[-8:])
            if not run or following != row_id:
                runs.append(run := [])
            run.append((row_id, block))
            last, byte_budget = row_id, byte_budget - len(block)
            if byte_budget <= 0:
                stop = min(stop, row_id + 1)
                break
        kept = [self.unpack([block for _, block in run], deleted, inside=False) for run in runs]
        return Purge(
            deleted,
            stop,
            [int(_row_ids_of(run[0][1])[0]) for run in runs],
            [[row_id for row_id, _ in run] for run in runs],
            [self._packed(txn, rows) for rows in kept],
        )

    def store_purge(self, txn: Txn, purge: Purge) -> range:
        """Only appends may have come since it was worked out. Returns the row ids of the old blocks."""
        rewritten = range(purge.firsts[0], purge.old[-1][-1] + 1) if purge.old else range(0)
        for first, old, new in zip(purge.firsts, purge.old, purge.new, strict=True):
            if old is purge.old[-1] and not txn.cursor().set_key(self._key(old[-1])):
                # The last block has grown.
                again = self.store_purge(txn, self.purge(txn, purge.deleted, first, old[-1] + 1, math.inf))
                return range(rewritten.start, again.stop)
            for row_id in old:
                txn.delete(self._key(row_id))
            txn.cursor().putmulti(new)
        return rewritten

    def unpack(self, blocks: list[memoryview], row_ids: UInt64s, *, inside: bool) -> Rows:
        rows = native.unpack_blocks(blocks, row_ids, inside, self.head_bytes)
        return Rows(
            np.frombuffer(rows.row_ids, np.uint64), rows.heads, rows.tails, np.frombuffer(rows.ends, np.int64)
        )

    def _key(self, row_id: int) -> bytes:
        return self.prefix + row_id.to_bytes(8)

    def _packed(self, txn: Txn, rows: Rows) -> list[tuple[bytes, bytes]]:
        blocks = native.pack_blocks(
            rows.row_ids, rows.heads, rows.tails, rows.ends, self.full_block_bytes(txn)
        )
        return [(self._key(block.last_row_id), block.data) for block in blocks]

    def _seek_each(self, txn: Txn, row_ids: list[int]) -> Iterator[tuple[int, memoryview]]:
        cursor, at, prefix = txn.cursor(), 0, self.prefix
        while at < len(row_ids) and cursor.set_range(prefix + row_ids[at].to_bytes(8)):
            key = cursor.key()
            if key[:-8] != prefix:
                break
            last = int.from_bytes(key[-8:])
            yield last, cursor.value()
            at = bisect_right(row_ids, last, at + 1)
        for part in journal.parts_from(txn, self.slot, row_ids[at]) if at < len(row_ids) else ():
            if at < len(row_ids) and row_ids[at] < part.stop:
                yield part.stop - 1, part.data
                at = bisect_right(row_ids, part.stop - 1, at + 1)


def _row_ids_of(block: memoryview) -> UInt64s:
    return np.frombuffer(native.block_row_ids(block), np.uint64)
