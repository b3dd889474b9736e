"""The writes of one transaction. Each refuses bad input before it changes anything."""

from __future__ import annotations

import msgpack
import numpy as np

from streamlsf import inputs
from streamlsf.arrays import Numbers
from streamlsf.errors import DuplicateIdError
from streamlsf.inputs import Batch
from streamlsf.results import Id
from streamlsf.search import duplicates, where
from streamlsf.search.view import View, view_at
from streamlsf.storage import items, keys, postings
from streamlsf.storage.blocks import Rows
from streamlsf.storage.state import State
from streamlsf.storage.values import Txn, put_packed
from streamlsf.upkeep import replanning, routing
from streamlsf.upkeep.commits import Committer


class Writer:
    def __init__(self, txn: Txn, handle: Committer, state: State, committed_changes: int) -> None:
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
        originals = duplicates.find(self.txn, self._view(), batch.units, ids, floor)
        new_rows = [row for row, original in enumerate(originals) if original is None]
        self._insert(batch.select(new_rows), new_rows)
        return originals

    def delete(self, chosen: list[bytes] | where.Filter) -> int:
        if isinstance(chosen, list):
            id_keys = list(map(items.id_key, dict.fromkeys(chosen)))
            rows, numbers = items.find_ids(self.txn, id_keys)
            self._forget_ids([id_keys[row] for row in rows])
            self._remove(numbers)
            return len(numbers)
        numbers = where.matching(self.txn, self._view(), chosen)
        step = max(1, 2**24 // self.state.vector_bytes)
        for start in range(0, len(numbers), step):
            records = items.take_records(self.txn, self.state, numbers[start : start + step])
            self._forget_ids(list(map(items.id_key, records.split_tails())))
            self._remove(records.numbers)
        return len(numbers)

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
        existing, numbers = items.find_ids(self.txn, id_keys)
        if existing:
            raise refuse(existing[0], "is already in the index")
        self._add(batch, id_keys, replaced=numbers)

    def _add(self, batch: Batch, id_keys: list[bytes], replaced: Numbers) -> None:
        txn, state = self.txn, self.state
        stored = batch.units.astype(state.dtype, copy=False).tobytes()
        units, matrix = items.as_units(state, stored), self.handle.environment.matrix(state.serving)
        signatures, best_scores = matrix.sign(units, state.serving.plan)  # the last thing that can refuse

        self._remove(replaced)
        first = state.next_number
        numbers = np.arange(first, first + len(units), dtype=np.uint64)
        state.next_number += len(numbers)
        state.count += len(numbers)
        # Readers count on a block's staying put once a later item has existed.
        items.records(state).append(txn, Rows.of(numbers, stored, batch.ids), closed_below=max(first - 1, 0))
        items.put_ids(txn, id_keys, numbers)
        routing.store_routes(txn, state.serving, matrix, numbers, units, signatures)
        replanning.note_drift(state, matrix, best_scores)
        if batch.metadata:
            present = [row for row, fields in enumerate(batch.metadata) if fields is not None]
            packed = [msgpack.packb(batch.metadata[row]) for row in present]
            items.METADATA.append(txn, Rows.of(numbers[present], b"", packed))
            postings.add(txn, numbers, batch.metadata)

    def _forget_ids(self, id_keys: list[bytes]) -> None:
        for key in id_keys:
            self.txn.delete(key)

    def _remove(self, numbers: Numbers) -> None:
        if len(numbers):
            described = items.METADATA.take(self.txn, np.sort(numbers))
            postings.remove(self.txn, described.numbers, map(msgpack.unpackb, described.split_tails()))
            self.state.deleted_end = items.DELETED.append(self.txn, self.state.deleted_end, numbers)
            self.state.count -= len(numbers)
