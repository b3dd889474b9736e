"""The writes of one transaction. Each refuses bad input before it changes anything."""

from __future__ import annotations

import msgpack
import numpy as np

from streamlsf import inputs
from streamlsf.arrays import UInt64s
from streamlsf.conditions import parsing
from streamlsf.errors import DuplicateIdError
from streamlsf.inputs import Batch
from streamlsf.results import Id
from streamlsf.search.view import View, matching, view_at
from streamlsf.storage import filter_file, items, keys, postings
from streamlsf.storage.blocks import Rows
from streamlsf.storage.lmdb.values import Txn, put_packed
from streamlsf.storage.state import State
from streamlsf.write import duplicates, entries
from streamlsf.write.commits import Handle


class Mutations:
    def __init__(self, txn: Txn, handle: Handle, state: State, committed_changes: int) -> None:
        self.txn, self.handle, self.state = txn, handle, state
        self._untouched = state.changes == committed_changes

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
        id_keys = list(map(items.id_key, batch.ids))
        self._add(batch, id_keys, replaced=items.find_ids(self.txn, id_keys)[1])

    def insert_new(self, batch: Batch, floor: float) -> list[Id | None]:
        ids = inputs.decode_ids(b"".join(batch.ids), len(batch.ids))
        originals = duplicates.find(self.txn, self._view(), batch.unit_vectors, ids, floor)
        new_rows = [row for row, original in enumerate(originals) if original is None]
        self._insert(batch.select(new_rows), new_rows)
        return originals

    def delete(self, chosen: list[bytes] | parsing.Condition) -> int:
        if isinstance(chosen, list):
            id_keys = list(map(items.id_key, dict.fromkeys(chosen)))
            rows, row_ids = items.find_ids(self.txn, id_keys)
            self._forget_ids([id_keys[row] for row in rows])
            self._remove(row_ids)
            return len(row_ids)
        row_ids = matching(self.txn, self._view(), chosen)
        step = max(1, 2**24 // self.state.vector_bytes)
        for start in range(0, len(row_ids), step):
            records = items.take_records(self.txn, self.state, row_ids[start : start + step])
            self._forget_ids(list(map(items.id_key, records.split_tails())))
            self._remove(records.row_ids)
        return len(row_ids)

    def _view(self) -> View:
        """Until it changes items, a transaction reads the very pages of the last commit."""
        environment = self.handle.environment
        if self._untouched:
            return view_at(environment, self.txn, self.txn.id() - 1)
        return View(environment, self.state, None)

    def _insert(self, batch: Batch, row_numbers: range | list[int]) -> None:
        def refuse(row: int, why: str) -> DuplicateIdError:
            (value,) = inputs.decode_ids(batch.ids[row], 1)
            return DuplicateIdError(f"row {row_numbers[row]}: id {value!r:.80} {why}; upsert replaces items")

        if len(set(batch.ids)) < len(batch.ids):
            first_rows: dict[bytes, int] = {}
            for row, encoded in enumerate(batch.ids):
                if (first := first_rows.setdefault(encoded, row)) != row:
                    raise refuse(row, f"repeats row {row_numbers[first]}")
        id_keys = list(map(items.id_key, batch.ids))
        existing, row_ids = items.find_ids(self.txn, id_keys)
        if existing:
            raise refuse(existing[0], "is already in the index")
        self._add(batch, id_keys, replaced=row_ids)

    def _add(self, batch: Batch, id_keys: list[bytes], replaced: UInt64s) -> None:
        txn, state = self.txn, self.state
        stored = batch.unit_vectors.astype(state.dtype, copy=False).tobytes()
        unit_vectors, matrix = (
            items.as_vectors(state, stored),
            filter_file.matrix_of(self.handle.environment, state.serving),
        )
        signatures, best_scores = matrix.route(
            unit_vectors, state.serving.plan
        )  # the last thing that can refuse

        self._remove(replaced)
        first = state.next_row_id
        row_ids = np.arange(first, first + len(unit_vectors), dtype=np.uint64)
        state.next_row_id += len(row_ids)
        state.count += len(row_ids)
        # Readers count on a block's staying put once a later item has existed.
        items.records(state).append(txn, Rows.of(row_ids, stored, batch.ids), closed_below=max(first - 1, 0))
        items.put_ids(txn, id_keys, row_ids)
        entries.store_routes(txn, state.serving, matrix, row_ids, unit_vectors, signatures)
        entries.note_drift(state, matrix, best_scores)
        if batch.metadata:
            present = [row for row, fields in enumerate(batch.metadata) if fields is not None]
            packed = [msgpack.packb(batch.metadata[row]) for row in present]
            items.METADATA.append(txn, Rows.of(row_ids[present], b"", packed))
            postings.add(txn, row_ids, batch.metadata)

    def _forget_ids(self, id_keys: list[bytes]) -> None:
        for key in id_keys:
            self.txn.delete(key)

    def _remove(self, row_ids: UInt64s) -> None:
        if len(row_ids):
            described = items.METADATA.take(self.txn, np.sort(row_ids))
            postings.remove(self.txn, described.row_ids, map(msgpack.unpackb, described.split_tails()))
            self.state.deleted_end = items.DELETED.append(self.txn, self.state.deleted_end, row_ids)
            self.state.count -= len(row_ids)
