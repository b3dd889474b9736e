"""The blocks of records, found and checked once for all exact scans, until a vacuum rewrites them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from streamlsf.kernels import native
from streamlsf.storage import items, rewrites
from streamlsf.storage.lmdb.values import NOTHING_STABLE, Txn
from streamlsf.storage.state import Committed, State

_GROUP_BYTES = 2**21
_LEAST_KEPT_BYTES = 2**17  # of the latest blocks. Fewer are checked again after each commit.


class _Group(NamedTuple):
    start: int
    stop: int  # the row id after its last
    blocks: native.BlockGroup


class BlockGroups:
    """The groups point into LMDB's map, under the rules of storage/rewrites.py."""

    def __init__(
        self, txn: Txn, state: State, committed: Committed, stable_size: int, earlier: BlockGroups | None
    ) -> None:
        self._cursor, self._closed = state.rewritten_records, list[_Group]()
        start = 0
        for group in earlier._valid_in(state, committed) if earlier else ():
            if start < group.start:
                self._closed += (_made(*run, stable_size) for run in _runs(txn, state, start, group.start))
            self._closed.append(group)
            start = group.stop
        last_groups = []
        for first, stop, blocks in _runs(txn, state, start, state.next_row_id):
            if stop >= committed.next_row_id:  # the block with the last row may still grow, and then it moves
                closed = [block for block in blocks if _row_ids(block)[-1] + 1 < committed.next_row_id]
                if sum(map(len, closed)) >= _LEAST_KEPT_BYTES:
                    self._closed.append(_made(first, _row_ids(closed[-1])[-1] + 1, closed, stable_size))
                elif closed:
                    last_groups.append(native.BlockGroup(closed, stable_size))
                last_groups.append(native.BlockGroup(blocks[len(closed) :], NOTHING_STABLE))
            else:
                self._closed.append(_made(first, stop, blocks, stable_size))
        self.groups = (*(group.blocks for group in self._closed), *last_groups)
        if rewrites.checks_caches():
            for group in self._closed:
                runs = _runs(txn, state, group.start, group.stop)
                group.blocks.check([block for _, _, blocks in runs for block in blocks])

    def _valid_in(self, state: State, committed: Committed) -> list[_Group]:
        return [
            group
            for group in self._closed
            if group.stop < committed.next_row_id
            and rewrites.is_untouched(self._cursor, state.rewritten_records, group.start, group.stop)
        ]


def _row_ids(block: memoryview) -> memoryview:
    return memoryview(native.block_row_ids(block)).cast("Q")


def _made(start: int, stop: int, blocks: list[memoryview], stable_size: int) -> _Group:
    return _Group(start, stop, native.BlockGroup(blocks, stable_size))


def _runs(txn: Txn, state: State, start: int, stop: int) -> Iterator[tuple[int, int, list[memoryview]]]:
    """The blocks from `start` to `stop`, a group at a time, with the row ids that each group spans."""
    while start < stop:
        blocks, following = items.records(state).blocks_between(txn, start, stop, _GROUP_BYTES)
        if blocks and following == stop and _row_ids(blocks[-1])[0] >= stop:
            blocks.pop()
        if blocks:
            yield start, following, blocks
        start = following
