"""Measures recall and latency against exact search."""

from __future__ import annotations

import time

import numpy as np

from streamlsf.arrays import Floats
from streamlsf.errors import InvalidInputError
from streamlsf.metadata import unpack_many
from streamlsf.results import Evaluation, Hits, Id
from streamlsf.search import nearest
from streamlsf.search.view import View
from streamlsf.storage import items
from streamlsf.storage.lmdb.values import Txn

_OWN_QUERIES = 200


def evaluate(txn: Txn, view: View, queries: Floats | None, k: int, recall: float) -> Evaluation:
    """Without queries, stored items serve, each left out of its own answer."""
    own = queries is None
    if view.state.count <= own or (queries is not None and not len(queries)):
        raise InvalidInputError("there is nothing to evaluate: it takes a query, and an item for it to find")
    ids: list[Id | None]
    if queries is None:
        live = items.live_row_ids(txn, view.state)
        chosen = np.random.default_rng(0).choice(live, min(len(live), _OWN_QUERIES), replace=False)
        rows = items.take_records(txn, view.state, np.sort(chosen))
        queries, ids = items.as_vectors(view.state, rows.heads), [*unpack_many(rows.tails, len(rows))]
    else:
        ids = [None] * len(queries)

    seconds, recalls = [], []
    truths = nearest.search(txn, view, queries, nearest.Request(k + own))
    for query, own_id, truth in zip(queries, ids, truths, strict=True):
        started = time.perf_counter()
        (hits,) = nearest.search(txn, view, query.tobytes(), nearest.Request(k + own, recall))
        seconds.append(time.perf_counter() - started)
        # By similarity and not by id, since any of several equal items is a right answer.
        best, found = _others(truth, own_id, k), _others(hits, own_id, k)
        recalls.append(np.count_nonzero(found >= best[-1]) / len(best))
    p50, p99 = np.percentile(seconds, [50, 99]).tolist()
    return Evaluation(
        queries=len(queries),
        k=k,
        target=recall,
        recall=float(np.mean(recalls)),
        mean_seconds=float(np.mean(seconds)),
        p50_seconds=p50,
        p99_seconds=p99,
    )


def _others(hits: Hits, own_id: Id | None, k: int) -> Floats:
    return hits.similarities[[found != own_id for found in hits.ids]][:k]
