"""From a checked request to hits: picks the way to search, runs it, and falls back on a full scan."""

from __future__ import annotations

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from streamlsf import inputs, limits
from streamlsf.arrays import Floats
from streamlsf.conditions import parsing
from streamlsf.errors import InvalidInputError
from streamlsf.kernels import native
from streamlsf.results import Hits
from streamlsf.search import exact, matching, stopping
from streamlsf.search.stopping import NO_FLOOR
from streamlsf.search.view import View
from streamlsf.storage import items
from streamlsf.storage.buckets import Fetcher
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.segments import PageFetcher
from streamlsf.threads import in_threads

_QUERIES_PER_TASK = 32
# What going through a condition's matches costs, in entries of a bucket that take as long to scan.
_CODED_MATCH, _UNCODED_MATCH, _RERANKING = 1.0, 64, 20_000
_PROBED_PER_ROOT = 18  # a usual search scans about so many entries, times the root of the number of items
_FEW_ROWS = 256
_SCANNED_PER_LOOK_UP = 4  # vectors that an exact scan passes in the time of finding one


class Request(NamedTuple):
    k: int
    recall: float = 1.0
    threshold: float | None = None  # fixes the buckets instead of the recall
    floor: float = NO_FLOOR
    where: parsing.Condition | None = None
    metadata: bool = False
    first: bool = False


def plain_search(txn: Txn, view: View, query: Any, k: int, recall: float | None) -> Hits | None:
    """The commonest call, from the caller's own query to its hits in C. None leaves it to `search`."""
    if (rule := view.rules.get((k, recall, NO_FLOOR))) is None:
        target = inputs.recall_target(recall)
        if target == 1 or not 1 <= k <= limits.MAX_K:
            return None
        rule = view.rules.remembered(k, recall, NO_FLOOR)
    if not view.rules.reach_every_item:
        return None
    if (hits := view.prober(txn).searcher.search_one(k, rule, txn, query)) is False:  # probing has given up
        hits = search(txn, view, inputs.query(query, view.state.dim, view.state.metric), Request(k))[0]
    return hits


def search(txn: Txn, view: View, vectors: bytes | Floats, request: Request, threads: int = 1) -> list[Hits]:
    selection = None if request.where is None else matching.select(txn, view, request.where)
    if rule := _probing_rule(view, request, selection):
        answers = _run(txn, view, vectors, request, rule, selection, threads)
        open_rows = [
            row
            for row, answer in enumerate(answers)
            if not (answer.satisfied or _is_complete(view, request, answer))
        ]
        if open_rows:
            queries = np.frombuffer(vectors, np.float32).reshape(-1, view.state.dim)[open_rows]
            for row, answer in zip(
                open_rows, _scan(txn, view, queries, request, selection, threads), strict=True
            ):
                answers[row] = answer
    else:
        answers = _scan(txn, view, vectors, request, selection, threads)
    for answer in answers if request.metadata else ():
        answer.hits.metadata = items.metadata_of_hits(txn, answer.row_ids, view.committed)
    return [answer.hits for answer in answers]


def _probing_rule(view: View, request: Request, selection: native.Selection | None) -> native.Rule | None:
    """None where probing cannot reach the recall, or is likely to cost more than a scan."""
    k, recall, threshold, floor = request[:4]
    if threshold is not None:
        return stopping.by_threshold(threshold)
    if recall == 1:
        return None
    if selection is not None:
        share, matches, uncoded = selection.estimate()
        scan_cost = matches * _CODED_MATCH + uncoded * _UNCODED_MATCH
        # The k best of a tenth of the items lie as far away as the 10·k best of them all.
        depth = (k if floor == NO_FLOOR else 10) / max(share, 1e-9)
        if scan_cost <= _PROBED_PER_ROOT * math.sqrt(view.state.count * depth / 10):
            return None
        return view.rules.for_recall(k, recall, floor, share, int(scan_cost + _RERANKING))
    return view.rules.remembered(k, recall, floor)


def _is_complete(view: View, request: Request, answer: native.Answer) -> bool:
    """For a search that its rule did not end."""
    if request.threshold is not None and not answer.exhausted:
        raise InvalidInputError(
            f"query_threshold={request.threshold:g} selects more than {limits.MAX_PROBES:,} buckets; raise it"
        )
    return answer.exhausted and (view.rules.reach_every_item or request.threshold is not None)


def _scan(
    txn: Txn,
    view: View,
    vectors: bytes | Floats,
    request: Request,
    selection: native.Selection | None,
    threads: int,
) -> list[native.Answer]:
    """Goes through all items, or all matches."""
    allowed = None
    if selection is not None:
        matches = selection.count(PageFetcher(txn))
        scored = matches
        if scored >= _FEW_ROWS and request.recall < 1:
            scored = min(int(selection.estimate().uncoded), matches)
        count = len(vectors) // (4 * view.state.dim) if isinstance(vectors, bytes) else len(vectors)
        # A few rows without codes, like the latest, are never worth a pass over all.
        if scored < _FEW_ROWS or scored * count * _SCANNED_PER_LOOK_UP <= view.state.count:
            rule = stopping.by_listing(request.recall, request.floor != NO_FLOOR)
            return _run(txn, view, vectors, request, rule, selection, threads)
        allowed = matching.row_ids_in(txn, selection)
    queries = np.frombuffer(vectors, np.float32).reshape(-1, view.state.dim)
    return exact.scan(txn, view, queries, request.k, request.floor, allowed, threads)


def _run(
    txn: Txn,
    view: View,
    vectors: bytes | Floats,
    request: Request,
    rule: native.Rule,
    selection: native.Selection | None,
    threads: int,
) -> list[native.Answer]:
    prober = view.prober(txn)
    fetcher, arguments = (
        Fetcher(txn, prober.buckets),
        (request.k, request.floor, rule, selection, request.first),
    )
    if threads == 1 or len(vectors) <= _QUERIES_PER_TASK:
        return prober.searcher.search(fetcher, vectors, *arguments)
    shared = SharedFetcher(fetcher)
    tasks = [
        vectors[start : start + _QUERIES_PER_TASK] for start in range(0, len(vectors), _QUERIES_PER_TASK)
    ]
    parts = in_threads(lambda task: prober.searcher.search(shared, task, *arguments), tasks, threads)
    return [answer for answers in parts for answer in answers]


class SharedFetcher:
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

    def page(self, segment: int, page: int, /) -> Any:
        with self._lock:
            return self._fetcher.page(segment, page)
