"""Search by scoring every stored vector."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import Floats, UInt64s, distinct, joined
from streamlsf.kernels import native
from streamlsf.metadata import unpack_many
from streamlsf.results import Hits, SearchStats
from streamlsf.search.view import View
from streamlsf.storage import items
from streamlsf.storage.lmdb.values import Txn
from streamlsf.threads import in_threads, shares

_QUERY_BYTES = 2**19  # scored in one pass over the blocks, and small enough for the CPU's cache


def scan(
    txn: Txn, view: View, vectors: Floats, k: int, floor: float, allowed: UInt64s | None, threads: int
) -> list[native.Answer]:
    """Each thread takes a share of the blocks, so that even one query uses them all."""
    state, groups = view.state, view.block_groups(txn).groups
    chosen = view.deletions(txn).row_ids if allowed is None else allowed
    parts = [groups[share] for share in shares(len(groups), threads, least=1)]
    step, answers = max(_QUERY_BYTES // (4 * state.dim) // 64, 1) * 64, []
    for start in range(0, len(vectors), step):
        request = (
            chosen,
            allowed is not None,
            vectors[start : start + step],
            state.dim,
            state.dtype == "float16",
            k,
            floor,
            state.metric,
        )
        found = in_threads(lambda part: native.scan_exactly(part, *request), parts, threads)  # noqa: B023
        best = [_best_of(each, k) for each in zip(*found, strict=True)]
        answers += _with_ids(txn, view, best, state.count if allowed is None else len(allowed))
    return answers


def _best_of(parts: tuple[native.Neighbours, ...], k: int) -> tuple[UInt64s, Floats]:
    """Of equals, the earlier item wins."""
    row_ids = np.frombuffer(b"".join(part.row_ids for part in parts), np.uint64)
    similarities = np.frombuffer(b"".join(part.similarities for part in parts), np.float32)
    order = np.argsort(-similarities, kind="stable")[:k]
    return row_ids[order], similarities[order]


def _with_ids(txn: Txn, view: View, best: list[tuple[UInt64s, Floats]], scored: int) -> list[native.Answer]:
    needed, ids = distinct(joined([row_ids for row_ids, _ in best])), []
    for rows in items.records_in_parts(txn, view.state, needed):
        ids += unpack_many(rows.tails, len(rows))
    answers = []
    for row_ids, similarities in best:
        hits = Hits(
            [ids[row] for row in needed.searchsorted(row_ids).tolist()],
            similarities,
            None,
            SearchStats(0, scored, scored),
            view.state.metric,
        )
        answers.append(native.Answer((hits, row_ids.tobytes(), True, True)))  # type: ignore
    return answers
