"""Items on their way into the tables, and the work on them that needs no write lock."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamlsf.arrays import Floats
from streamlsf.filters.matrix import FilterMatrix, Signatures, entry_bytes
from streamlsf.inputs import Batch
from streamlsf.storage import ids, items
from streamlsf.storage.state import State
from streamlsf.write import entries

_MOST_ENCODED_BYTES = 2**26  # ahead of their commit


class Routes(NamedTuple):
    """They hold for as long as this matrix serves."""

    matrix: FilterMatrix
    signatures: Signatures
    best_scores: Floats
    first_row_id: int
    additions: list[entries.Addition] | None  # if the items get the row ids from that one on


class NewItems(NamedTuple):
    """In their stored forms."""

    ids: list[bytes]
    keys: list[bytes]
    vectors: bytes
    metadata: list[bytes | None]
    routes: Routes | None = None

    @classmethod
    def of(cls, batch: Batch, dtype: str) -> NewItems:
        stored = batch.vectors.astype(dtype, copy=False).tobytes()
        described = batch.metadata or [None] * len(batch.ids)
        return cls(batch.ids, list(map(ids.key_of, batch.ids)), stored, described)

    def routed(self, state: State, matrix: FilterMatrix, threads: int) -> NewItems:
        """For a commit that follows this state."""
        plan, first, vectors = state.serving.plan, state.next_row_id, items.as_vectors(state, self.vectors)
        (signatures, best_scores), additions = matrix.route(vectors, plan, threads), None
        if signatures.copies(plan.eta).sum() * entry_bytes(state.dim) <= _MOST_ENCODED_BYTES:
            row_ids = np.arange(first, first + len(vectors), dtype=np.uint64)
            additions = list(entries.encoded(matrix, plan, row_ids, vectors, signatures, threads))
        return self._replace(routes=Routes(matrix, signatures, best_scores, first, additions))


NO_ITEMS = NewItems([], [], b"", [])
