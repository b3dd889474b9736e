"""The searches that calibration runs. They lie here so that the sanitizers see them too."""

import math

import numpy as np
import pytest
from data import clustered, for_metric, similarities

import streamlsf
from streamlsf.calibration.traces import Trace
from streamlsf.storage.buckets import Fetcher

COUNT, DIM = 5000, 20


def test_a_rehearsal_finds_the_neighbours_outside_its_ball_and_before_its_last_row(path, metric):
    vectors = for_metric(clustered(COUNT, DIM), metric)
    distances, table = (
        -similarities(vectors[:1], vectors, "euclidean")[0],
        similarities(vectors[:1], vectors, metric)[0],
    )
    radius = np.sort(distances)[30:32].mean()
    truth = np.sort(table[:4000][distances[:4000] > radius])[-5:]

    def rehearse(txn, view, centre=vectors[0], filters=None, sought=()):
        prober, rule = view.prober(txn), view.rules.for_tracing(math.inf)
        ball = 0, 4000, centre, radius, np.zeros(filters or view.matrix.m, bool)
        return prober.searcher.rehearse(
            Fetcher(txn, prober.buckets), vectors[0], 5, -math.inf, rule, *ball, *sought
        )

    with streamlsf.open(path, DIM, metric=metric, durability="relaxed") as index:
        index.insert(range(COUNT), vectors)
        index.optimize()
        assert np.allclose(index._read(rehearse).hits.similarities, truth[::-1], atol=1e-4)

        trace = Trace.of(index._read(rehearse, vectors[0], None, (6, truth[0] - 1e-4)))
        assert np.allclose(np.sort(trace.found_similarities), truth, atol=1e-4)
        assert np.isfinite(trace.features).all() and (np.diff(trace.steps) > 0).all()
        assert trace.confidences[-1] > trace.confidences[0] + 2
        assert trace.levels(6)[-1] == trace.scores.max()  # the sixth was never found
        for wrong in ((vectors[0, :-1],), (vectors[0], 3)):
            with pytest.raises(ValueError):
                index._read(rehearse, *wrong)
