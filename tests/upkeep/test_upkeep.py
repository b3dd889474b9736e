import os
import time

import numpy as np
import pytest
from data import clustered, fill, recall

import streamlsf
from streamlsf import Plan
from streamlsf.storage import items
from streamlsf.upkeep import generations
from streamlsf.write import commits

DIM = 24
QUERIES = clustered(200, DIM, 99)


@pytest.fixture
def one_small_step_a_commit(set_policy):
    set_policy(help_seconds=0, dropped_keys=2, routing_step_bytes=1, merge_step_bytes=2**20)
    set_policy(calibration_products=2**30)


@pytest.mark.parametrize("filters", ["fitted", "gaussian"])
def test_the_plan_follows_growth_and_shrinkage(path, filters):
    vectors, sizes = clustered(60_000, DIM), []
    with streamlsf.open(path, DIM, filters=filters) as index:
        for start, stop in ((0, 1000), (1000, 8000), (8000, 60_000)):
            fill(index, vectors[start:stop], start, batch=4000)
            sizes.append(index.plan.m)
        index.delete(range(6000, 60_000))
        assert sizes[0] == 1 < sizes[1] < sizes[2] > index.plan.m > 1 and index.plan.filters == filters
        assert recall(index.search_many(QUERIES), QUERIES, vectors[:6000], 10) >= 0.94
        assert len(list(path.glob("filters-*"))) == 1


def test_short_lived_writers_carry_a_build_through(path, one_small_step_a_commit):
    vectors, jobs = clustered(9000, DIM), set()
    for start in range(0, 9000, 40):
        with streamlsf.open(path, DIM, durability="relaxed") as index:
            fill(index, vectors[start : start + 40], start)
            jobs.add(index.stats().upkeep)
            assert index.search(vectors[start], 1).ids == [start]
    with streamlsf.open(path, readonly=True) as index:
        assert {"folding", "fitting", "routing", "calibrating", "dropping"} <= jobs
        answers = index.search_many(QUERIES)
        assert recall(answers, QUERIES, vectors, 10) >= 0.94 and index.verify().ok
        assert np.mean([hits.stats.entries for hits in answers]) < 9000 / 3


def test_drift_at_constant_size_brings_new_filters(path):
    drifted, queries = clustered(12_000, DIM, layout=1), clustered(200, DIM, 5, layout=1)
    with streamlsf.open(path, DIM) as index:
        fill(index, clustered(12_000, DIM), batch=12_000)
        first = index.stats().generation
        for start in range(0, 12_000, 1000):
            index.upsert(range(start, start + 1000), drifted[start : start + 1000])
        assert index.stats().generation > first
        assert recall(index.search_many(queries), queries, drifted, 10) >= 0.94


def test_drift_while_a_generation_is_built_brings_the_next(path, set_policy):
    set_policy(help_seconds=0, replanning_limit=10**6)
    with streamlsf.open(path, DIM, durability="relaxed") as index:
        fill(index, clustered(6000, DIM), batch=6000)
        while index.stats().upkeep != "routing":
            index.delete([-1])
        fill(index, clustered(3000, DIM, layout=1), 6000, batch=3000)
        assert index.stats().generation == 0
        index.optimize()
        assert index.stats().generation == 2


def test_mild_drift_is_borne_by_a_busy_writer_but_not_for_long(path, set_policy):
    set_policy(drift_changes=0)
    with streamlsf.open(path, DIM) as index:
        fill(index, clustered(12_000, DIM), batch=12_000)
        first = index.stats().generation
        index.insert(range(12_000, 13_000), clustered(1000, DIM, layout=1))
        index.insert(range(13_000, 13_500), clustered(500, DIM, 1))
        assert index.stats().generation == first and index.stats().upkeep is None
        an_hour_ago = time.time() - 3600
        os.utime(path / f"filters-{first}.bin", (an_hour_ago, an_hour_ago))
        for number in range(13_500, 13_510):
            index.insert([number], clustered(1, DIM, number))
        assert index.stats().generation == first + 1


def test_churn_without_drift_keeps_its_filters_and_its_size(path):
    rng, sizes = np.random.default_rng(0), []
    with streamlsf.open(path, DIM, durability="relaxed") as index:
        fill(index, clustered(10_000, DIM), batch=10_000)
        first = index.stats().generation
        for step in range(80):
            index.upsert(rng.choice(10_000, 1000, replace=False), clustered(1000, DIM, step + 1))
            sizes.append(index.stats().size_bytes)
        assert index.stats().generation == first and sizes[-1] <= 1.15 * sizes[40] and index.verify().ok


