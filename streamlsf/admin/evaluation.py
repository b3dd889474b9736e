"""Measures recall and latency against exact search."""

from __future__ import annotations

import time

import numpy as np

from streamlsf.arrays import Floats, unit_rows
from streamlsf.calibration import stand_ins, traces
from streamlsf.calibration.ground_truth import GroundTruth
from streamlsf.errors import InvalidInputError
from streamlsf.results import Evaluation, Hits
from streamlsf.search import nearest, stopping
from streamlsf.search.view import View
from streamlsf.storage import items
from streamlsf.storage.buckets import Fetcher
from streamlsf.storage.lmdb.values import Txn

_STAND_INS, _SAMPLE = 200, 1_000  # the sample shows which items are copies
_MOST_GATHERED = 500  # neighbours; for more, that is slow, and an item's own copies hardly count


def evaluate(txn: Txn, view: View, queries: Floats | None, k: int, recall: float) -> Evaluation:
    """Without queries, stored items stand in for new ones."""
    if view.state.count <= (queries is None) or (queries is not None and not len(queries)):
        raise InvalidInputError("there is nothing to evaluate: it takes a query, and an item for it to find")
    chosen = None
    if queries is None:
        sample = stand_ins.draw(txn, view.state, _SAMPLE, np.random.default_rng(0), least=_STAND_INS)
        chosen = sample.chosen(np.arange(len(sample.own)) < _STAND_INS)
        queries = chosen.vectors
    answers, seconds = _timed(txn, view, queries, k, recall)
    if chosen is not None and k <= _MOST_GATHERED:
        recalls = _recalls_of_stand_ins(txn, view, chosen, min(k, view.state.count - 1), recall)
        delivered = min(recalls[kind].mean() for kind in stand_ins.kinds(chosen.inside))
    else:
        truths = nearest.search(txn, view, queries, nearest.Request(k))
        pairs = zip(answers, truths, strict=True)
        delivered = np.mean([_share_found(hits, truth.similarities) for hits, truth in pairs])
    p50, p99 = np.percentile(seconds, [50, 99]).tolist()
    return Evaluation(
        queries=len(seconds),
        k=k,
        target=recall,
        recall=float(delivered),
        mean_seconds=float(np.mean(seconds)),
        p50_seconds=p50,
        p99_seconds=p99,
    )


def _timed(txn: Txn, view: View, queries: Floats, k: int, recall: float) -> tuple[list[Hits], list[float]]:
    answers, seconds = [], []
    for query in queries:
        started = time.perf_counter()
        answers += nearest.search(txn, view, query.tobytes(), nearest.Request(k, recall))
        seconds.append(time.perf_counter() - started)
    return answers, seconds


def _share_found(hits: Hits, truth: Floats) -> float:
    """By similarity and not by id, since any of several equal items is a right answer."""
    return min(np.count_nonzero(hits.similarities >= truth[-1]) / len(truth), 1) if len(truth) else 1


def _recalls_of_stand_ins(txn: Txn, view: View, queries: stand_ins.Queries, k: int, recall: float) -> Floats:
    state, recalls = view.state, np.ones(len(queries.own), np.float32)
    if recall == 1:
        return recalls
    if state.metric == "dot":
        queries = queries._replace(vectors=unit_rows(queries.vectors))
    known = GroundTruth.of(queries, np.full(len(recalls), k, np.uint64))
    gather, deleted, start = known.gatherer(view.matrix.flattened(), 1), items.deleted_row_ids(txn, state), 0
    while start < state.next_row_id:
        row_ids, vectors, start = items.read_vectors(
            txn, state, start, state.next_row_id, state.count, deleted
        )
        gather(row_ids, vectors)

    prober, rule = view.prober(txn), view.rules.remembered(k, recall, stopping.NO_FLOOR)
    fetcher = Fetcher(txn, prober.buckets)
    for row, filters in enumerate(stand_ins.filters_within(view.matrix, queries.centres, queries.radii)):
        ball = queries.own[row].item(), state.next_row_id, queries.centres[row], queries.radii[row], filters
        answer = prober.searcher.rehearse(fetcher, queries.vectors[row], k, stopping.NO_FLOOR, rule, *ball)
        # Any other search would go on to an exact scan.
        if answer.satisfied or (answer.exhausted and view.rules.reach_every_item and not filters.any()):
            truth = known.similarities[row][known.row_ids[row] != stand_ins.NO_ROW_ID]
            recalls[row] = _share_found(answer.hits, traces.least_similarity(truth, state.metric))
    return recalls
