import math

import numpy as np
import pytest
from data import at_angle, clustered, fill, recall, uniform, unit

import streamlsf
from streamlsf import ClosedError, DuplicateIdError, InvalidInputError, Plan

X = uniform(50, 16)
PLAN = Plan(m=40, eta=2, update_threshold=1.0, query_threshold=0.8, seed=0)


@pytest.fixture(params=[{}, {"filters": "gaussian"}, {"plan": PLAN}, {"dtype": "float16"}], ids=str)
def index(request, path):
    with streamlsf.open(path, 16, **request.param) as index:
        yield index


def test_an_empty_index_answers_with_nothing(index):
    hits = index.search(X[0], metadata=True)
    assert (hits.ids, hits.metadata, hits.similarities.dtype, list(hits)) == ([], [], np.float32, [])
    assert len(index.search(X[0], exact=True)) == len(index.within(X[0], min_similarity=-1)) == 0
    assert index.near(X[0], angle=math.pi) is None
    assert (len(index), list(index.ids()), index.get([1]), index.stats().entries) == (0, [], [None], 0)
    index.optimize()
    assert index.verify().ok


def test_one_item_is_found_from_any_direction(index):
    index.insert(["only"], X[:1], [{"a": 1}])
    ((found, similarity, metadata),) = index.search(-X[0], metadata=True)
    assert (found, metadata) == ("only", {"a": 1}) and similarity == pytest.approx(-1, abs=1e-6)


def test_k_above_the_size_gives_everything_in_order(index):
    fill(index, X)
    hits = index.search(X[3], 1000)
    assert hits.ids == np.argsort(-X @ X[3]).tolist()
    stored = np.array([item.vector for item in index.get(hits.ids)])
    assert np.allclose(hits.similarities, stored @ X[3], atol=1e-6)
    assert np.allclose(np.linalg.norm(stored, axis=1), 1, atol=1e-6)


@pytest.mark.parametrize("merged", [False, True])
def test_delete_everything_then_insert_again(index, merged):
    fill(index, X)
    assert index.delete(index.ids()) == 50
    if merged:
        index.optimize()
        assert index.stats().entries == index.stats().buckets == 0
    assert index.search(X[0]).ids == []
    fill(index, X[::-1])
    assert index.search(X[0], 1).ids == [49] and index.verify().ok


def test_delete_and_insert_one_id_again_and_again(index):
    for vector in X[:12]:
        index.insert([1], [vector])
        assert index.search(vector).similarities.tolist() == [pytest.approx(1, abs=1e-6)]
        assert index.delete([1, 1]) == 1


def test_replacing_the_first_item_drops_its_vector_and_metadata(index):
    fill(index, X, metadata=[{"a": 1}] * 50)
    index.optimize()
    index.upsert([0, 0], [X[1], -X[0]])
    assert index.search(X[0], 50).ids[-1] == 0
    assert (len(index), index.count({"a": 1}), index.get([0])[0].metadata) == (50, 49, None)


def test_duplicate_ids_are_named(index):
    index.insert(["a"], X[:1])
    with pytest.raises(DuplicateIdError, match="row 1: id 'a' is already"):
        index.insert(["b", "a"], X[:2])
    with pytest.raises(DuplicateIdError, match="row 2: id 5 repeats row 0"):
        index.insert([5, 6, 5], X[:3])
    assert len(index) == 1


def test_within_gives_the_range_best_first(index):
    fill(index, X)
    expected = [row for row in np.argsort(-X @ X[0]).tolist() if X[row] @ X[0] >= 0.2]
    assert index.within(X[0], min_similarity=0.2, recall=0.9999).ids == expected
    assert index.within(X[0], min_similarity=0.2, limit=3, exact=True).ids == expected[:3]
    assert all(index.within(item.vector, min_similarity=1).ids == [item.id] for item in index.items())


def test_a_query_that_passes_no_filter(path):
    with streamlsf.open(path, 16, plan=Plan(m=20, eta=1, update_threshold=9, query_threshold=9)) as index:
        fill(index, X)
        assert index.near(X[0], angle=1) is None
        assert index.search(X[0], query_threshold=9).ids == []
        assert index.search(X[0]).ids == index.search(X[0], exact=True).ids


