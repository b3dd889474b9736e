"""The recall that is asked for is delivered, and without probing everything."""

import math

import numpy as np
import pytest
from data import at_angle, clustered, fill, recall, uniform, unit

import streamlsf
from streamlsf import Plan, theory
from streamlsf.calibration import curves
from streamlsf.calibration.stand_ins import NO_ROW_ID
from streamlsf.filters import matrix
from streamlsf.search import stop_levels

VECTORS, QUERIES = (
    clustered(20_000, 48, centres=300, noise=1.2),
    clustered(600, 48, 1, centres=300, noise=1.2),
)


def sampling_error(share, trials):
    return 3 * math.sqrt(share * (1 - share) / trials)


@pytest.fixture(scope="module", params=["fitted", "gaussian"])
def grown(request, tmp_path_factory):
    with streamlsf.open(tmp_path_factory.mktemp("recall"), 48, filters=request.param) as index:
        fill(index, VECTORS)
        yield index


@pytest.mark.parametrize("target", [0.8, 0.95, 0.99])
@pytest.mark.parametrize("k", [1, 10, 40, 100, 300])
def test_search_delivers_the_target(grown, target, k):
    slack = sampling_error(target, len(QUERIES)) if k == 1 else 0.01
    assert recall(grown.search_many(QUERIES, k, recall=target), QUERIES, VECTORS, k) >= target - slack


def test_a_lower_target_does_less_work(grown):
    work = [
        sum(hits.stats.entries for hits in grown.search_many(QUERIES, recall=r)) for r in (0.5, 0.9, 0.99)
    ]
    assert work[0] < work[1] < work[2] and work[1] < len(QUERIES) * grown.stats().entries / 4


def test_within_delivers_the_target(grown):
    found = sum(len(grown.within(query, min_similarity=0.5, recall=0.9)) for query in QUERIES)
    assert 0.89 <= found / np.count_nonzero(QUERIES @ VECTORS.T >= 0.5) < 1


def test_evaluate_reports_the_measured_recall(grown):
    report = grown.evaluate(QUERIES[:100], 10, recall=0.6)
    measured = recall(grown.search_many(QUERIES[:100], recall=0.6), QUERIES[:100], VECTORS, 10)
    assert report.recall == pytest.approx(measured, abs=0.002) and report.recall < 0.99
    assert (report.queries, report.k, report.target) == (
        100,
        10,
        0.6,
    ) and 0 < report.p50_seconds <= report.p99_seconds
    assert 0.5 < grown.evaluate(k=1, recall=0.6).recall < 1  # an item does not count as its own neighbour


def test_calibrating_on_unusual_queries_brings_them_to_the_target(path):
    """The items have a twin each, and so are easy to answer. The queries lie between two clusters."""
    originals = clustered(10_000, 48, centres=300, noise=0.7)
    vectors = np.stack([originals, at_angle(originals, 0.9)], axis=1).reshape(-1, 48)
    unusual = unit(at_angle(originals[:1600], 0.3) + originals[1600:3200])
    with streamlsf.open(path, 48) as index:
        fill(index, vectors[:8000])
        assert index.evaluate(unusual[1000:], 1, recall=0.9).recall < 0.85
        index.calibrate(unusual[:1000])
        assert 0.89 <= index.evaluate(unusual[1000:], 1, recall=0.9).recall < 0.98
        fill(index, vectors[8000:], start=8000)  # later generations keep to those queries
        assert 0.89 <= index.evaluate(unusual[1000:], 1, recall=0.9).recall < 0.98


