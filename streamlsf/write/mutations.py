"""The writes of one transaction. Each refuses bad input before it changes anything.

Small writes gather in a buffer, and are stored together before a read or the commit. Storing has a fixed cost
of many times that of a row.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamlsf import limits, metadata
from streamlsf.arrays import distinct
from streamlsf.conditions import parsing
from streamlsf.errors import DuplicateIdError, InvalidInputError
from streamlsf.inputs import Batch
from streamlsf.results import Id
from streamlsf.search import matching
from streamlsf.search.view import View, view_at
from streamlsf.storage import ids, items, keys
from streamlsf.storage.lmdb.values import Txn, put_packed
from streamlsf.storage.state import State
from streamlsf.theory.tensoring import most_passes
from streamlsf.write import duplicates
from streamlsf.write.appends import append
from streamlsf.write.commits import Handle
from streamlsf.write.new_items import NO_ITEMS, NewItems

REFUSALS = (InvalidInputError, DuplicateIdError)  # after which the transaction is as it was

SMALL_WRITE_ROWS = 64
_BUFFER_BYTES = 2**22
_USUAL_ITEM_BYTES = 1_024
_ROW_BYTES = 256  # that Python needs to hold one


class _Item(NamedTuple):
    id: bytes
    vector: bytes
    metadata: bytes | None


class Mutations:
    def __init__(self, current_txn: Callable[[], Txn], handle: Handle, state: State) -> None:
        """It keeps no reference to the transaction, as a forked child must be able to drop them all."""
        self._current_txn, self._handle, self.state = current_txn, handle, state
        self._metadata_before = state.metadata_written
        # Until it changes items, a transaction reads the very pages of the last commit.
        self._view = view_at(handle.environment, self.txn, self.txn.id() - 1)
        self._buffer: dict[bytes, _Item | None] = {}  # by key, in the order of writing; None removes one
        self._buffered_bytes = 0

    @property
    def txn(self) -> Txn:
        return self._current_txn()

    @property
    def view(self) -> View:
        """With the writes so far."""
        self.flush()
        return self._stored_view()

    def _stored_view(self) -> View:
        if self._view.state.changes != self.state.changes:
            self._view = self._view.after_writing(self.state)
        return self._view

    def flush(self) -> None:
        if not (buffer := self._buffer):
            return
        self._buffer, self._buffered_bytes, id_keys = {}, 0, list(buffer)
        found, replaced = self._find(id_keys)
        new = NO_ITEMS
        if written := {key: item for key, item in buffer.items() if item}:
            encoded, vectors, packed = map(list, zip(*written.values(), strict=True))
            new = NewItems(encoded, list(written), b"".join(vectors), packed)
        self._append(new, replaced, [id_keys[row] for row in found if id_keys[row] not in written])

    def finish(self) -> int:
        """Comes before the commit. Returns how many items were written or removed.

        Large metadata causes as much upkeep as many items do, and counts as that.
        """
        self.flush()
        size = self.state.metadata_written - self._metadata_before
        return max(self.state.changes - self._view.committed.changes, size // _USUAL_ITEM_BYTES)

    def set_checkpoint(self, name: bytes, value: object) -> None:
        if value is None:
            self.txn.delete(keys.CHECKPOINTS + name)
        else:
            put_packed(self.txn, keys.CHECKPOINTS + name, value)

    def insert(self, new: NewItems) -> None:
        self._insert(new, range(len(new.ids)))

    def upsert(self, new: NewItems) -> None:
        """No id repeats."""
        self._write(new)

    def insert_new(self, batch: Batch, floor: float) -> list[Id | None]:
        given = metadata.unpack_many(b"".join(batch.ids), len(batch.ids))
        originals = duplicates.find(self.txn, self.view, batch.vectors, given, floor, self._handle.threads)
        new_rows = [row for row, original in enumerate(originals) if original is None]
        self._insert(NewItems.of(batch.select(new_rows), self.state.dtype), new_rows)
        return originals

    def update_metadata(self, encoded: list[bytes], updates: list[bytes | None], replace: bool) -> int:
        """A segment never changes, so the items are written again, with their stored vectors."""
        id_keys = list(map(ids.key_of, encoded))
        if not self._buffer.keys().isdisjoint(id_keys):
            self.flush()
        rows, row_ids = self._find(id_keys)
        ordered = distinct(np.array(row_ids, np.uint64))
        described = items.METADATA.take(self.txn, ordered) if not replace else None
        packed: dict[int, bytes | None] = (
            dict(zip(described.row_ids.tolist(), described.split_tails(), strict=True)) if described else {}
        )
        for row, row_id in zip(rows, row_ids, strict=True):
            packed[row_id] = _merged(None if replace else packed.get(row_id), updates[row], row)
        for records in items.records_in_parts(self.txn, self.state, ordered):
            stored_ids, new = records.split_tails(), list(map(packed.get, records.row_ids.tolist()))
            again = NewItems(stored_ids, list(map(ids.key_of, stored_ids)), records.heads, new)
            self._write(again, records.row_ids.tolist())
        return len(packed)

    def delete(self, chosen: list[bytes] | parsing.Condition) -> int:
        if not isinstance(chosen, list):
            matches = matching.row_ids(self.txn, self.view, chosen)
            for records in items.records_in_parts(self.txn, self.state, matches):
                self._append(NO_ITEMS, records.row_ids.tolist(), list(map(ids.key_of, records.split_tails())))
            return len(matches)
        id_keys = list(map(ids.key_of, dict.fromkeys(chosen)))
        if len(id_keys) < SMALL_WRITE_ROWS:
            existing = [id_keys[row] for row in self._existing(id_keys)]
            self._put_in_buffer(dict.fromkeys(existing), 0)
            return len(existing)
        self.flush()
        rows, row_ids = self._find(id_keys)
        self._append(NO_ITEMS, row_ids, [id_keys[row] for row in rows])
        return len(row_ids)

    def _find(self, id_keys: list[bytes]) -> tuple[list[int], list[int]]:
        """Among the stored items, which are not those of the buffer."""
        return self._stored_view().id_table(self.txn).find(self.txn, id_keys)

    def _existing(self, id_keys: list[bytes]) -> list[int]:
        if len(id_keys) >= SMALL_WRITE_ROWS:
            self.flush()
            return self._find(id_keys)[0]
        txn, buffer = self.txn, self._buffer
        table = self._stored_view().id_table(txn)
        return [
            row for row, key in enumerate(id_keys) if (buffer[key] if key in buffer else table.has(txn, key))
        ]

    def _insert(self, new: NewItems, row_numbers: range | list[int]) -> None:
        def refuse(row: int, why: str) -> DuplicateIdError:
            value = metadata.unpack(new.ids[row])
            return DuplicateIdError(f"row {row_numbers[row]}: id {value!r:.80} {why}; upsert replaces items")

        if len(set(new.ids)) < len(new.ids):
            first_rows: dict[bytes, int] = {}
            for row, encoded in enumerate(new.ids):
                if (first := first_rows.setdefault(encoded, row)) != row:
                    raise refuse(row, f"repeats row {row_numbers[first]}")
        if existing := self._existing(new.keys):
            raise refuse(existing[0], "is already in the index")
        self._write(new, [])

    def _write(self, new: NewItems, replaced: list[int] | None = None) -> None:
        """`replaced` are the stored items with these ids, if the caller knows them."""
        if len(new.keys) < SMALL_WRITE_ROWS and not self._may_refuse_a_vector():
            size = self.state.vector_bytes
            rows = {
                key: _Item(new.ids[row], new.vectors[row * size : (row + 1) * size], new.metadata[row])
                for row, key in enumerate(new.keys)
            }
            self._put_in_buffer(rows, len(new.vectors) + sum(map(len, filter(None, new.metadata))))
        elif new.keys:
            self.flush()
            self._append(new, self._find(new.keys)[1] if replaced is None else replaced, [])

    def _may_refuse_a_vector(self) -> bool:
        """For its number of copies. That must happen in the call that brings it."""
        plan = self.state.serving.plan
        return math.comb(most_passes(plan), plan.eta) > limits.MAX_COPIES

    def _put_in_buffer(self, rows: dict[bytes, _Item | None] | dict[bytes, _Item], size: int) -> None:
        for key in rows.keys() & self._buffer.keys():
            del self._buffer[key]
        self._buffer.update(rows)
        self._buffered_bytes += size + _ROW_BYTES * len(rows)
        if self._buffered_bytes >= _BUFFER_BYTES:
            self.flush()

    def _append(self, new: NewItems, gone: list[int], removed_keys: list[bytes]) -> None:
        append(self.txn, self._handle, self._stored_view(), self.state, new, gone, removed_keys)


def _merged(stored: bytes | None, update: bytes | None, row: int) -> bytes | None:
    if stored is None or update is None:
        return stored or update
    return metadata.merged(stored, update, f"row {row}: the merged metadata")