@pytest.mark.parametrize("filters", ["fitted", "gaussian"])
def test_95_percent_deleted_still_gives_k_results(path, filters):
    vectors, queries = clustered(12_000, 24), clustered(100, 24, 1)
    with streamlsf.open(path, 24, filters=filters) as index:
        fill(index, vectors)
        with index.transaction() as tx:  # inside, no upkeep has yet cleared anything away
            tx.delete([row for row in range(12_000) if row % 20])
            assert recall(tx.search_many(queries), queries, vectors[::20], 10) >= 0.94
        assert recall(index.search_many(queries), queries, vectors[::20], 10) >= 0.94
        assert index.plan.m == 1


def test_many_identical_vectors_beside_a_few_distinct_ones(path):
    with streamlsf.open(path, 16, durability="relaxed") as index:
        index.insert([f"distinct {row}" for row in range(1, 50)], X[1:])
        fill(index, np.repeat(X[:1], 100_000, axis=0), batch=5000)
        assert index.stats().generation <= 6  # no rebuilding over and over
        assert all(index.search(X[row], 1).ids == [f"distinct {row}"] for row in range(1, 50))
        for query in (X[0], at_angle(X[:1], 0.1)[0]):
            hits = index.search(query)
            assert len(hits) == 10 and hits.stats.reranked < 100
        for first in range(0, 100_000, 5000):
            index.delete(np.arange(first, first + 5000))
        assert len(index.search(X[0], 100)) == 49 and index.verify().ok


@pytest.mark.parametrize("filters", ["fitted", "gaussian"])
def test_all_vectors_in_one_narrow_cone(path, filters):
    def cone(count, seed):
        return unit(uniform(1, 32, 7) + 0.03 * clustered(count, 32, seed))

    vectors, queries = cone(10_000, 0), cone(200, 1)
    with streamlsf.open(path, 32, filters=filters) as index:
        fill(index, vectors)
        answers = index.search_many(queries)
        assert recall(answers, queries, vectors, 10) >= 0.94
        assert np.mean([hits.stats.reranked for hits in answers]) < 200


def test_reopening_rebuilds_nothing(path):
    with streamlsf.open(path, 16, plan=PLAN) as index:
        fill(index, X)
        before = index.stats(), index.search(X[0], query_threshold=0.5).ids
    files = {file.name: file.read_bytes() for file in path.iterdir() if file.name != "lock.mdb"}
    with streamlsf.open(str(path), readonly=True) as index:
        assert (index.stats(), index.search(X[0], query_threshold=0.5).ids) == before
        with pytest.raises(streamlsf.ReadOnlyError):
            index.delete([1])
    assert all((path / name).read_bytes() == content for name, content in files.items())


@pytest.mark.parametrize(
    ("arguments", "both"),
    [
        ({"dim": 8}, "dim=8.*dim=16"),
        ({"dtype": "float16"}, "float16.*float32"),
        ({"filters": "gaussian"}, "gaussian.*fitted"),
        ({"plan": PLAN}, "m=40.*m=1,"),
    ],
)
def test_a_contradiction_names_both_values(path, arguments, both):
    streamlsf.open(path, 16).close()
    with pytest.raises(InvalidInputError, match=both):
        streamlsf.open(path, **arguments)


@pytest.mark.parametrize("arguments", [{}, {"dim": 4, "readonly": True}])
def test_a_missing_index_is_not_created(path, arguments):
    with pytest.raises(FileNotFoundError, match="no index at"):
        streamlsf.open(path, **arguments)
    assert not path.exists()


def test_a_transaction_is_seen_whole_or_not_at_all(index):
    with pytest.raises(KeyError), index.transaction() as tx:
        tx.insert([1], X[:1])
        tx.set_checkpoint("offset", 1)
        raise KeyError
    with index.transaction() as tx:
        tx.insert([2], X[:1])
        with pytest.raises(DuplicateIdError):
            tx.insert([3, 2], X[:2])
        tx.set_checkpoint("offset", {"row": np.int64(2), "mark": b"x"})
        assert (len(tx), len(index), index.checkpoint("offset")) == (1, 0, None)
        with pytest.raises(InvalidInputError, match="transaction open"):
            index.insert([4], X[:1])
    assert (list(index.ids()), index.checkpoint("offset")) == ([2], {"row": 2, "mark": b"x"})
    with pytest.raises(ClosedError):
        tx.insert([5], X[:1])