@pytest.mark.parametrize("cosine", [0.8, 0.9, 0.99])
def test_near_duplicates_on_the_boundary_are_caught_in_a_few_buckets(path, cosine):
    with streamlsf.open(path, 48) as index:
        fill(index, VECTORS, batch=20_000)
        stored = VECTORS[:4000]
        towards = VECTORS[[hits.ids[-1] for hits in index.search_many(stored, 5)]]
        aside = unit(towards - stored * (towards * stored).sum(axis=1, keepdims=True))
        rows = (cosine + 1e-4) * stored + math.sqrt(1 - (cosine + 1e-4) ** 2) * aside
        answers = [index.within(row, min_similarity=cosine, recall=0.999) for row in rows]
        caught = np.mean([row in hits.ids for row, hits in enumerate(answers)])
        assert caught >= 0.999 - sampling_error(0.999, 2000)  # of these rows, and of as many that calibrate
        assert np.mean([hits.stats.buckets for hits in answers]) < index.plan.m / 10
        assert index.insert_new(range(-4000, 0), rows, min_similarity=cosine).count(None) <= 10


def test_targets_beyond_the_calibration_rise_smoothly(path):
    vectors, queries = (clustered(count, 48, seed, noise=0.9) for seed, count in enumerate((20_000, 300)))
    with streamlsf.open(path, 48) as index:
        fill(index, vectors, batch=20_000)
        answers = [index.search_many(queries, recall=target) for target in (0.99, 0.998, 0.999, 0.9999)]
        work = [np.mean([hits.stats.buckets for hits in each]) for each in answers]
        assert work == sorted(set(work)) and work[2] < min(6 * work[0], index.plan.m / 2)
        assert recall(answers[2], queries, vectors, 10) >= 0.998


def test_spread_copies_scan_fewer_entries_than_the_best_filters_do(tmp_path, monkeypatch):
    work = []
    for spread in (0.0, matrix._SPREAD):
        monkeypatch.setattr(matrix, "_SPREAD", spread)
        with streamlsf.open(tmp_path / str(spread), 48) as index:
            fill(index, VECTORS, batch=20_000)
            work.append(np.mean([hits.stats.entries for hits in index.search_many(QUERIES, recall=0.98)]))
    assert work[1] < 0.95 * work[0]


@pytest.mark.parametrize(("k", "deleted"), [(10, 0), (10, 500), (20, 0), (100, 0)])
def test_a_high_target_needs_no_full_scan(path, k, deleted):
    vectors, queries = (clustered(count, 48, seed, noise=0.6) for seed, count in enumerate((12_000, 300)))
    with streamlsf.open(path, 48) as index:
        fill(index, vectors, batch=12_000)
        index.delete(range(12_000 - deleted, 12_000))
        answers = index.search_many(queries, k, recall=0.995)
        assert recall(answers, queries, vectors[: 12_000 - deleted], k) >= 0.992
        assert np.mean([hits.stats.buckets for hits in answers]) < index.plan.m / 2


@pytest.mark.parametrize("hard_first", [False, True])
def test_queries_like_only_the_old_or_the_new_items_get_the_target(path, hard_first):
    easy, hard, queries = clustered(15_000, 48, noise=0.5), uniform(5000, 48, 1), uniform(500, 48, 2)
    vectors = np.concatenate([hard, easy] if hard_first else [easy, hard])
    with streamlsf.open(path, 48) as index:
        fill(index, vectors, batch=20_000)
        assert recall(index.search_many(queries, recall=0.9), queries, vectors, 10) >= 0.9


def test_levels_follow_the_calibration_queries():
    rng = np.random.default_rng(0)
    needs = [
        curves.RequiredLevels(
            rng.random((1000, k), np.float32), np.full(1000, NO_ROW_ID), *np.zeros((2, 1000), bool)
        )
        for k in curves.KS
    ]
    needs[0].levels[:800] = -np.inf  # found in the first bucket
    table = curves.stop_levels(needs)
    assert 0.8 < stop_levels.level_for(table, 0.8, 100) < 0.81
    assert 0 <= stop_levels.level_for(table, 0.5, 1) < stop_levels.level_for(table, 0.5, 3) < 0.3
    # The mean would be content with less, but a query that misses three of ten is a poor one.
    assert stop_levels.level_for(table, 0.965, 1) < 1 < stop_levels.level_for(table, 0.965, 10)
    beyond = [stop_levels.level_for(table, target, 10) for target in (0.998, 0.999, 0.9999, 0.999_999)]
    assert beyond == sorted(set(beyond)) and beyond[-1] < math.inf


