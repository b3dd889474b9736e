"""The segments of one state, as a reader holds them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from streamlsf.arrays import UInt64s
from streamlsf.kernels import native
from streamlsf.storage import segments
from streamlsf.storage.lmdb.values import NOTHING_STABLE, Txn
from streamlsf.storage.state import Committed, State

_WORTH_KEEPING = 1_024  # rows
_MOST_FIELDS = 32  # that are kept from earlier conditions


class StoredSegments:
    """A segment never changes, so what is known of its pages holds in every state that has it."""

    def __init__(
        self, txn: Txn, state: State, committed: Committed, stable_size: int, earlier: StoredSegments | None
    ) -> None:
        self._epoch = state.next_segment
        self._by_number: dict[int, native.Segment] = earlier._by_number if earlier else {}
        if not earlier or earlier._epoch != self._epoch:
            self._by_number = {
                each.number: self._by_number.get(each.number)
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
        self._records_epoch, self._changes = state.records_epoch, state.changes
        if earlier and not (
            earlier._records_epoch == state.records_epoch and earlier._changes <= state.changes
        ):
            earlier = None
        self.fields: set[str] = (
            fields | earlier.fields if earlier and len(earlier.fields) < _MOST_FIELDS else fields
        )

        def build(start: int, stop: int) -> Iterator[_Piece]:
            while start < stop:
                row_ids, data, _, following = segments.build(
                    txn, state, start, stop, deleted_from(start), self.fields
                )
                span = row_ids[[0, -1]].tolist() if data else None
                yield _Piece(
                    start,
                    following,
                    native.Segment(span[0], span[1] + 1, len(row_ids), data=data) if span else None,
                )
                start = following

        self._pieces: list[_Piece] = []
        start = state.indexed_rows
        for piece in earlier._pieces if earlier and earlier.fields == self.fields else ():
            if piece.start >= start and (
                piece.stop - piece.start >= _WORTH_KEEPING or piece.stop == state.next_row_id
            ):
                self._pieces += [*build(start, piece.start), piece]
                start = piece.stop
        self._pieces += build(start, state.next_row_id)
        self.segments = tuple(piece.segment for piece in self._pieces if piece.segment)
