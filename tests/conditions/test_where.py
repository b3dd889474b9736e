import shutil
import tempfile

import numpy as np
import pytest
from data import clustered, fill, recall, uniform
from evaluator import ROWS, a_condition, matches
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

import streamlsf
from streamlsf.search import nearest
from streamlsf.storage import segments


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with streamlsf.open(tmp_path_factory.mktemp("where"), 4) as index:
        fill(index, uniform(2 * len(ROWS), 4), metadata=ROWS * 2, batch=7)
        index.delete(range(len(ROWS), 2 * len(ROWS)))
        yield index


@settings(max_examples=500)
@given(where=a_condition)
def test_filters_match_as_a_plain_evaluation_does(small, where):
    expected = [number for number, row in enumerate(ROWS) if matches(row, where)]
    assert sorted(small.search([1, 0, 0, 0], 99, where=where).ids) == expected
    assert small.count(where) == len(expected)


def check_against(source, rows, where):
    expected = [key for key, row in rows.items() if matches(row, where)]
    assert (list(source.ids(where)), source.count(where)) == (expected, len(expected))
    assert [repr(item.metadata) for item in source.items(where)] == [repr(rows[key]) for key in expected]
    for options in ({}, {"exact": True}, {"query_threshold": -9}):  # the last tests rows, and lists none
        assert sorted(source.search([1, 0, 0, 0], 999, where=where, **options).ids) == sorted(expected)


some_ids = st.lists(st.integers(0, 150), max_size=60)


class ConditionsAgainstEvaluator(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder, self.rows = tempfile.mkdtemp(), {}
        self.index = streamlsf.open(self.folder, 4, durability="relaxed")
        self.old = self.index.snapshot(), {}

    def teardown(self):
        assert self.index.verify().problems == []
        self.index.close()
        shutil.rmtree(self.folder)

    def write(self, target, first, count, seed):
        ids, chosen = range(first, first + count), np.random.default_rng(seed).integers(len(ROWS), size=count)
        new = {key: ROWS[row] for key, row in zip(ids, chosen, strict=True)}
        target.upsert(ids, uniform(count, 4, seed), list(new.values()))
        return {key: row for key, row in self.rows.items() if key not in new} | new

    @rule(
        first=st.integers(0, 100),
        count=st.sampled_from([1, 3, 20, 70]),
        seed=st.integers(0, 999),
        where=a_condition,
    )
    def upsert(self, first, count, seed, where):
        self.rows = self.write(self.index, first, count, seed)
        check_against(self.index, self.rows, where)

    @rule(ids=some_ids, where=a_condition)
    def delete(self, ids, where):
        self.index.delete(ids)
        self.rows = {key: row for key, row in self.rows.items() if key not in ids}
        check_against(self.index, self.rows, where)

    @rule(where=a_condition)
    def delete_where(self, where):
        kept = {key: row for key, row in self.rows.items() if not matches(row, where)}
        try:
            assert self.index.delete(where=where) == len(self.rows) - len(kept)
            self.rows = kept
        except streamlsf.InvalidInputError:
            assert all(matches(row, where) for row in ROWS)

    @rule(seed=st.integers(0, 999), where=a_condition)
    def abort(self, seed, where):
        with pytest.raises(InterruptedError), self.index.transaction() as tx:
            check_against(tx, self.write(tx, 40, 30, seed), where)
            raise InterruptedError
        self.upsert(40, 30, seed + 1, where)  # reuses the row ids and the segment's number

    @rule(where=a_condition)
    def read_an_older_state(self, where):
        check_against(*self.old, where)
        check_against(self.index, self.rows, where)
        self.old[0].close()
        self.old = self.index.snapshot(), self.rows

    @rule(where=a_condition)
    def optimize(self, where):
        self.index.optimize()
        check_against(self.index, self.rows, where)


def test_conditions_agree_with_the_evaluator_through_writes_deletes_and_upkeep(monkeypatch, set_policy):
    set_policy(help_seconds=0, least_log=24, least_vacuumed=8, segment_rows=66, waiting_rows=6)
    monkeypatch.setattr(segments, "_PAGE_BYTES", 200)
    run_state_machine_as_test(
        ConditionsAgainstEvaluator, settings=settings(max_examples=40, stateful_step_count=30)
    )


def test_each_bound_may_be_met_by_another_element_of_a_list(path):
    with streamlsf.open(path, 4) as index:
        fill(
            index,
            uniform(200, 4),
            metadata=[{"year": [1990, 2030]}, {"year": 1990}, {"year": 2005}, {"year": 2030}] * 50,
        )
        assert list(index.ids({"year": {"$gte": 2000, "$lte": 2010}})) == list(range(0, 200, 2))


def test_fields_with_many_values_long_names_or_few_rows(path):
    long = "k" * 300
    rows = [
        {"many": list(range(700 * row, 700 * row + 700)), f"{long}{row % 2}": row, f"own{row}": 1}
        for row in range(100)
    ]
    with streamlsf.open(path, 4) as index:
        fill(index, uniform(100, 4), metadata=rows)
        for where in (
            {"many": 69_999},
            {"many": {"$in": [5, 66_000, -1]}},
            {f"{long}1": {"$lt": 9}},
            {"own7": 1},
        ):
            check_against(index, dict(enumerate(rows)), where)


def test_a_range_over_distinct_values_reads_a_few_pages(path, monkeypatch):
    fetched, honest = [], segments.PageFetcher.page
    monkeypatch.setattr(segments.PageFetcher, "page", lambda *call: fetched.append(call[1:]) or honest(*call))
    values = np.random.default_rng(0).permutation(30_000).tolist()
    with streamlsf.open(path, 4) as index:
        fill(
            index,
            uniform(30_000, 4),
            metadata=[{"v": value, "u": str(value) * 9} for value in values],
            batch=30_000,
        )
        assert index.count({"v": {"$gte": 100, "$lt": 110}, "u": {"$gte": "1"}}) == 10
        (segment,) = index._read(lambda txn, view: segments.directory(txn))
        assert len(fetched) < segment.size / segment.page_bytes / 4


def test_one_equals_one_point_zero_and_true_is_neither(path):
    with streamlsf.open(path, 4) as index:
        fill(
            index,
            uniform(4, 4),
            metadata=[{"v": v} for v in (np.int8(1), np.float32(1), np.True_, np.str_("1"))],
        )
        assert [index.count({"v": v}) for v in (1, 1.0, np.float64(1), True, np.True_, "1")] == [
            2,
            2,
            2,
            1,
            1,
            1,
        ]
        assert [type(item.metadata["v"]) for item in index.items()] == [int, float, bool, str]
        assert index.count({"v": {"$in": np.array([1, 2])}}) == 2


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"f": {"$regex": "a"}}, r"unknown operator \$regex"),
        ({"$nor": []}, r"unknown operator \$nor"),
        ({"$or": [{"f": 1}, {"f": {"$like": 1}}]}, r"unknown operator \$like"),
        ({"g": {"h": 1}}, "'g.h'"),
        ({"f": [1, 2]}, r"use \$in"),
        ({"f": {"$in": "ab"}}, "takes a list"),
        ({"f": {"$gt": True}}, "a number or a str"),
        ({"f": {"$gt": "x" * 129}}, "128 bytes"),
        ({"f": float("nan")}, "nan"),
        ({"f": {"$exists": 1}}, "True or False"),
        ({"f": {}}, "empty"),
        ({"$and": [1]}, "must be a dict"),
        ("f = 1", "must be a dict"),
    ],
)
def test_bad_filters_are_named(small, where, message):
    for call in (small.count, lambda where: small.delete(where=where)):
        with pytest.raises(streamlsf.InvalidInputError, match=message):
            call(where)


