"""Search by scoring every stored vector."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamlsf.arrays import Floats, Numbers, joined
from streamlsf.kernels import native
from streamlsf.search.view import View
from streamlsf.storage import items
from streamlsf.storage.values import Txn


class Answer(NamedTuple):
    """What the kernel gives for one query."""

    numbers: bytes
    similarities: bytearray
    ids: bytes
    work: tuple[int, int, int]
    satisfied: bool
    exhausted: bool


class _Leaders:
    """The best k so far. Of equals, the earlier item wins."""

    def __init__(self, k: int, floor: float) -> None:
        self.k, self.floor, self.scored = k, np.float32(floor), 0
        self._numbers: list[Numbers] = []
        self._cosines: list[Floats] = [np.empty(0, np.float32)]
        self._held = 0

    def add(self, numbers: Numbers, cosines: Floats) -> None:
        self.scored += len(numbers)
        if len(kept := np.flatnonzero(cosines >= self.floor)):
            self._numbers.append(numbers[kept])
            self._cosines.append(cosines[kept])
            self._held += len(kept)
            if self._held > 2 * self.k:
                self.floor = self.best()[1][-1]

    def best(self) -> tuple[Numbers, Floats]:
        numbers, cosines = joined(self._numbers), np.concatenate(self._cosines)
        order = np.argsort(-cosines, kind="stable")[: self.k]
        self._numbers, self._cosines, self._held = [numbers[order]], [cosines[order]], len(order)
        return self._numbers[0], self._cosines[0]


def scan(txn: Txn, view: View, units: Floats, k: int, floor: float, allowed: Numbers | None) -> list[Answer]:
    """Each group of blocks is read and checked once, for all the queries."""
    table, half = items.records(view.state), view.state.dtype == "float16"
    groups = table.all_blocks(txn) if allowed is None else table.blocks_holding(txn, allowed)
    chosen = view.dead(txn) if allowed is None else allowed
    leaders = [_Leaders(k, floor) for _ in units]
    for blocks in groups:
        for unit, best in zip(units, leaders, strict=True):
            checked = best is leaders[0]
            numbers, cosines = native.score_blocks(blocks, chosen, allowed is not None, unit, half, checked)
            best.add(np.frombuffer(numbers, np.uint64), np.frombuffer(cosines, np.float32))
    return [_answer(txn, view, best) for best in leaders]


def _answer(txn: Txn, view: View, leaders: _Leaders) -> Answer:
    numbers, cosines = leaders.best()
    rows = items.take_records(txn, view.state, np.sort(numbers))
    ids = rows.split_tails()
    ranked = b"".join(ids[row] for row in rows.numbers.searchsorted(numbers).tolist())
    return Answer(
        numbers.tobytes(),
        bytearray(cosines.tobytes()),
        ranked,
        (0, leaders.scored, leaders.scored),
        True,
        True,
    )
