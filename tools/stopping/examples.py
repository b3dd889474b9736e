"""Traces real searches: at each check, what the query knew, and the share of its neighbours still missing."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

import streamlsf
from streamlsf import inputs
from streamlsf.calibration import traces
from streamlsf.calibration.stand_ins import NO_ROW_ID
from streamlsf.kernels import native
from streamlsf.search import stopping
from streamlsf.search.view import View
from streamlsf.storage.buckets import Fetcher
from streamlsf.storage.lmdb.values import Txn

# A row of examples has these, and then the features.
COLUMNS = ("search", "k", "steps", "entries", "missed")
_SOME_BUCKETS, _MANY_BUCKETS = 200, 2_000
_EVERY = 2**62


def collect(index: streamlsf.Index, queries: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each query searches for its 1, its 10 and some other number of nearest, and within some range."""
    truths = [hits.similarities for hits in index.search_many(queries, 201, exact=True)]
    return index._read(_collect, queries, truths, rng)


def _collect(
    txn: Txn, view: View, queries: np.ndarray, truths: list[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    prober, state, rows = view.prober(txn), view.state, []
    fetcher, no_filters = Fetcher(txn, prober.buckets), np.zeros(view.matrix.m, bool)

    def trace(query: bytes, rule: native.Rule, k: int, floor: float, bar: np.ndarray) -> traces.Trace:
        nothing_left_out = NO_ROW_ID.item(), _EVERY, query, 0, no_filters
        sought = _EVERY, traces.least_similarity(bar, state.metric)
        return traces.Trace.of(
            prober.searcher.rehearse(fetcher, query, k, floor, rule, *nothing_left_out, *sought)
        )

    for given, truth in zip(queries, truths, strict=True):
        # How far a trace goes must not depend on what it finds.
        buckets = _MANY_BUCKETS if rng.random() < 0.15 else _SOME_BUCKETS
        rule = view.rules.for_tracing(math.inf, buckets * state.serving.plan.eta**3)
        search = partial(trace, inputs.query(given, state.dim, state.metric), rule)
        other = round(math.exp(rng.uniform(0, math.log(200))))
        for k in (1, 10, other):
            nearest = search(k, stopping.NO_FLOOR, truth[k - 1])
            rows.append(_examples(len(rows), k, nearest, nearest.found_steps, k))
        # A range's hardest item is on its boundary. The first one beyond it stands in for that.
        above = truth[other - 2] if other > 1 else 2 * truth[0] - truth[1]
        if (floor := (above + truth[other - 1]) / 2) > truth[other - 1] + 1e-6 * abs(floor):
            boundary = nearest.found_steps[nearest.found_similarities < floor]
            rows.append(_examples(len(rows), 0, search(10_000, floor, np.float32(np.inf)), boundary, 1))
    return np.concatenate(rows)


def _examples(search: int, k: int, trace: traces.Trace, found_steps: np.ndarray, wanted: int) -> np.ndarray:
    missed = np.maximum(1 - np.sort(found_steps).searchsorted(trace.steps) / wanted, 0)
    columns = np.broadcast_arrays(search, k, trace.steps, trace.entries, missed)
    return np.column_stack([*columns, trace.features]).astype(np.float32)