@pytest.mark.parametrize("filters", ["fitted", "gaussian"])
def test_recall_holds_at_any_selectivity_and_for_far_matches(path, monkeypatch, filters):
    vectors = np.vstack([clustered(14_000, 32), clustered(6000, 32, layout=1, centres=20)])
    queries, rows = clustered(150, 32, 1), np.arange(20_000)
    with streamlsf.open(path, 32, filters=filters) as index:
        fill(index, vectors, metadata=[{"row": row, "slot": row % 1000} for row in range(20_000)])
        for where, chosen in [
            ({"slot": {"$lt": 500}}, rows % 1000 < 500),
            ({"slot": {"$lt": 20}}, rows % 1000 < 20),
            ({"slot": 3}, rows % 1000 == 3),
            ({"row": {"$gte": 14_000}}, rows >= 14_000),
        ]:
            for match_cost in (-1e6, 1e6):  # so that the matches are listed, and so that buckets are probed
                monkeypatch.setattr(nearest, "_CODED_MATCH", match_cost)
                answers = index.search_many(queries, where=where, threads=2)
                assert all(
                    chosen[hits.ids].all() and bool(hits.stats.buckets) == (match_cost > 0)
                    for hits in answers
                )
                assert recall(answers, queries, vectors[chosen], 10) >= 0.94


def test_probing_gives_up_for_a_listing_when_broad_clauses_hardly_overlap(path):
    vectors = clustered(40_000, 16)
    with streamlsf.open(path, 16) as index:
        fill(
            index,
            vectors,
            metadata=[{"a": row % 2, "b": row % 2 if row > 20 else 2} for row in range(40_000)],
            batch=20_000,
        )
        hits = index.search(vectors[0], 30, where={"a": 1, "b": {"$ne": 1}})
        assert sorted(hits.ids) == list(range(1, 21, 2)) and hits.stats.entries == 10


def test_a_condition_follows_writes_and_respects_older_snapshots(path):
    vectors, where = uniform(3000, 16), {"tag": "a"}
    with streamlsf.open(path, 16) as index:
        fill(index, vectors[:2000], metadata=[{"tag": "ab"[row % 2]} for row in range(2000)])
        with index.snapshot() as old:
            index.delete([0])
            for row in range(2000, 2010):
                index.upsert([row, 2], vectors[[row, row + 500]], [where, {"tag": "b"}])
                assert index.search(vectors[row], 1, where=where).ids == [row]
                assert not {0, 2} & set(index.search(vectors[2], 2000, where=where).ids)
            assert all(old.search(vectors[0], 1, where=where).ids == [0] for _ in range(4))
            assert len(old.search(vectors[0], 2000, where=where)) == 1000
        assert len(index.search(vectors[0], 2000, where=where)) == 1008
        assert index.delete(where=where) == 1008 and index.verify().ok
