"""The dot product and Euclidean distance, through every call."""

import copyreg
import pickle

import numpy as np
import pytest
from data import clustered, fill, for_metric, similarities, uniform

import streamlsf
from streamlsf import Hit, Hits, InvalidInputError, Plan
from streamlsf.admin.maintenance import rebuild

off_the_sphere = pytest.mark.parametrize("metric", ["dot", "euclidean"])


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_every_way_to_search_gives_the_metric_s_values(path, metric, dtype):
    vectors, queries = for_metric(clustered(6000, 20), metric), for_metric(clustered(8, 20, 1), metric, 1)
    with streamlsf.open(path, 20, metric=metric, dtype=dtype) as index:
        fill(index, vectors, metadata=[{"third": row % 3} for row in range(6000)])
        table = similarities(queries, [item.vector for item in index.items()], metric)
        for options in ({}, {"exact": True}, {"where": {"third": 1}}, {"where": {"third": 1}, "exact": True}):
            together = index.search_many(queries, recall=0.999, **options)
            for query, row, hits in zip(queries, table, together, strict=True):
                assert hits.ids == index.search(query, recall=0.999, **options).ids
                assert np.allclose(hits.similarities, row[hits.ids], atol=1e-4)
                assert np.allclose(
                    hits.similarities, -np.sort(-row[1::3] if "where" in options else -row)[:10], atol=1e-4
                )
                assert np.allclose(hits.distances, (metric == "cosine") - row[hits.ids], atol=1e-4)
        assert index.metric == index.stats().metric == index.snapshot().metric == metric and index.verify().ok
        assert index.evaluate().recall >= 0.94


def test_a_hit_has_a_distance_and_still_unpacks_into_three(path, metric):
    with streamlsf.open(path, 2, metric=metric) as index:
        index.insert(["a", "b"], [[3, 4], [-1, 0]])
        hits = pickle.loads(pickle.dumps(index.search([3, 0])))
    expected = {"cosine": [0.4, 2], "dot": [-9, 3], "euclidean": [4, 4]}[metric]
    assert hits.distances == pytest.approx(expected) and hits[1:].distances == pytest.approx(expected[1:])
    assert [pickle.loads(pickle.dumps(hit)).distance for hit in hits] == hits.distances.tolist()
    name, similarity, metadata = hits[0]
    assert isinstance(hits[0], Hit) and repr(hits[0]) == repr(Hit(name, similarity, metadata))


def test_hits_that_were_pickled_without_a_metric_are_by_cosine():
    hits = copyreg.__newobj__(Hits)
    hits.ids, hits.similarities, hits.metadata = [1], np.float32([0.75]), None
    assert hits[0].distance == hits.distances[0] == 0.25 and not hasattr(hits, "stats")


def test_a_hit_s_own_distance_or_similarity_is_a_bound_that_admits_it(path, metric):
    with streamlsf.open(path, 9, metric=metric) as index:
        index.insert(range(300), for_metric(uniform(300, 9), metric))
        hits = index.search(query := uniform(1, 9, 1)[0], 300)
        for rank in range(0, 300, 7):
            for bound in ({"max_distance": hits[rank].distance}, {"min_similarity": hits[rank].similarity}):
                assert index.within(query, **bound, exact=True).ids == hits.ids[: rank + 1]


