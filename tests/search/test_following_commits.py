"""A reader goes from one commit to the next by what has changed, and answers as a new reader would."""

import os
import threading
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from data import clustered

import streamlsf
from streamlsf.storage import keys, segments
from streamlsf.storage.buckets import Fetcher
from streamlsf.storage.lmdb.values import walk

DIM = 48
VECTORS, QUERIES = clustered(12_000, DIM), clustered(6, DIM, 1)
PLANS = {
    "single": streamlsf.Plan(
        m=24,
        eta=1,
        update_threshold=0,
        query_threshold=1,
        filters="fitted",
        min_passes=2,
        max_passes=2,
        seed=1,
    ),
    # More buckets than the index of the log has lists
    "pairs": streamlsf.Plan(
        m=20, eta=2, update_threshold=0, query_threshold=1, min_passes=3, max_passes=3, seed=1
    ),
}
SEARCHES = [
    {},
    {"exact": True},
    {"where": {"group": 3}},
    {"where": {"group": {"$ne": 3}}, "query_threshold": -9},
]


@pytest.fixture
def checked_caches(monkeypatch):
    monkeypatch.setenv("STREAMLSF_CHECK_CACHES", "1")


def opened(path, plan="single"):
    index = streamlsf.open(path, DIM, plan=PLANS[plan], durability="relaxed", threads=1)
    write(index, range(4000), range(4000))
    index.optimize()
    return index


def write(writer, ids, rows):
    writer.upsert(ids, VECTORS[rows], [{"group": int(row) % 7} for row in rows])


def answers(reader):
    return [
        (hits.ids, hits.stats) for options in SEARCHES for hits in reader.search_many(QUERIES, **options)
    ] + [reader.count({"group": 3})]


def answers_of_a_new_reader(index, tmp_path):
    index.backup(copy := tmp_path / f"copy-{len(os.listdir(tmp_path))}")
    with streamlsf.open(copy, readonly=True) as new:
        return answers(new)


def churn(index, rng):
    """One commit. Its upkeep merges the log and vacuums now and then."""
    size = rng.choice([1, 1, 4, 60, 300, 300])
    if rng.random() < 0.2:
        index.delete(rng.choice(5000, size, replace=False))
    else:
        write(index, rng.choice(5000, size, replace=False), rng.choice(len(VECTORS), size, replace=False))


@pytest.mark.parametrize("plan", PLANS)
def test_old_and_new_states_share_caches_and_each_keeps_its_answers(path, tmp_path, checked_caches, plan):
    rng, kept, deleted = np.random.default_rng(0), deque(), []
    with opened(path, plan) as index:
        for commit in range(45):
            churn(index, rng)
            found = answers(index)
            if commit % 4 == 0:
                assert found == answers_of_a_new_reader(index, tmp_path)
                kept.append((index.snapshot(), found))
            for snapshot, its_answers in kept:
                assert answers(snapshot) == its_answers
            if len(kept) > 2:
                kept.popleft()[0].close()
            deleted.append(index.stats().pending_deletes)
        assert (np.diff(deleted) < 0).sum() >= 2


@pytest.mark.parametrize("plan", PLANS)
def test_a_reader_follows_commits_of_one_row(path, tmp_path, checked_caches, plan):
    with opened(path, plan) as index:
        for row in range(4000, 4150):
            write(index, [row], [row])
            hits = index.search(VECTORS[row - 20], 30, query_threshold=-9, metadata=True)
            assert hits.ids[0] == row - 20 and hits.metadata == [{"group": id % 7} for id in hits.ids]
            assert index.search(VECTORS[row], 1, where={"group": row % 7}).ids == [row]
        assert answers(index) == answers_of_a_new_reader(index, tmp_path)


