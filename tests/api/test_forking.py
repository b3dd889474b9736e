"""Handles that cross into other processes."""

import multiprocessing
import pickle
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import streamlsf
from streamlsf.storage.lmdb import environment
from tools.stress.children import Child, in_child
from tools.stress.workload import Workload

WORKLOAD = Workload()


@pytest.fixture
def index(path):
    with streamlsf.open(path, WORKLOAD.dim) as index:
        for _ in range(3):
            WORKLOAD.write(index)
        index.search(WORKLOAD.vector(0))
        yield index


def test_preloaded_workers_read_and_write_through_the_inherited_handle(index):
    workers = [Child(lambda: (WORKLOAD.write(index), index.close())[0]) for _ in range(4)]
    assert sorted(worker.result() for worker in workers) == [4, 5, 6, 7]
    assert in_child(WORKLOAD.check_fully, index) == WORKLOAD.check_fully(index) == 7
    assert index.stats().readers == 0


def test_a_child_may_open_the_path_that_its_parent_has_open(index):
    assert in_child(lambda: WORKLOAD.check_fully(streamlsf.open(index.path))) == 3
    assert in_child(in_child, len, index) == len(index)


def test_a_child_cannot_end_its_parents_snapshot(index):
    def meddle():
        with pytest.raises(streamlsf.ClosedError, match="fork"):
            len(snapshot)
        snapshot.close()
        for _ in range(20):  # enough to reuse every page that is not protected
            WORKLOAD.write(index)
        index.close()

    with index.snapshot() as snapshot:
        in_child(meddle)
        assert index.stats().readers == 1
        assert WORKLOAD.check_quickly(snapshot, np.random.default_rng(0)) == 3


def test_a_fork_inside_a_transaction_leaves_it_to_the_parent(index):
    def meddle():
        with pytest.raises(streamlsf.ClosedError):
            tx.set_checkpoint("by", "child")
        with pytest.raises(streamlsf.ClosedError):
            tx.__exit__(None)
        return index.checkpoint("by")

    with index.transaction() as tx:
        tx.set_checkpoint("by", "parent")
        assert in_child(meddle) is None
        waiting = Child(WORKLOAD.write, index)
    assert waiting.result() == 4
    assert index.checkpoint("by") == "parent"


def test_a_fork_while_an_error_is_being_handled_or_a_listing_is_half_read(index):
    listing = index.items()
    next(listing)
    with pytest.raises(streamlsf.DuplicateIdError) as kept:
        index.insert([299], [WORKLOAD.vector(0)])
    assert in_child(WORKLOAD.check_fully, index) == 3
    assert "299" in str(kept.value)
    assert len(list(listing)) == len(index) - 1


def test_forks_beside_busy_threads(index):
    def run():
        sys.setswitchinterval(1e-4)
        done, queries = threading.Event(), np.random.default_rng(0).standard_normal((70, WORKLOAD.dim))

        def repeat(call):
            while not done.wait(0.001):
                call()

        calls = [
            lambda: WORKLOAD.write(index),
            lambda: index.search_many(queries, threads=2),
            lambda: streamlsf.open(index.path).close(),
        ]
        with ThreadPoolExecutor(len(calls)) as pool:
            busy = [pool.submit(repeat, call) for call in calls]
            try:
                numbers = [in_child(WORKLOAD.write, index) for _ in range(15)]
            finally:
                done.set()
            for each in busy:
                each.result()
        return numbers[-1], WORKLOAD.check_fully(index)

    by_children, in_all = in_child(run)
    assert 18 <= by_children <= in_all


def test_a_child_forked_during_another_threads_endless_transaction_says_so(index, monkeypatch):
    monkeypatch.setattr(environment, "_WAIT_SECONDS", 0.05)
    entered, leave = threading.Event(), threading.Event()

    def hold():
        with index.transaction() as tx:
            tx.set_checkpoint("held", True)
            entered.set()
            leave.wait()

    def use():
        with pytest.raises(streamlsf.StorageError, match="forked"):
            len(index)
        index.close()

    with ThreadPoolExecutor(1) as pool:
        holder = pool.submit(hold)
        entered.wait()
        try:
            in_child(use)
        finally:
            leave.set()
        holder.result()
    assert index.checkpoint("held") is True


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_handle_is_pickled_to_a_pool(index, method):
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert sorted(pool.map_async(WORKLOAD.write, [index] * 4, chunksize=1).get(60)) == [4, 5, 6, 7]
    assert WORKLOAD.check_fully(index) == 7


def test_a_pickled_handle_keeps_its_mode(index):
    with streamlsf.open(index.path, readonly=True) as reader, pickle.loads(pickle.dumps(reader)) as copy:
        assert copy.readonly
    with pytest.raises(streamlsf.ClosedError):
        pickle.dumps(reader)


def test_a_closed_handle_that_is_collected_inside_a_write_does_not_hold_up_a_fork(index):
    def write():
        with index.transaction():
            entered.set()
            time.sleep(0.1)  # by then the fork is waiting for this transaction
            closed.clear()

    closed, entered = [streamlsf.open(index.path)], threading.Event()
    closed[0].close()
    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        entered.wait()
        assert in_child(len, index) == len(index)
        writer.result()
