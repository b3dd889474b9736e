"""Recall where items have copies or lie in tight clusters, and for the hardest queries."""

import numpy as np
import pytest
from data import clustered, fill, uniform

import streamlsf
from streamlsf.calibration import stand_ins

COUNT, DIM = 12_000, 48
ORIGINALS, QUERIES = (clustered(count, DIM, seed, noise=1.3) for seed, count in enumerate((COUNT, 500)))
ZIPF = 1 / np.arange(1, 4000)
SOURCES = {
    "twenty of each": np.random.default_rng(0).permutation(COUNT) // 20,
    "very uneven": np.random.default_rng(0).choice(len(ZIPF), COUNT, p=ZIPF / ZIPF.sum()),
}


def recalls(index, queries, k=10, **options):
    """By similarity, so that any of several equal items counts."""
    bars = [[hits.similarities[-1]] for hits in index.search_many(queries, k, exact=True)]
    return np.mean(
        [hits.similarities for hits in index.search_many(queries, k, **options)] >= np.array(bars), axis=1
    )


@pytest.mark.parametrize(
    ("numbers", "noise"), [("twenty of each", 0), ("twenty of each", 0.05), ("very uneven", 0.02)]
)
def test_new_queries_get_the_target_among_copies_and_evaluate_says_so(path, metric, numbers, noise):
    with streamlsf.open(path, DIM, metric=metric, durability="relaxed") as index:
        fill(index, ORIGINALS[SOURCES[numbers]] + noise * uniform(COUNT, DIM, 9), batch=COUNT)
        index.optimize()
        for k in (1, 10, 60):
            for target, sampling_error in ((0.8, 0.03), (0.95, 0.015), (0.99, 0.005)):
                assert recalls(index, QUERIES, k, recall=target).mean() >= target - 0.01 - sampling_error
        assert index.evaluate().recall == pytest.approx(recalls(index, QUERIES).mean(), abs=0.03)
        low = recalls(index, QUERIES, recall=0.5).mean()
        assert low < 0.95 and index.evaluate(recall=0.5).recall == pytest.approx(low, abs=0.12)


@pytest.mark.parametrize(("clusters", "dim", "noise"), [(20, 32, 0.001), (60, 256, 0.02)])
def test_queries_within_and_beside_tight_clusters_get_the_target(path, metric, clusters, dim, noise):
    vectors = 5 * clustered(COUNT + 300, dim, centres=clusters, noise=noise)
    vectors *= 1 + noise * np.random.default_rng(0).standard_normal((len(vectors), 1)) / dim**0.5
    with streamlsf.open(path, dim, metric=metric, durability="relaxed") as index:
        fill(index, vectors[:COUNT], batch=COUNT)
        index.optimize()
        assert recalls(index, vectors[COUNT:]).mean() >= 0.94
        assert recalls(index, vectors[COUNT:], recall=0.99).mean() >= 0.98
        assert recalls(index, 5 * uniform(300, dim, 7)).mean() >= 0.94


def test_few_queries_get_a_poor_answer_at_the_default(path):
    """Some clusters are tight and some loose, so that queries differ in how hard they are."""
    vectors = np.concatenate(
        [clustered(6000, DIM, layout=n, noise=noise) for n, noise in enumerate((0.5, 1, 1.6))]
    )
    vectors = np.random.default_rng(0).permutation(vectors)
    with streamlsf.open(path, DIM, durability="relaxed") as index:
        fill(index, vectors[3000:], batch=15_000)
        index.optimize()
        assert np.mean(recalls(index, vectors[:3000]) <= 0.7) <= 0.003


def test_a_search_scores_few_of_many_identical_vectors_and_misses_no_other(path, metric):
    same, others = uniform(1, DIM), uniform(5, DIM, 1)
    vectors = np.insert(np.tile(same, (COUNT, 1)), [100, 3000, 6000, 9000, COUNT], others, axis=0)
    with streamlsf.open(path, DIM, metric=metric, durability="relaxed") as index:
        fill(
            index, vectors, batch=len(vectors), metadata=[{"late": row > 4000} for row in range(len(vectors))]
        )
        index.optimize()
        index.delete(range(50))
        for query in (same[0], *others):
            for k, where in ((10, None), (100, None), (10, {"late": True})):
                hits, truth = (index.search(query, k, where=where, exact=exact) for exact in (False, True))
                assert hits.similarities[[0, -1]].tolist() == truth.similarities[[0, -1]].tolist()
                assert len(set(hits.ids)) == k and min(hits.ids) >= (4001 if where else 50)
                assert where or hits.stats.reranked < 10 * k
        assert (
            len(index.within(same[0], min_similarity=-1e-3 if metric == "euclidean" else 0.999)) == COUNT - 50
        )


def test_a_stand_in_leaves_out_the_widest_cluster_that_no_other_has():
    points = np.array([0, 0, 1, 1, 100, 101, 1000, 1100, 1200, 1300, 9e9], np.float32)
    radii, clusters = stand_ins.balls(np.abs(points[:, None] - points))
    holds = [
        points[np.abs(points - point) < radius].tolist() for point, radius in zip(points, radii, strict=True)
    ]
    assert holds[:4] == [[0, 0, 1, 1, 100, 101], [], [1, 1], []]
    assert holds[4] == [100, 101] and (clusters[:5] >= 0).tolist() == [False, True, False, True, False]


def test_a_duplicate_is_found_behind_thousands_of_items_that_the_codes_cannot_tell_from_it(path):
    vectors = np.repeat(uniform(2, DIM), [3500, 500], axis=0) + 1e-4 * uniform(4000, DIM, 1)
    with streamlsf.open(path, DIM, metric="euclidean", durability="relaxed") as index:
        index.insert(range(4000), vectors)
        index.optimize()
        assert index.insert_new([-1, -2], vectors[[3400, 3499]], max_distance=1e-6) == [3400, 3499]