def test_a_snapshot_outlasts_merges_and_generations(index):
    fill(index, X)
    with index.snapshot() as snapshot:
        before = snapshot.search(X[0], 20).ids
        index.delete(range(25))
        index.optimize(Plan(m=30, eta=1, update_threshold=1, query_threshold=1))
        fill(index, uniform(3000, 16, 1), start=100)
        assert (snapshot.search(X[0], 20).ids, len(snapshot), 0 in snapshot) == (before, 50, True)
        assert 0 not in index.search(X[0], 20).ids
    with pytest.raises(ClosedError):
        len(snapshot)


def test_a_closed_index_says_so(index):
    index.close()
    index.close()
    for call in (index.stats, index.optimize, lambda: index.search(X[0]), lambda: index.delete([1])):
        with pytest.raises(ClosedError):
            call()


def test_item_numbers_go_beyond_32_bits(index):
    index._handle.commit(lambda txn, state: setattr(state, "next_row_id", 2**32 - 20))
    fill(index, X, metadata=[{"odd": row % 2} for row in range(50)])
    index.delete(range(10, 30))
    index.optimize(PLAN)
    assert index.search(X[41], 1, where={"odd": 1}).ids == [41] and index.verify().ok


def test_search_many_gives_what_search_gives(path):
    queries = clustered(150, 24, 1)
    with streamlsf.open(path, 24) as index:
        fill(index, clustered(6000, 24))
        one_by_one = [index.search(query, 5).ids for query in queries]
    for threads in (1, 3, None):
        with streamlsf.open(path) as index:
            assert [hits.ids for hits in index.search_many(queries, 5, threads=threads)] == one_by_one


def test_insert_new_drops_near_duplicates(index):
    index.insert(["stored"], X[:1])
    # The third is near the second, and the fourth only near the third, which is not kept.
    turn = [np.cos(angle) * X[1] + np.sin(angle) * at_angle(X[1:2], np.pi / 2)[0] for angle in (0, 0.3, 0.6)]
    vectors = [at_angle(X[:1], 0.1)[0], *turn]
    assert index.insert_new([1, 2, 3, 4], vectors, [{"n": n} for n in range(4)], min_similarity=0.9) == [
        "stored", None, 2, None,
    ]  # fmt: skip
    assert [(item.id, item.metadata) for item in index.items()] == [
        ("stored", None),
        (2, {"n": 1}),
        (4, {"n": 3}),
    ]
    assert index.insert_new([2, 9], vectors[1::2], min_similarity=1) == [2, 4]
    with pytest.raises(DuplicateIdError, match="row 1: id 2"):
        index.insert_new([8, 2], [X[0], X[9]], min_similarity=0.9)


def test_insert_new_compares_across_a_large_batch_and_within_a_transaction(path):
    vectors = uniform(2500, 32)
    with streamlsf.open(path, 32) as index, index.transaction() as tx:
        both = np.vstack([vectors, at_angle(vectors, 0.1)])
        assert tx.insert_new(range(5000), both, min_similarity=0.95) == [None] * 2500 + list(range(2500))
        assert tx.insert_new(["again"], vectors[7:8], min_similarity=0.95) == [7]


def test_exact_search_notices_damage_to_an_item_that_it_would_pass_over(path):
    with streamlsf.open(path, 16) as index:
        fill(index, X)
    content = (path / "data.mdb").read_bytes()
    (path / "data.mdb").write_bytes(content.replace(X[0].tobytes(), (-X[0]).tobytes()))
    with streamlsf.open(path) as index, pytest.raises(streamlsf.CorruptIndexError):
        index.search(X[0], 1, exact=True)


def test_a_reader_finds_vectors_while_their_blocks_grow_and_move(path):
    vectors = uniform(1500, 200)
    with streamlsf.open(path, 200, durability="relaxed") as index:
        for start in range(0, 1500, 25):
            fill(index, vectors[start : start + 25], start)
            index.delete([*range(start + 15, start + 25), *range(max(start - 100, 0), start, 7)])
            if start % 200 == 0:
                index.optimize()
            alive = list(index.ids())
            assert [hits.ids[0] for hits in index.search_many(vectors[alive], 1)] == alive