PLANS = [
    Plan(m=500, eta=1, update_threshold=2.3, query_threshold=2.3, seed=1),
    Plan(m=200, eta=2, update_threshold=2.0, query_threshold=1.4, seed=2),
    Plan(m=60, eta=3, update_threshold=1.3, query_threshold=0.9, seed=3),
    Plan(m=32, eta=4, update_threshold=0.9, query_threshold=0.5, seed=4),
    Plan(m=300, eta=2, update_threshold=2.0, query_threshold=1.6, min_passes=3, max_passes=5, seed=5),
]


@pytest.mark.parametrize("plan", PLANS, ids=lambda plan: f"m={plan.m}")
def test_near_succeeds_as_often_as_theory_says(path, plan):
    vectors, angle = uniform(3000, 256), math.pi / 4
    with streamlsf.open(path, 256, plan=plan) as index:
        fill(index, vectors)
        found = np.mean(
            [index.near(query, angle=angle + 0.01) is not None for query in at_angle(vectors, angle)]
        )
        expected = theory.success_probability(plan, angle)
        assert 0.3 < expected < 0.95
        assert found == pytest.approx(
            expected, abs=sampling_error(expected, 3000) + 0.02
        )  # and one draw of filters
        assert index.stats().copies_per_item == pytest.approx(theory.expected_copies(plan), rel=0.15)


@pytest.mark.parametrize(
    "plan",
    [
        *PLANS[:2],
        PLANS[4],
        Plan(m=900, eta=1, update_threshold=0, query_threshold=0, min_passes=4, max_passes=4, seed=6),
    ],
)
@pytest.mark.parametrize("target", [0.5, 0.85])
def test_the_gaussian_rule_is_tight_for_a_neighbour_on_the_boundary(path, plan, target):
    vectors, angle = uniform(6000, 128), 0.7
    with streamlsf.open(path, 128, plan=plan) as index:
        fill(index, vectors)
        floor = math.cos(angle) - 1e-4
        answers = [
            index.within(query, min_similarity=floor, recall=target)
            for query in at_angle(vectors[:1200], angle)
        ]
    found = np.mean([len(hits) for hits in answers])
    assert target - sampling_error(target, 1200) <= found <= target + 0.17


def test_a_fitted_plan_with_pairs_is_fitted_and_calibrated(path):
    plan = Plan(
        m=200, eta=2, update_threshold=0, query_threshold=2, filters="fitted", min_passes=4, max_passes=4
    )
    with streamlsf.open(path, 48, plan=plan) as index:
        fill(index, VECTORS)
        answers = index.search_many(QUERIES, recall=0.8)
        assert index.plan == plan and index.stats().generation > 0
        # The safety margins take about half of the allowed misses. Three quarters would be waste.
        assert 0.79 <= recall(answers, QUERIES, VECTORS, 10) < 0.95
        assert np.mean([hits.stats.entries for hits in answers]) < index.stats().entries / 20


@pytest.mark.parametrize("seed", [None, 1])
def test_only_a_seed_repeats_the_filters(tmp_path, unseeded, seed):
    plan = Plan(m=20, eta=1, update_threshold=1, query_threshold=1, seed=seed)
    for name in "ab":
        streamlsf.open(tmp_path / name, 8, plan=plan).close()
    first, second = ((tmp_path / name / "filters-0.bin").read_bytes() for name in "ab")
    assert (first == second) == (seed is not None)


def test_recall_holds_where_the_codes_cannot_tell_items_apart(path, metric):
    """The queries are all but orthogonal to the items."""
    vectors, queries = (
        np.pad(uniform(3000, 24), [(0, 0), (0, 24)]),
        uniform(100, 48, 1) * np.repeat([1e-3, 1], 24),
    )
    with streamlsf.open(path, 48, metric=metric) as index:
        index.insert(range(3000), vectors)
        for k in (1, 10):
            assert index.evaluate(queries, k).recall >= 0.94
