"""The traces that the model of the stopping rule is fitted to."""

import numpy as np
from data import clustered, for_metric

import streamlsf
from streamlsf.kernels import native
from tools.stopping import examples


def test_examples_tell_what_each_search_still_misses(path, metric):
    with streamlsf.open(path, 24, metric=metric, durability="relaxed") as index:
        index.insert(range(5000), for_metric(clustered(5000, 24, noise=2), metric))
        index.optimize()
        rows = examples.collect(
            index, for_metric(clustered(20, 24, 1, noise=2), metric, 1), np.random.default_rng(0)
        )
    search, k, steps, _, missed = rows[:, : len(examples.COLUMNS)].T
    assert rows.shape[1] == len(examples.COLUMNS) + native.STOP_FEATURES and np.isfinite(rows).all()
    assert {0, 1, 10} < set(k) and (np.diff(missed)[np.diff(search) == 0] <= 0).all()
    assert missed[steps <= 2].mean() > 0.2 and missed[steps > 60].mean() < 0.02
