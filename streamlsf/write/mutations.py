"""The writes of one transaction. Each refuses bad input before it changes anything."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streamlsf import metadata
from streamlsf.arrays import UInt64s, distinct
from streamlsf.conditions import parsing
from streamlsf.errors import DuplicateIdError
from streamlsf.inputs import Batch
from streamlsf.results import Id
from streamlsf.search import matching
from streamlsf.search.view import View, view_at
from streamlsf.storage import ids, items, keys
from streamlsf.storage.blocks import Rows
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn, put_packed
from streamlsf.storage.state import State
from streamlsf.write import duplicates, entries

_USUAL_ITEM_BYTES = 1_024


class Mutations:
    def __init__(
        self, current_txn: Callable[[], Txn], environment: Environment, state: State, threads: int
    ) -> None:
        """It keeps no reference to the transaction, as a forked child must be able to drop them all."""
        self._current_txn, self.state, self._threads = current_txn, state, threads
        self._metadata_before = state.metadata_written
        # Until it changes items, a transaction reads the very pages of the last commit.
        self._view = view_at(environment, self.txn, self.txn.id() - 1)

    @property
    def txn(self) -> Txn:
        return self._current_txn()

    @property
    def view(self) -> View:
        """With the writes so far."""
        if self._view.state.changes != self.state.changes:
            self._view = self._view.after_writing(self.state)
        return self._view

    @property
    def items_written(self) -> int:
        """Large metadata causes as much upkeep as many items do, and counts as that."""
        size = self.state.metadata_written - self._metadata_before
        return max(self.state.changes - self._view.committed.changes, size // _USUAL_ITEM_BYTES)

    def set_checkpoint(self, name: bytes, value: object) -> None:
        if value is None:
            self.txn.delete(keys.CHECKPOINTS + name)
        else:
            put_packed(self.txn, keys.CHECKPOINTS + name, value)

    def insert(self, batch: Batch) -> None:
        self._insert(batch, range(len(batch.ids)))

    def upsert(self, batch: Batch) -> None:
        last_rows = {encoded: row for row, encoded in enumerate(batch.ids)}
        if len(last_rows) < len(batch.ids):
            batch = batch.select(sorted(last_rows.values()))
        id_keys = list(map(ids.key_of, batch.ids))
        self._add_batch(batch, id_keys, replaced=self._find(id_keys)[1])

    def insert_new(self, batch: Batch, floor: float) -> list[Id | None]:
        given = metadata.unpack_many(b"".join(batch.ids), len(batch.ids))
        originals = duplicates.find(self.txn, self.view, batch.vectors, given, floor, self._threads)
        new_rows = [row for row, original in enumerate(originals) if original is None]
        self._insert(batch.select(new_rows), new_rows)
        return originals

    def update_metadata(self, encoded: list[bytes], updates: list[bytes | None], replace: bool) -> int:
        """A segment never changes, so the items are written again, with their stored vectors."""
        rows, row_ids = self._find(list(map(ids.key_of, encoded)))
        ordered = distinct(row_ids)
        described = items.METADATA.take(self.txn, ordered) if not replace else None
        packed: dict[int, bytes | None] = (
            dict(zip(described.row_ids.tolist(), described.split_tails(), strict=True)) if described else {}
        )
        for row, row_id in zip(rows, row_ids.tolist(), strict=True):
            packed[row_id] = _merged(None if replace else packed.get(row_id), updates[row], row)
        for records in items.records_in_parts(self.txn, self.state, ordered):
            stored_ids, new = records.split_tails(), list(map(packed.get, records.row_ids.tolist()))
            self._add(stored_ids, list(map(ids.key_of, stored_ids)), records.heads, new, records.row_ids)
        return len(packed)

    def delete(self, chosen: list[bytes] | parsing.Condition) -> int:
        if isinstance(chosen, list):
            id_keys = list(map(ids.key_of, dict.fromkeys(chosen)))
            rows, row_ids = self._find(id_keys)
            ids.remove(self.txn, self.state, [id_keys[row] for row in rows])
        else:
            row_ids = matching.row_ids(self.txn, self.view, chosen)
            for records in items.records_in_parts(self.txn, self.state, row_ids):
                ids.remove(self.txn, self.state, list(map(ids.key_of, records.split_tails())))
        self._remove(row_ids)
        return len(row_ids)

    def _find(self, id_keys: list[bytes]) -> tuple[list[int], UInt64s]:
        return self.view.id_table(self.txn).find(self.txn, id_keys)

    def _insert(self, batch: Batch, row_numbers: range | list[int]) -> None:
        def refuse(row: int, why: str) -> DuplicateIdError:
            value = metadata.unpack(batch.ids[row])
            return DuplicateIdError(f"row {row_numbers[row]}: id {value!r:.80} {why}; upsert replaces items")

        if len(set(batch.ids)) < len(batch.ids):
            first_rows: dict[bytes, int] = {}
            for row, encoded in enumerate(batch.ids):
                if (first := first_rows.setdefault(encoded, row)) != row:
                    raise refuse(row, f"repeats row {row_numbers[first]}")
        id_keys = list(map(ids.key_of, batch.ids))
        existing, row_ids = self._find(id_keys)
        if existing:
            raise refuse(existing[0], "is already in the index")
        self._add_batch(batch, id_keys, replaced=row_ids)

    def _add_batch(self, batch: Batch, id_keys: list[bytes], replaced: UInt64s) -> None:
        stored = batch.vectors.astype(self.state.dtype, copy=False).tobytes()
        self._add(batch.ids, id_keys, stored, batch.metadata or [], replaced)

    def _add(
        self,
        encoded: list[bytes],
        id_keys: list[bytes],
        stored: bytes,
        packed: list[bytes | None],
        replaced: UInt64s,
    ) -> None:
        txn, state, view = self.txn, self.state, self.view
        id_table, vectors = view.id_table(txn), items.as_vectors(state, stored)
        signatures, best_scores = view.matrix.route(
            vectors, state.serving.plan, self._threads
        )  # the last thing that can refuse

        self._remove(replaced)
        first = state.next_row_id
        row_ids = np.arange(first, first + len(vectors), dtype=np.uint64)
        state.next_row_id += len(row_ids)
        state.count += len(row_ids)
        # Readers count on a block's staying put once a later item has existed.
        items.records(state).append(txn, Rows.of(row_ids, stored, encoded), closed_below=max(first - 1, 0))
        id_table.put(txn, state, id_keys, row_ids)
        for addition in entries.encoded(
            view.matrix, state.serving.plan, row_ids, vectors, signatures, self._threads
        ):
            entries.store(txn, state.serving, state.dim, addition)
        entries.note_drift(state, view.matrix, best_scores)
        present = [row for row, fields in enumerate(packed) if fields]
        described = Rows.of(row_ids[present], b"", list(filter(None, packed)))
        items.METADATA.append(txn, described)
        state.metadata_written += len(described.tails)

    def _remove(self, row_ids: UInt64s) -> None:
        self.state.deleted_end = items.DELETED.append(self.txn, self.state.deleted_end, row_ids)
        self.state.count -= len(row_ids)


def _merged(stored: bytes | None, update: bytes | None, row: int) -> bytes | None:
    if stored is None or update is None:
        return stored or update
    return metadata.merged(stored, update, f"row {row}: the merged metadata")