def test_threads_search_while_the_pointers_are_replaced(path, checked_caches):
    rng, done = np.random.default_rng(0), threading.Event()

    def search():
        rounds = 0
        while not done.wait(0.02):  # without a pause, the writer would hardly get the GIL
            with index.snapshot() as state:
                everything = state.search_many(QUERIES, query_threshold=-9, threads=1)
                exact = state.search_many(QUERIES, exact=True, threads=1)
            best = [[hits.similarities[0] for hits in found] for found in (everything, exact)]
            assert np.allclose(*best, atol=1e-5)
            rounds += 1
        return rounds

    with opened(path) as index, ThreadPoolExecutor(3) as pool:
        rounds = [pool.submit(search) for _ in range(3)]
        try:
            for _ in range(24):
                churn(index, rng)
        finally:
            done.set()
        assert sum(each.result() for each in rounds) >= 3


@pytest.mark.parametrize("plan", PLANS)
def test_a_transaction_that_is_undone_leaves_no_trace_in_the_caches(path, tmp_path, checked_caches, plan):
    with opened(path, plan) as index:
        write(index, range(4000, 4020), range(4000, 4020))
        before = answers(index)
        with pytest.raises(KeyError), index.transaction() as tx:
            for start in range(5000, 5200, 50):
                write(tx, range(start, start + 50), range(start, start + 50))
                assert tx.search(VECTORS[start], 1).ids == [start]
                assert start in tx.search(VECTORS[start], 1, where={"group": start % 7}).ids
            raise KeyError
        assert answers(index) == before
        write(index, range(6000, 6200), range(6000, 6200))
        assert index.search(VECTORS[6100], 1).ids == [6100]
        assert answers(index) == answers_of_a_new_reader(index, tmp_path)


def test_vacuumed_rows_stay_gone_when_a_rebuild_drops_the_segments(path, monkeypatch):
    monkeypatch.setattr(segments, "MOST_WEIGHT", 2**16)  # so that the rows take several segments
    everything = {"$not": {"group": -1}}
    with opened(path) as index:
        write(index, [4000], [4000])
        assert index.count(everything) == 4001
        write(index, range(4001, 6000), range(4001, 6000))
        index.delete(range(5000, 5100))
        index.optimize()
        write(index, [6000], [6000])
        assert index.count(everything) == 5901
        index._handle.commit(segments.drop_all)
        assert index.count(everything) == len(list(index.ids(everything))) == 5901


def test_after_a_commit_only_what_it_has_written_is_fetched(path, monkeypatch):
    fetched = Counter()
    for kind in ("bucket", "chunk", "block", "page"):
        honest = getattr(Fetcher, kind)
        monkeypatch.setattr(
            Fetcher, kind, lambda *call, kind=kind, honest=honest: fetched.update([kind]) or honest(*call)
        )

    def fetches():
        fetched.clear()
        index.search(QUERIES[0], 5000, query_threshold=-9)
        return fetched.copy()

    with opened(path) as index:
        write(index, range(4000, 4200), range(4000, 4200))
        first = fetches()
        assert first["bucket"] == PLANS["single"].m and first["block"] > 50 and first["chunk"] > 4
        write(index, [4200], [4200])
        assert fetches().total() <= 3
        index.delete(range(200, 210))
        index.optimize()
        assert fetches()["block"] < first["block"] / 4


@pytest.mark.parametrize(
    ("prefix", "options"),
    [
        (keys.RECORDS, {"query_threshold": -9, "k": 5000}),
        (keys.RECORDS, {"exact": True}),
        (keys.SEGMENTS, {"where": {"group": 3}}),
        (keys.BUCKETS, {"query_threshold": -9}),
        (keys.LOG_ENTRIES, {"query_threshold": -9}),
    ],
)
def test_the_checking_mode_notices_a_value_that_has_moved_unannounced(path, checked_caches, prefix, options):
    with opened(path) as index:
        write(index, range(4000, 4200), range(4000, 4200))
        index.search(QUERIES[0], **options)
        if prefix in (keys.BUCKETS, keys.LOG_ENTRIES):
            prefix = keys.of_generation(index.stats().generation, prefix)
        index._handle.commit(
            lambda txn, state: [
                txn.put(*pair) for pair in [(key, bytes(old)) for key, old in walk(txn, prefix)]
            ]
        )
        with pytest.raises(AssertionError, match="fresh lookup"):
            index.search(QUERIES[0], **options)
