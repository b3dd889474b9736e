"""`copies` and `threads`, and the search that goes straight to the kernel."""

import _thread
import pickle
import threading

import numpy as np
import pytest
from data import clustered, fill, recall

import streamlsf
from streamlsf import Plan
from streamlsf.cli import main
from streamlsf.search import nearest

VECTORS, QUERIES = clustered(9000, 24), clustered(300, 24, 1)


@pytest.mark.parametrize("filters", ["fitted", "gaussian"])
@pytest.mark.parametrize("copies", [1, 2, 8])
def test_copies_sets_the_buckets_of_each_item_and_recall_holds(path, filters, copies):
    with streamlsf.open(path, 24, copies=copies, filters=filters) as index:
        fill(index, VECTORS, batch=3000)
    with streamlsf.open(path, copies=copies) as index:
        assert index.stats().copies_per_item == copies
        assert recall(index.search_many(QUERIES), QUERIES, VECTORS, 10) >= 0.94


def test_optimize_changes_copies_for_good(path):
    with streamlsf.open(path, 24) as index:
        index.optimize(copies=4)  # while there are no filters yet
        fill(index, VECTORS[:4500])
        assert index.stats().copies_per_item == 4
    assert main(["optimize", str(path), "--copies", "2"]) == 0
    with streamlsf.open(path) as index:
        assert index.stats().copies_per_item == 2
        fill(index, np.vstack([VECTORS, -VECTORS]), start=4500, batch=6000)
        assert index.stats().copies_per_item == 2 and index.verify().ok
    with pytest.raises(streamlsf.InvalidInputError, match=r"copies=3 was asked for.*copies=2"):
        streamlsf.open(path, copies=3)


def test_bad_settings_are_refused(path):
    plan = Plan(m=8, eta=1, update_threshold=1, query_threshold=1)
    for options in (
        {"copies": 0},
        {"copies": 9},
        {"copies": True},
        {"threads": 0},
        {"copies": 2, "plan": plan},
    ):
        with pytest.raises(streamlsf.InvalidInputError, match=next(iter(options))):
            streamlsf.open(path, 4, **options)
    assert not path.exists()
    with (
        streamlsf.open(path, 4, plan=plan) as index,
        pytest.raises(streamlsf.InvalidInputError, match="given a plan"),
    ):
        index.optimize(copies=2)


def test_threads_change_no_stored_byte_and_one_thread_starts_no_other(tmp_path, monkeypatch):
    plan = Plan(
        m=1024,
        eta=1,
        update_threshold=0,
        query_threshold=0,
        filters="fitted",
        min_passes=3,
        max_passes=3,
        seed=1,
    )
    started, start, stored = [], _thread.start_new_thread, {}
    monkeypatch.setattr(_thread, "start_new_thread", lambda *call: started.append(1) or start(*call))
    for count in (1, 3):
        with streamlsf.open(tmp_path / str(count), 24, plan=plan, threads=count) as first:
            index = pickle.loads(pickle.dumps(first))
        with index:
            fill(index, VECTORS, batch=3000)
            index.insert_new(range(-300, 0), QUERIES, min_similarity=0.9)
            stored[count] = index._read(
                lambda txn, view: [(bytes(key), bytes(value)) for key, value in txn.cursor()]
            )
        assert bool(started) == (count > 1)
    assert stored[1] == stored[3] and not any(
        each.name.startswith("streamlsf") for each in threading.enumerate()
    )


def test_a_plain_search_gives_what_the_general_one_does(path, monkeypatch):
    with streamlsf.open(path, 24) as index:
        index.insert([row - 50 if row % 2 else f"é{row}" for row in range(9000)], VECTORS)
        expected = index.search_many(3 * QUERIES[:50], 7, recall=0.9)
        strided = np.repeat(3 * QUERIES[0], 2)[::2]
        for other in (strided, strided.astype(">f4"), strided.astype(float), strided.tolist(), strided[None]):
            assert index.search(other, 7, recall=0.9).ids == expected[0].ids
        for query in (
            np.zeros(24, np.float32),
            np.full(24, np.nan, np.float32),
            QUERIES[0, :23],
            QUERIES[:2, :12],
        ):
            with pytest.raises(streamlsf.InvalidInputError):
                index.search(query)
        monkeypatch.delattr(nearest, "search")
        for query, hits in zip(3 * QUERIES, expected, strict=False):
            found = index.search(query, 7, recall=0.9)
            assert (list(found), found.stats, found.metadata) == (list(hits), hits.stats, None)
            assert found.similarities.dtype == np.float32 and found.similarities.flags.writeable
