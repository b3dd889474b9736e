"""Runs the search of each calibration query, to find the stop level that each of its neighbours requires."""

from __future__ import annotations

import math
from collections.abc import Generator
from functools import partial
from itertools import chain
from operator import call
from typing import NamedTuple

import numpy as np

from streamlsf.arrays import Floats, distinct, is_in, without
from streamlsf.calibration import stand_ins
from streamlsf.calibration.curves import RequiredLevels
from streamlsf.calibration.ground_truth import GroundTruth, is_centred
from streamlsf.calibration.stand_ins import NO_ROW_ID
from streamlsf.kernels import native
from streamlsf.search import stopping
from streamlsf.search.nearest import SharedFetcher
from streamlsf.search.stop_levels import KS
from streamlsf.search.view import View, view_of_generation
from streamlsf.storage import items
from streamlsf.storage.buckets import Fetcher
from streamlsf.threads import in_threads, shares
from streamlsf.write.pacing import Context

_SLICE_QUERIES = 32  # in a usual slice
_LEAST_SHARE = 8  # of them, for another thread
_LEVEL_FOR_SHARING = 2.0  # for an item that every query wants
_HALF_ROUNDING = 3e-7  # a search scales a float16 vector to unit length otherwise than NumPy does


class Trace(NamedTuple):
    """The checks of the stopping rule and the neighbours found, as in kernels/search/rehearsal.h."""

    steps: Floats
    entries: Floats
    confidences: Floats
    scores: Floats
    features: Floats
    found_steps: Floats
    found_similarities: Floats

    @classmethod
    def of(cls, raw: native.Trace) -> Trace:
        checks = np.frombuffer(raw.checks, np.float32).reshape(-1, 4 + native.STOP_FEATURES)
        found = np.frombuffer(raw.found, np.float32)
        return cls._make((*checks.T[:4], checks[:, 4:], found[::2], found[1::2]))

    def levels(self, k: int) -> Floats:
        """For each neighbour, the highest stop score on the way to it: it is found at any level above."""
        steps = np.full(k, np.inf, np.float32)
        steps[: len(self.found_steps)] = self.found_steps[:k]
        peaks = np.maximum.accumulate(np.append(np.float32(-np.inf), self.scores))
        return np.asarray(peaks[self.steps.searchsorted(steps, side="right")])


def least_similarity(kth: Floats, metric: str) -> Floats:
    return kth - np.float32(_HALF_ROUNDING if metric == "cosine" else 0)


def required_levels(
    now: Context, known: GroundTruth, row_stop: int
) -> Generator[None, None, list[RequiredLevels]]:
    """For each of KS. The neighbours are known among the rows below `row_stop`."""
    yield
    # Some neighbours may have been deleted since.
    stored = items.signatures(now.generation.number).take(
        now.txn, distinct(known.row_ids[known.row_ids != NO_ROW_ID])
    )
    present = is_in(known.row_ids, without(stored.row_ids, items.deleted_row_ids(now.txn, now.state)))
    order, counts = np.argsort(~present, axis=1, kind="stable"), present.sum(axis=1)
    bars = least_similarity(np.take_along_axis(known.similarities, order, 1), now.state.metric)
    levels: dict[int, list[Floats]] = {k: [] for k in KS}
    start = 0
    while start < len(counts):
        yield
        rows = range(start, start := min(start + math.ceil(_SLICE_QUERIES * now.scale), len(counts)))
        sought = [{k: bars[row, k - 1] for k in KS if k <= counts[row]} for row in rows]
        view = view_of_generation(now.environment, now.state, now.generation)
        prober = view.prober(now.txn)
        fetcher = SharedFetcher(Fetcher(now.txn, prober.buckets))
        tasks = [
            partial(
                _trace, prober.searcher, fetcher, view, known.queries, rows[share], sought[share], row_stop
            )
            for share in shares(len(rows), 2 * now.threads if now.threads > 1 else 1, _LEAST_SHARE)
        ]
        for k, found in chain.from_iterable(in_threads(call, tasks, now.threads)):
            levels[k].append(found)
        del view, prober, fetcher, tasks

    required = []
    for k in KS:
        able, table = counts >= k, np.array(levels[k], np.float32).reshape(-1, k)
        if now.state.metric != "cosine":
            table += _margins_for_sharing(np.take_along_axis(known.row_ids, order, 1)[able, :k])
        own, inside = known.queries.own[able], known.queries.inside[able]
        required.append(RequiredLevels(table, own, inside, is_centred(own, now.state.metric)))
    return required


def _trace(
    searcher: native.Searcher,
    fetcher: native.Fetcher,
    view: View,
    queries: stand_ins.Queries,
    rows: range,
    sought: list[dict[int, float]],
    row_stop: int,
) -> list[tuple[int, Floats]]:
    rule, part, results = view.rules.for_tracing(), slice(rows.start, rows.stop), []
    left_out = stand_ins.filters_within(view.matrix, queries.centres[part], queries.radii[part])
    for row, bars, filters in zip(rows, sought, left_out, strict=True):
        ball = queries.own[row].item(), row_stop, queries.centres[row], queries.radii[row]
        for k, bar in bars.items():
            search = fetcher, queries.vectors[row], k, stopping.NO_FLOOR, rule, *ball
            trace = Trace.of(searcher.rehearse(*search, filters, k, bar))
            if len(trace.found_steps) < k and filters.any():  # a neighbour may lie only in those buckets
                trace = Trace.of(searcher.rehearse(*search, np.zeros_like(filters), k, bar))
            results.append((k, trace.levels(k)))
    return results


def _margins_for_sharing(neighbours: np.ndarray) -> Floats:
    """Queries that want the same items count as fewer, and the next such item may be harder to find."""
    _, places, counts = np.unique(neighbours, return_inverse=True, return_counts=True)
    others = counts[places].reshape(neighbours.shape) - 1
    return np.asarray(_LEVEL_FOR_SHARING * np.sqrt(others / max(len(neighbours), 1)), np.float32)