@off_the_sphere
def test_vectors_are_stored_as_given_and_zero_is_one(path, metric):
    vectors = np.float32([[0, 0, 0], [1e-30, 0, 0], [3e16, -2, 0.1]])
    with streamlsf.open(path, 3, metric=metric) as index:
        index.insert(range(3), vectors)
        assert np.array_equal([item.vector for item in index.get(range(3))], vectors)
        expected = [0, 0, 0] if metric == "dot" else -vectors[:, 0]
        assert np.allclose(index.search([0, 0, 0]).similarities, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("count", [50, 6000])
def test_small_distances_far_from_the_origin_are_exact(path, count):
    vectors = np.float32(1e4 + 100 * clustered(count, 16))
    vectors[1:20] = vectors[0] + np.arange(1, 20)[:, None] * np.eye(1, 16) * 2**-10
    with streamlsf.open(path, 16, metric="euclidean") as index:
        fill(index, vectors[::-1], metadata=[{"all": 1}] * count)
        for options in ({}, {"exact": True}, {"where": {"all": 1}}):
            for hits in index.search_many(vectors[[0] * 9], 5, **options):
                assert hits.distances.tolist() == [step * 2**-10 for step in range(5)]
        assert index.within(vectors[0], max_distance=0).ids == [count - 1]


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_insert_new_goes_by_distance(path, dtype):
    with streamlsf.open(path, 2, metric="euclidean", dtype=dtype) as index:
        rows = [[1000.1, 0], [1000.1, 0], [1000.1, 0.01], [0, 0]]
        assert index.insert_new(list("abcd"), rows, max_distance=0) == [None, "a", None, None]
        assert index.insert_new(list("efgh"), rows, max_distance=0) == ["a", "a", "c", "d"]
        assert index.insert_new(list("ijk"), [[3, 4], [6, 8], [7, 8]], max_distance=5) == ["d", None, "j"]


def test_insert_new_goes_by_the_dot_product(path):
    with streamlsf.open(path, 2, metric="dot") as index, index.transaction() as tx:
        assert tx.insert_new(list("abc"), [[2, 0], [1, 0], [3, 0]], min_similarity=5) == [None, None, "a"]
        assert tx.insert_new(list("de"), [[0, 9], [2.5, 0]], max_distance=-5) == [None, "a"]


@off_the_sphere
@pytest.mark.parametrize(
    ("dtype", "value", "cause"),
    [
        ("float32", 2e17, "is longer than 1e\\+17"),
        ("float32", -1e300, "is longer than"),
        ("float32", np.nan, "holds NaN"),
        ("float16", np.inf, "holds NaN or infinity"),
        ("float16", -7e4, "holds -70000, and float16 ends at 65,504"),
    ],
)
def test_values_that_would_overflow_are_refused(path, metric, dtype, value, cause):
    with streamlsf.open(path, 2, metric=metric, dtype=dtype) as index:
        with pytest.raises(InvalidInputError, match=f"row 1: the vector {cause}"):
            index.insert([1, 2], [[65504, 0], [1, value]])
        assert len(index) == 0
        for query in (np.array([1, value]), np.float32([1, np.clip(value, -1e38, 1e38)])):
            if abs(value) != 7e4:
                with pytest.raises(InvalidInputError, match=r"the query (is longer|holds NaN)"):
                    index.search(query)


@off_the_sphere
def test_what_needs_the_sphere_is_refused(path, metric):
    gaussian = Plan(m=8, eta=1, update_threshold=1, query_threshold=1)
    for options in ({"filters": "gaussian"}, {"plan": gaussian}):
        with pytest.raises(InvalidInputError, match=f"need metric='cosine', not '{metric}'"):
            streamlsf.open(path, 2, metric=metric, **options)
    assert not path.exists()
    with streamlsf.open(path, 2, metric=metric) as index:
        for call in (lambda: index.optimize(gaussian), lambda: index.near([1, 0], angle=1)):
            with pytest.raises(InvalidInputError, match="metric='cosine'"):
                call()
        assert index.plan.filters == "fitted"
    with pytest.raises(InvalidInputError, match=f"metric='cosine' was asked for.* has metric='{metric}'"):
        streamlsf.open(path, metric="cosine")


@pytest.mark.parametrize(
    ("metric", "bounds", "cause"),
    [
        ("cosine", {}, "exactly one of"),
        ("dot", {"min_similarity": 1, "max_distance": 1}, "exactly one of"),
        ("cosine", {"max_distance": 2.5}, "from 0 to 2"),
        ("euclidean", {"max_distance": -1}, "at least 0"),
        ("euclidean", {"min_similarity": 0.9}, "use max_distance"),
        ("dot", {"max_distance": np.nan}, "finite"),
    ],
)
def test_a_bound_that_makes_no_sense_is_refused(path, metric, bounds, cause):
    with streamlsf.open(path, 2, metric=metric) as index, pytest.raises(InvalidInputError, match=cause):
        index.within([1, 0], **bounds)


@off_the_sphere
def test_items_that_are_all_zero_survive_upkeep_and_a_rebuild(path, metric):
    with streamlsf.open(path, 4, metric=metric) as index:
        fill(index, np.zeros((5000, 4)))
        index.insert(["one"], [[1, 0, 0, 0]])
    rebuild(path)
    with streamlsf.open(path) as index:
        assert index.search([1, 0, 0, 0], 1).ids == ["one"] and len(index.search([0, 0, 0, 0])) == 10
        assert index.plan.m > 1 and index.verify().ok


@off_the_sphere
def test_a_few_enormous_items_do_not_hide_the_rest(path, metric):
    """They could drag the mean so far that the others' codes are all the same."""
    vectors, queries = np.abs(uniform(4500, 8)), np.abs(uniform(20, 8, 1))
    vectors[::70] *= -1e15
    with streamlsf.open(path, 8, metric=metric) as index:
        fill(index, vectors)
        index.optimize()
        assert index.evaluate(queries).recall >= 0.94 and index.search(queries[0]).stats.reranked < 500