def test_a_given_plan_is_never_revised_unasked(path):
    first = Plan(m=50, eta=1, update_threshold=1.5, query_threshold=1.0)
    second = Plan(m=40, eta=2, update_threshold=1.2, query_threshold=0.5)
    with streamlsf.open(path, DIM, plan=first) as index:
        fill(index, clustered(15_000, DIM))
        index.optimize()
        assert (index.plan, index.stats().generation) == (first, 0)
        index.optimize(second)
        index.optimize(second)
        assert (index.plan, index.stats().generation, index.verify().ok) == (second, 1, True)
    streamlsf.open(path, plan=second).close()


def test_one_huge_commit_is_merged_in_parts_without_reviving_deletes(path, set_policy):
    set_policy(most_log=500)
    with streamlsf.open(path, DIM) as index:
        with index.transaction() as tx:
            fill(tx, clustered(3500, DIM))
            tx.delete(range(100, 3500))
        index.optimize()
        assert index.stats().entries == 100 and index.verify().ok


def test_old_logs_and_generations_go_in_steps_whose_free_list_fits_a_gap(path, monkeypatch):
    """LMDB lists a commit's freed pages in one piece, and extends the file if no gap is as long."""
    freed, used, finish = [], [0], commits.Handle.finish

    def watched(handle, session, state, **options):
        stat = session.txn.stat()
        used.append(stat["leaf_pages"] + stat["overflow_pages"])
        freed.append(used[-2] - used[-1])
        finish(handle, session, state, **options)

    monkeypatch.setattr(commits.Handle, "finish", watched)
    many_copies = Plan(m=64, eta=1, update_threshold=0, query_threshold=1)
    with streamlsf.open(path, 256, plan=many_copies, durability="relaxed") as index:
        fill(index, clustered(6000, 256), batch=6000)
        index.optimize(Plan(m=64, eta=1, update_threshold=2, query_threshold=1))
        assert index.verify().ok
    gap = 4 * 4096 // 8
    assert max(freed) < gap and sum(max(pages, 0) for pages in freed) > 5 * gap


def test_a_log_that_is_partly_dropped_is_whole_to_readers_and_to_the_next_writer(
    path, set_policy, one_small_step_a_commit
):
    set_policy(dropped_pages=4, log_limit=10**6, waiting_rows=10**6)
    vectors, partly_dropped = clustered(2010, DIM), 0
    with streamlsf.open(path, DIM) as index:
        fill(index, vectors[:2000], batch=2000)
    for number in range(2000, 2010):
        with streamlsf.open(path) as index:
            serving = index._read(lambda txn, view: view.state.serving)
            partly_dropped += bool(serving.merge and serving.log_start)
            stats = index.stats()
            assert (stats.entries, stats.pending_entries) == (number, number - 2000) and index.verify().ok
            assert recall(index.search_many(QUERIES, recall=0.999), QUERIES, vectors[:number], 10) > 0.995
            index.insert([number], vectors[[number]])
    assert 3 <= partly_dropped < 10


@pytest.mark.parametrize("reopening", [False, True])
def test_one_row_commits_carry_a_rebuild_through_in_small_steps(path, monkeypatch, set_policy, reopening):
    """A writer that ends after each commit loses the slices that it held in memory, and must still get on."""
    vectors, read, read_vectors = clustered(41_000, 16), [], items.read_vectors
    index = streamlsf.open(path, 16, durability="relaxed")
    fill(index, vectors[:40_000], batch=40_000)
    set_policy(help_seconds=0)
    monkeypatch.setattr(items, "read_vectors", lambda *call: read.append(call[4]) or read_vectors(*call))
    index._handle.commit(lambda txn, state: generations.start(state, state.serving.plan))
    generation, most = index.stats().generation, 0
    for row in range(40_000, 41_000):
        if reopening:
            index.close()
            index = streamlsf.open(path, durability="relaxed")
        read.clear()
        index.insert([row], vectors[[row]])
        most = max(most, sum(read))
        if index.stats().generation > generation:
            break
    with index:
        assert row < 40_300 and (reopening or most < 12_000) and index.verify().ok
        assert index.evaluate(vectors[:200]).recall >= 0.94
