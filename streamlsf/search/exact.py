"""Search by scoring every stored vector."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import Floats, UInt64s, joined
from streamlsf.kernels import native
from streamlsf.search.view import View
from streamlsf.storage import items
from streamlsf.storage.lmdb.values import Txn


class _TopK:
    """The best k so far. Of equals, the earlier item wins."""

    def __init__(self, k: int, floor: float) -> None:
        self.k, self.floor, self.scored = k, np.float32(floor), 0
        self._row_ids: list[UInt64s] = []
        self._cosines: list[Floats] = [np.empty(0, np.float32)]
        self._held = 0

    def add(self, row_ids: UInt64s, cosines: Floats) -> None:
        self.scored += len(row_ids)
        if len(kept := np.flatnonzero(cosines >= self.floor)):
            self._row_ids.append(row_ids[kept])
            self._cosines.append(cosines[kept])
            self._held += len(kept)
            if self._held > 2 * self.k:
                self.floor = self.best()[1][-1]

    def best(self) -> tuple[UInt64s, Floats]:
        row_ids, cosines = joined(self._row_ids), np.concatenate(self._cosines)
        order = np.argsort(-cosines, kind="stable")[: self.k]
        self._row_ids, self._cosines, self._held = [row_ids[order]], [cosines[order]], len(order)
        return self._row_ids[0], self._cosines[0]


def scan(
    txn: Txn, view: View, unit_vectors: Floats, k: int, floor: float, allowed: UInt64s | None
) -> list[native.Answer]:
    """Each group of blocks is read and checked once, for all the queries."""
    table, half = items.records(view.state), view.state.dtype == "float16"
    groups = table.all_blocks(txn) if allowed is None else table.blocks_holding(txn, allowed)
    chosen = view.deleted(txn) if allowed is None else allowed
    top_k = [_TopK(k, floor) for _ in unit_vectors]
    for blocks in groups:
        for unit, best in zip(unit_vectors, top_k, strict=True):
            checked = best is top_k[0]
            row_ids, cosines = native.score_blocks(blocks, chosen, allowed is not None, unit, half, checked)
            best.add(np.frombuffer(row_ids, np.uint64), np.frombuffer(cosines, np.float32))
    return [_answer(txn, view, best) for best in top_k]


def _answer(txn: Txn, view: View, top_k: _TopK) -> native.Answer:
    row_ids, cosines = top_k.best()
    rows = items.take_records(txn, view.state, np.sort(row_ids))
    ids = rows.split_tails()
    ranked = b"".join(ids[row] for row in rows.row_ids.searchsorted(row_ids).tolist())
    work = 0, top_k.scored, top_k.scored
    return native.Answer((row_ids.tobytes(), bytearray(cosines.tobytes()), ranked, *work, True, True))  # type: ignore
