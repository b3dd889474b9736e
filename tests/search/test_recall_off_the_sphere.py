"""Under dot and euclidean, the recall that is asked for holds in streams of any scale, mean and growth."""

import numpy as np
import pytest
from data import clustered, fill, for_metric, similarities, uniform

import streamlsf

COUNT, DIM = 13_000, 32
ITEMS, QUERIES = clustered(COUNT, DIM, centres=200, noise=1.1), clustered(300, DIM, 1, centres=200, noise=1.1)
AGES = np.linspace(0, 1, COUNT)[:, None]
LENGTHS = 100 ** np.random.default_rng(0).random((COUNT, 1))

STREAMS = {
    "lengths vary a hundredfold": (ITEMS * LENGTHS, QUERIES * LENGTHS[:300]),
    "lengths grow": (ITEMS * 100**AGES, QUERIES * 100),
    "the last few are long": (ITEMS * np.where(AGES > 0.99, 100, 1), QUERIES),
    "far from the origin": (ITEMS + 300, QUERIES + 300),
    "long queries": (ITEMS, QUERIES * 1e3),
    "short queries": (ITEMS, QUERIES * 1e-3),
    "tiny": (ITEMS * 1e-12, QUERIES * 1e-12),
    "huge": (ITEMS * 1e16, QUERIES * 1e16),
}
UNLIKE_THE_FILTERS = {"lengths grow", "long queries", "short queries"}

pytestmark = pytest.mark.parametrize("metric", ["dot", "euclidean"])


def delivered(index, queries, **options):
    """By similarity, so that any of several equal items counts."""
    truths = index.search_many(queries, exact=True, where=options.get("where"))
    answers = index.search_many(queries, **options)
    shares = [
        np.mean(hits.similarities >= truth.similarities[-1])
        for hits, truth in zip(answers, truths, strict=True)
    ]
    return np.mean(shares), np.mean([hits.stats.entries for hits in answers]) / index.stats().entries


@pytest.mark.parametrize("stream", STREAMS)
def test_search_delivers_the_target(path, metric, stream):
    vectors, queries = STREAMS[stream]
    with streamlsf.open(path, DIM, metric=metric, durability="relaxed") as index:
        fill(index, vectors, metadata=[{"tenth": row % 10} for row in range(COUNT)])
        recall, scanned = delivered(index, queries)
        assert recall >= 0.94 and delivered(index, queries, recall=0.99)[0] >= 0.98
        assert scanned < 0.6 or (metric == "euclidean" and stream in UNLIKE_THE_FILTERS)
        assert delivered(index, queries, where={"tenth": 3})[0] >= 0.94


def test_within_delivers_the_target(path, metric):
    vectors, queries = for_metric(ITEMS, metric), for_metric(QUERIES, metric, 1)
    table = similarities(queries, vectors, metric)
    floors = np.sort(table)[:, -21:-19].mean(axis=1)
    with streamlsf.open(path, DIM, metric=metric, durability="relaxed") as index:
        fill(index, vectors)
        found = [
            len(index.within(query, min_similarity=floor, recall=0.9))
            for query, floor in zip(queries, floors, strict=True)
        ]
        assert np.mean(found) / 20 >= 0.89 and max(found) == 20
        if metric == "euclidean":
            for radius in (0.01, 0.5):
                moved = vectors[:3000] + radius * uniform(3000, DIM, 7)
                with index.transaction() as tx:
                    originals = tx.insert_new(range(-3000, 0), moved, max_distance=radius * 1.001)
                    tx.delete(range(-3000, 0))
                assert originals.count(None) <= 6


def test_filters_follow_a_mean_that_moves(path, metric):
    with streamlsf.open(path, DIM, metric=metric, durability="relaxed") as index:
        fill(index, ITEMS)
        index.optimize()
        before = index.stats().generation
        for start in range(0, COUNT, 1000):
            index.upsert(range(start, start + 1000), 3 * ITEMS[start : start + 1000] + 5)
        index.optimize()
        recall, scanned = delivered(index, 3 * QUERIES + 5)
        assert index.stats().generation > before and recall >= 0.94 and scanned < 0.6
