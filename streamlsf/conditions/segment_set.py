"""The segments of one state, as a reader holds them."""

from __future__ import annotations

from array import array
from collections.abc import Callable
from typing import NamedTuple

from streamlsf.arrays import UInt64s, runs_to_keep
from streamlsf.kernels import native
from streamlsf.storage import items, rewrites, segments
from streamlsf.storage.lmdb.values import NOTHING_STABLE, Txn
from streamlsf.storage.state import Committed, State

_WORTH_KEEPING = 1_024  # rows
_MOST_FIELDS = 32  # that are kept from earlier conditions


class StoredSegments:
    """A segment never changes, so what is known of its pages holds in every state that has it."""

    def __init__(
        self, txn: Txn, state: State, committed: Committed, stable_size: int, earlier: StoredSegments | None
    ) -> None:
        self.epoch = state.next_segment
        known: dict[int, native.Segment] = earlier._by_number if earlier else {}
        self._by_number: dict[int, native.Segment] = {
            each.number: known.get(each.number)
            or each.opened(stable_size if each.number < committed.next_segment else NOTHING_STABLE)
            for each in segments.directory(txn)
        }
        self.segments = tuple(self._by_number.values())


class _Piece(NamedTuple):
    start: int
    stop: int
    segment: native.Segment | None


class MemorySegments:
    """Segments for the rows that no stored one covers: the last few, or all of an index in format 1.

    They hold only the fields that conditions have named so far.
    """

    def __init__(
        self,
        txn: Txn,
        state: State,
        fields: set[str],
        deleted_from: Callable[[int], UInt64s],
        earlier: MemorySegments | None,
    ) -> None:
        start, stop = state.indexed_rows, state.next_row_id
        if earlier and not (
            earlier._state.changes <= state.changes
            and rewrites.is_untouched(earlier._state.rewritten_records, state.rewritten_records, start, stop)
        ):
            earlier = None
        self._state: State = state
        # No vacuum has removed a row from here on, so there the row ids need no reading.
        self._consecutive_from: int = earlier._consecutive_from if earlier else stop
        if earlier and fields <= earlier.fields:
            self.fields: set[str] = earlier.fields
            kept = [piece for piece in earlier._pieces if piece.start >= start]
        else:
            self.fields = (
                fields | earlier.fields if earlier and len(earlier.fields) < _MOST_FIELDS else fields
            )
            kept = []
        if kept and kept[-1].stop < stop:
            sizes = [piece.stop - piece.start for piece in kept]
            merged_from = runs_to_keep(sizes, stop - kept[-1].stop)
            while merged_from < len(kept) and sizes[merged_from] >= _WORTH_KEEPING:
                merged_from += 1
            del kept[merged_from:]
        self._pieces: list[_Piece] = []
        for piece in kept:
            self._build(txn, start, piece.start, deleted_from)
            self._pieces.append(piece)
            start = piece.stop
        self._build(txn, start, stop, deleted_from)
        self.segments = tuple([piece.segment for piece in self._pieces if piece.segment])

    def _build(self, txn: Txn, start: int, stop: int, deleted_from: Callable[[int], UInt64s]) -> None:
        while start < stop:
            if start >= self._consecutive_from:
                piece = _of_consecutive_rows(
                    txn, start, min(stop, start + native.MAX_SEGMENT_ROWS), self.fields
                )
            else:
                row_ids, data, _, following = segments.build(
                    txn, self._state, start, stop, deleted_from(start), self.fields
                )
                span = row_ids[[0, -1]].tolist() if data else None
                segment = native.Segment(span[0], span[1] + 1, len(row_ids), data=data) if span else None
                piece = _Piece(start, following, segment)
            self._pieces.append(piece)
            start = piece.stop


def _of_consecutive_rows(txn: Txn, start: int, stop: int, fields: set[str]) -> _Piece:
    """Without NumPy, as this follows every commit, when the CPU's caches hold little of its code."""
    blocks, stop = items.METADATA.blocks_between(txn, start, stop, segments.MOST_WEIGHT)
    row_ids, paths = memoryview(array("Q", range(start, stop))), [field.encode() for field in fields]
    data, rows, _, _ = native.build_segment(row_ids, blocks, paths, True, 0, segments.MOST_WEIGHT, False)
    return _Piece(start, start + rows, native.Segment(start, start + rows, rows, data=data))
