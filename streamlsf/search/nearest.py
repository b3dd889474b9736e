"""From a checked request to hits: picks the way to search, runs it, and falls back on a full scan."""

from __future__ import annotations

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from streamlsf import inputs, limits
from streamlsf.arrays import Floats, UInt64s
from streamlsf.conditions import parsing
from streamlsf.errors import InvalidInputError
from streamlsf.kernels import native
from streamlsf.results import Hits, SearchStats
from streamlsf.search import exact, stopping
from streamlsf.search.subsets import SubsetFetcher, subset_for
from streamlsf.search.view import View, matching
from streamlsf.storage import items
from streamlsf.storage.buckets import Fetcher
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.prefetch import Prefetcher

NO_FLOOR = -math.inf
_QUERIES_PER_TASK = 32
_ENTRIES_PER_FETCH = 256  # scanned in about the time that one scattered vector takes to score


class Request(NamedTuple):
    k: int
    recall: float = 1.0
    threshold: float | None = None  # fixes the buckets instead of the recall
    floor: float = NO_FLOOR
    where: parsing.Condition | None = None
    metadata: bool = False
    first: bool = False


def search(
    txn: Txn, view: View, unit_vectors: bytes | Floats, request: Request, threads: int = 1
) -> list[Hits]:
    allowed = None if request.where is None else matching(txn, view, request.where)
    answers = _probe(txn, view, unit_vectors, request, allowed, threads)
    if answers is None or None in answers:
        rows = np.frombuffer(unit_vectors, np.float32).reshape(-1, view.state.dim)
        answers = answers or [None] * len(rows)
        open_rows = [row for row, answer in enumerate(answers) if answer is None]
        scanned = exact.scan(txn, view, rows[open_rows], request.k, request.floor, allowed)
        for row, answer in zip(open_rows, scanned, strict=True):
            answers[row] = answer
    return [_hits(txn, answer, request.metadata) for answer in answers]


def _probe(
    txn: Txn,
    view: View,
    unit_vectors: bytes | Floats,
    request: Request,
    allowed: UInt64s | None,
    threads: int,
) -> list[Any] | None:
    """An answer for each query, or None, for one or for all, where only a full scan will do."""
    k, recall, threshold, floor, chosen, _, first = request
    if threshold is None and recall == 1:
        return None
    prober, plan = view.prober(txn), view.state.serving.plan
    searcher, covers_all = prober.searcher, plan.min_passes >= plan.eta
    fetcher: native.Fetcher = Fetcher(txn, prober.buckets)
    prefetch: Prefetcher | None = prober.prefetcher
    if threshold is not None:
        rule = stopping.by_threshold(threshold)
    elif chosen is None or allowed is None:
        rule = _rule(view, request, None)
    elif subset := subset_for(
        txn, view, chosen.key, allowed, 1 if isinstance(unit_vectors, bytes) else len(unit_vectors)
    ):
        searcher, fetcher, covers_all = subset.searcher(prober), SubsetFetcher(subset, fetcher), True
        rule, prefetch = stopping.every_bucket(recall), None
    elif len(allowed) * _ENTRIES_PER_FETCH < view.state.count * 2 or len(allowed) <= k:
        return None
    else:
        rule = _rule(view, request, len(allowed))

    if threads == 1 or len(unit_vectors) <= _QUERIES_PER_TASK:
        answers = searcher.search(fetcher, unit_vectors, k, floor, rule, allowed, first, prefetch)
    else:
        shared = _SharedFetcher(fetcher)
        tasks = [
            unit_vectors[start : start + _QUERIES_PER_TASK]
            for start in range(0, len(unit_vectors), _QUERIES_PER_TASK)
        ]
        answers = _in_threads(
            lambda task: searcher.search(shared, task, k, floor, rule, allowed, False, prefetch),
            tasks,
            threads,
        )
    settled: list[native.Answer | None] = list(answers)
    for row, answer in enumerate(answers):
        if answer.satisfied or (answer.exhausted and (covers_all or threshold is not None)):
            continue
        if threshold is not None:
            raise InvalidInputError(
                f"query_threshold={threshold:g} selects more than {limits.MAX_PROBES:,} buckets; raise it"
            )
        settled[row] = None
    return settled


def _rule(view: View, request: Request, matches: int | None) -> native.Rule:
    key = request.recall, request.k if request.floor == NO_FLOOR else None, matches
    if (rule := view.rules.get(key)) is None:
        if len(view.rules) > 256:
            view.rules = {}
        rule = view.rules[key] = stopping.for_recall(view.state, *key)
    return rule


def _in_threads(run: Any, tasks: list[Any], threads: int) -> list[Any]:
    pool = ThreadPoolExecutor(threads, "streamlsf-search")
    try:
        return [answer for answers in pool.map(run, tasks) for answer in answers]
    finally:
        pool.shutdown(cancel_futures=True)  # waits: no worker may outlive the transaction


class _SharedFetcher:
    """An LMDB transaction serves one thread at a time."""

    def __init__(self, fetcher: native.Fetcher) -> None:
        self._fetcher, self._lock = fetcher, threading.Lock()

    def bucket(self, name: int, /) -> list[Any]:
        with self._lock:
            return self._fetcher.bucket(name)

    def chunk(self, row_id: int, /) -> Any:
        with self._lock:
            return self._fetcher.chunk(row_id)

    def block(self, row_id: int, /) -> Any:
        with self._lock:
            return self._fetcher.block(row_id)


def _hits(txn: Txn, answer: native.Answer, with_metadata: bool) -> Hits:
    metadata = items.take_metadata(txn, np.frombuffer(answer.row_ids, np.uint64)) if with_metadata else None
    return Hits(
        inputs.decode_ids(answer.ids, len(answer.row_ids) // 8),
        np.frombuffer(answer.similarities, np.float32),
        metadata,
        SearchStats(answer.buckets, answer.entries, answer.reranked),
    )
