"""Growing the memory map, and working under a cap on memory."""

import resource
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import streamlsf
from streamlsf import Plan, limits
from streamlsf.storage.lmdb import data_file, environment
from tools.stress import sharing
from tools.stress.children import in_child
from tools.stress.workload import Workload, shrink_policies

WORKLOAD = Workload(batch=200, cycle=1000, dim=64)
MEGABYTE = 2**20


def allow_only(extra_bytes):
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + extra_bytes, resource.RLIM_INFINITY))


def random_rows(count, dim=64):
    return range(count), np.random.default_rng(0).standard_normal((count, dim), np.float32)


def test_a_write_larger_than_the_map_is_run_again_in_a_larger_one(path, monkeypatch):
    monkeypatch.setattr(data_file, "HEADROOM", 2**16)
    ids, vectors = random_rows(3000)
    with streamlsf.open(path, 64) as index:
        index.insert(ids, vectors)
        assert index.search(vectors[5]).ids[0] == 5
        assert len(index) == 3000
        assert index.verify().ok


def test_a_transaction_larger_than_the_map_is_undone_and_succeeds_when_tried_again(path, monkeypatch):
    monkeypatch.setattr(data_file, "HEADROOM", 2**16)
    with streamlsf.open(path, 64) as index:
        for attempt in range(10):  # noqa: B007
            try:
                with index.transaction() as tx:
                    tx.insert(*random_rows(1000))
                break
            except streamlsf.StorageError as refusal:
                assert "try it again" in str(refusal)
                assert len(index) == 0
        assert attempt > 0
        assert len(index) == 1000


def test_reader_processes_follow_a_file_that_outgrows_their_maps(path):
    def run():
        shrink_policies()
        data_file.HEADROOM = MEGABYTE
        sharing.share(path, WORKLOAD, readers=3, batches=30)

    in_child(run)
    assert (path / "data.mdb").stat().st_size > 4 * MEGABYTE


def test_the_map_moves_safely_under_searching_threads(path):
    def run():
        data_file.HEADROOM, done = 2**16, threading.Event()
        ids, vectors = random_rows(12_000)

        def search():
            while not done.is_set():
                assert index.search(vectors[0], recall=0.99).ids[0] == 0

        with streamlsf.open(path, 64, durability="relaxed") as index, ThreadPoolExecutor(2) as pool:
            index.insert([0], vectors[:1])
            searching = [pool.submit(search) for _ in range(2)]
            try:
                for start in range(1, len(ids), 1000):
                    index.insert(ids[start : start + 1000], vectors[start : start + 1000])
            finally:
                done.set()
            for each in searching:
                each.result()
            assert index.stats().upkeep_error is None
            assert index.verify().ok
            return len(index)

    assert in_child(run) == 12_000


def test_an_open_snapshot_is_never_moved_from_under_its_reader(path, monkeypatch):
    monkeypatch.setattr(data_file, "HEADROOM", 2**16)
    monkeypatch.setattr(environment, "_WAIT_SECONDS", 0.05)
    with streamlsf.open(path, 64) as index:
        with index.snapshot() as snapshot:
            with pytest.raises(streamlsf.StorageError, match="snapshots"):
                index.insert(*random_rows(1000))
            in_child(index.insert, *random_rows(1000))
            with pytest.raises(streamlsf.StorageError, match="snapshots"):
                len(index)
            assert len(snapshot.search(np.ones(64))) == 0
        assert len(index) == 1000


def test_an_index_grows_under_a_cap_until_it_is_refused_and_stays_whole(path):
    def run():
        streamlsf.open(path, 2).close()
        allow_only(96 * MEGABYTE)
        written = 0
        with streamlsf.open(path, durability="relaxed") as index:
            with pytest.raises((streamlsf.StorageError, MemoryError)):
                while written < 200:
                    index.insert([written], [[1, 0]], [{"bulk": bytes(MEGABYTE)}])
                    written += 1
            assert len(index) == written
        return written

    written = in_child(run)
    with streamlsf.open(path) as index:
        assert len(index) == written > 48
        assert index.verify().ok

    def open_with_too_little():
        allow_only(16 * MEGABYTE)
        with pytest.raises(streamlsf.StorageError, match="address space"):
            streamlsf.open(path)

    in_child(open_with_too_little)


def doubled(times):
    value = ["x" * 100]
    for _ in range(times):
        value = [value, value]
    return value


def endless():
    value = []
    value.append(value)
    return value


def plan(**changes):
    return Plan(**{"m": 4096, "eta": 1, "update_threshold": 3.0, "query_threshold": 3.0} | changes)


def described(value):
    return lambda index: index.insert([1], [np.ones(8)], [{"field": value()}])


def planned(**changes):
    return lambda index: streamlsf.open(index.path.parent / "other", 8, plan=plan(**changes))


BEYOND_THE_LIMITS = {
    "dimension": lambda index: streamlsf.open(index.path.parent / "other", 10**9),
    "k": lambda index: index.search(np.ones(8), 10**12),
    "id": lambda index: index.insert(["x" * 10**7], [np.ones(8)]),
    "width of a vector": lambda index: index.insert([1], np.broadcast_to(1.0, (1, 10**11))),
    "width of a query": lambda index: index.search(np.broadcast_to(1.0, 10**11)),
    "metadata size": described(lambda: ["x" * MEGABYTE] * 10**5),
    "metadata as an array": described(lambda: np.broadcast_to(1.0, 10**11)),
    "metadata that doubles": described(lambda: doubled(29)),
    "nesting": described(endless),
    "filters": planned(m=10**12),
    "copies": planned(eta=4, update_threshold=0.0),
    "copies by optimize": lambda index: index.optimize(plan(eta=4, update_threshold=0.0)),
    "probes of a plan": planned(eta=4, query_threshold=0.0),
    "probes of a query": lambda index: index.search(np.ones(8), query_threshold=-10.0),
}


@pytest.mark.parametrize("limit", BEYOND_THE_LIMITS)
def test_input_beyond_a_limit_is_refused_without_the_memory_it_would_take(path, limit):
    def run():
        with streamlsf.open(path, 8, plan=plan(eta=3)) as index:
            allow_only(256 * MEGABYTE)
            with pytest.raises(streamlsf.InvalidInputError):
                BEYOND_THE_LIMITS[limit](index)
            index.insert([1], [np.ones(8)])
            assert index.search(np.ones(8), limits.MAX_K).ids == [1]

    in_child(run)
