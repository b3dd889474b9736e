"""The segments of one state, as a reader holds them."""

from __future__ import annotations

from array import array
from bisect import bisect_left
from typing import Protocol

from streamlsf.arrays import UInt64s
from streamlsf.kernels import native
from streamlsf.storage import items, journal, segments
from streamlsf.storage.lmdb.values import NOTHING_STABLE, Txn
from streamlsf.storage.rewrites import is_untouched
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


class Deletions(Protocol):
    def starting_at(self, row_id: int) -> UInt64s: ...


class MemorySegments:
    """Segments for the rows that no stored one covers: the last few, or all of an index in format 1.

    They hold only the fields that conditions have named so far. Each commit's rows get a new one, into which
    the latest ones of like size are merged. That follows every commit, so it does without NumPy.
    """

    __slots__ = ("_consecutive_from", "_paths", "_starts", "_state", "fields", "segments")

    def __init__(
        self, txn: Txn, state: State, fields: set[str], deletions: Deletions, earlier: MemorySegments | None
    ) -> None:
        start, stop, cursor = state.indexed_rows, state.next_row_id, state.rewritten_records
        if earlier and not (
            (before := earlier._state).next_row_id <= stop
            and before.deleted_end <= state.deleted_end
            and before.indexed_rows <= start  # below that, nobody has looked out for vacuums
            and (
                before.rewritten_records == cursor
                or is_untouched(before.rewritten_records, cursor, start, stop)
            )
        ):
            earlier = None
        self._state: State = state
        # No vacuum has removed a row from here on, so there the row ids need no reading.
        self._consecutive_from: int = earlier._consecutive_from if earlier else stop
        self._starts: list[int] = []
        self.segments: tuple[native.Segment, ...] = ()
        if earlier and fields <= earlier.fields:
            self.fields: set[str] = earlier.fields
            self._paths: list[bytes] = earlier._paths
            start = self._take_over(txn, earlier, deletions)
        else:
            self.fields = (
                fields | earlier.fields if earlier and len(earlier.fields) < _MOST_FIELDS else fields
            )
            self._paths = [field.encode() for field in self.fields]
        self._add(txn, start, stop, deletions)

    def _take_over(self, txn: Txn, earlier: MemorySegments, deletions: Deletions) -> int:
        """Returns the row id up to which the segments then reach."""
        start, stop, starts = self._state.indexed_rows, self._state.next_row_id, earlier._starts
        first, kept, end = bisect_left(starts, start), len(starts), earlier._state.next_row_id
        while first < kept and end - starts[kept - 1] < min(2 * (stop - end), _WORTH_KEEPING):
            kept, end = kept - 1, starts[kept - 1]
        if first == kept:
            return start
        if start < starts[first]:
            self._add(txn, start, starts[first], deletions)
        self._starts += starts[first:kept]
        self.segments += earlier.segments[first:kept]
        return end

    def _add(self, txn: Txn, start: int, stop: int, deletions: Deletions) -> None:
        while start < stop:
            if start >= self._consecutive_from:
                most = min(stop, start + native.MAX_SEGMENT_ROWS)
                if (recent := self._state.journal).values and start >= recent.next_row_id:
                    blocks = [part.data for part in journal.parts_from(txn, items.METADATA.slot, start)]
                else:
                    blocks, most = items.METADATA.blocks_between(txn, start, most, segments.MOST_WEIGHT)
                row_ids = memoryview(array("Q", range(start, most)))
                data, rows, _, _ = native.build_segment(
                    row_ids, blocks, self._paths, True, 0, segments.MOST_WEIGHT, False
                )
                first, end = start, (following := start + rows)
            else:
                deleted = deletions.starting_at(start)
                live, data, _, following = segments.build(txn, self._state, start, stop, deleted, self.fields)
                first, end, rows = (int(live[0]), int(live[-1]) + 1, len(live)) if data else (0, 0, 0)
            if rows:
                self._starts.append(start)
                self.segments += (native.Segment(first, end, rows, data=data),)
            start = following
