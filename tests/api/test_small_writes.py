"""Buffered calls, the journal, commits that threads share, and waiting for another writer."""

import pickle
import resource
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from data import clustered, for_metric, similarities

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.upkeep.runner import Upkeep
from tools.stress.children import FORK, PATIENCE, Child, in_child

DIM = 8
VECTORS = clustered(3000, DIM)


def commits_so_far(index):
    return index._read(lambda txn, view: txn.id())


def test_small_calls_in_a_transaction_behave_as_if_each_were_stored_at_once(path):
    rng, model = np.random.default_rng(0), {}
    with streamlsf.open(path, DIM, durability="relaxed") as index:
        for _ in range(25):
            with index.transaction() as tx:
                for turn in range(30):
                    ids = rng.choice(12, rng.integers(1, 4), replace=False).tolist()
                    present, call = [key for key in model if key in ids], rng.integers(5)
                    rows = {key: {"turn": turn} for key in ids}
                    if call == 0 and present:
                        with pytest.raises(streamlsf.DuplicateIdError):
                            tx.insert(ids, VECTORS[ids])
                        continue
                    if call <= 1:
                        (tx.upsert if call else tx.insert)(ids, VECTORS[ids], list(rows.values()))
                    elif call == 2:
                        assert tx.update_metadata(ids, {"seen": turn}) == len(present)
                        rows = {key: model[key] | {"seen": turn} for key in present}
                    elif call == 3:
                        assert tx.delete(ids) == len(present)
                        rows = {}
                    else:
                        assert (len(tx), tx.count({"turn": {"$gte": 0}})) == (len(model), len(model))
                        continue
                    model = {key: row for key, row in model.items() if key not in ids} | rows
            assert [(item.id, item.metadata) for item in index.items()] == list(model.items())
        assert index.verify().ok


@pytest.mark.parametrize("dim", [8, 700])
def test_every_read_finds_one_row_commits_before_and_after_they_leave_the_journal(
    path, metric, dim, set_policy, monkeypatch
):
    monkeypatch.setenv("STREAMLSF_CHECK_CACHES", "1")
    set_policy(journal_writes=12, waiting_rows=20)
    vectors = for_metric(clustered(70, dim), metric)
    with streamlsf.open(path, dim, metric=metric, durability="relaxed") as index:
        index.insert(range(30), vectors[:30])
        earlier = index.snapshot()
        for row in range(30, 70):
            index.insert([row], vectors[[row]], [{"row": row}])
            if row % 4 == 0:
                index.delete([row - 30])
            with pytest.raises(LookupError), index.transaction() as tx:
                tx.upsert([-1], vectors[[row]] * 2)
                assert len(tx.search(vectors[row], 99)) == len(tx)
                raise LookupError
            live = list(index.ids())
            best = np.array(live)[np.argsort(-similarities([vectors[row]], vectors[live], metric)[0])]
            assert index.search(vectors[row], 99).ids == best.tolist()
            assert index.search(vectors[row], 3, exact=True).ids == best[:3].tolist()
            assert index.search(vectors[0], where={"row": row}, metadata=True).metadata == [{"row": row}]
            assert [item and item.metadata for item in index.get([row, row + 1])] == [{"row": row}, None]
            if row % 7 == 0:
                assert len(earlier.search(vectors[0], 99)) == 30 and index.verify().ok
        earlier.close()


def test_reads_and_writes_go_on_after_a_rebuild_that_broke_off_with_commits_in_the_journal(path, monkeypatch):
    with streamlsf.open(path, DIM, upkeep="external") as index:
        index.insert(range(100), VECTORS[:100])
        index.insert([100], VECTORS[[100]])
        with monkeypatch.context() as patch:
            patch.setattr(Upkeep, "finish", lambda upkeep: None)
            maintenance.rebuild(path)
        index.insert([101], VECTORS[[101]])
        index.insert(range(102, 400), VECTORS[102:400])
        assert [index.search(VECTORS[row], 1).ids for row in (100, 101, 399)] == [[100], [101], [399]]
        index.optimize()
        assert index.verify().ok


def test_a_one_row_commit_writes_few_pages(path):
    counters = Path("/proc/self/io")
    if not counters.exists():
        pytest.skip("this system does not count what a process writes")

    def written():
        return int(counters.read_text().split("wchar:")[1].split()[0])

    vectors = clustered(2200, 256)
    with streamlsf.open(path, 256, durability="relaxed") as index:
        index.insert([f"id-{row}" for row in range(2000)], vectors[:2000], [{"tenant": 1}] * 2000)
        before = written()
        for row in range(2000, 2200):
            index.upsert([f"id-{row}"], vectors[[row]], [{"tenant": 1}])
        assert (written() - before) / 200 < 10 * index._handle.environment.page_bytes


def queued_behind_a_transaction(index, calls):
    """Gives their futures, once they have all run."""
    started = threading.Semaphore(0)
    with ThreadPoolExecutor(len(calls)) as pool, index.transaction():
        futures = [pool.submit(lambda call=call: (started.release(), call())[1]) for call in calls]
        for _ in calls:
            started.acquire()
        time.sleep(0.1)
    return futures


def test_threads_share_a_commit_and_each_call_succeeds_or_fails_alone(path):
    with streamlsf.open(path, DIM, upkeep="external") as index:
        index.insert(["old", "older"], VECTORS[:2])
        calls = [lambda row=row: index.insert([row], VECTORS[[row]]) for row in range(8)]
        calls += [lambda: index.insert(["twin"], VECTORS[:1])] * 2
        calls += [lambda: index.insert(["lost", "old"], VECTORS[:2]), lambda: index.delete(["older", "none"])]
        before, futures = commits_so_far(index), queued_behind_a_transaction(index, calls)
        assert commits_so_far(index) - before < len(calls) / 2
        failures = [type(future.exception()) for future in futures]
        assert failures[:8] == [type(None)] * 8 and futures[-1].result() == 1
        assert (
            failures[8:10].count(streamlsf.DuplicateIdError) == 1
            and failures[10] is streamlsf.DuplicateIdError
        )
        assert set(index.ids()) == {"old", "twin", *range(8)} and index.verify().ok


def test_a_call_that_finds_no_room_does_not_fail_those_that_shared_its_commit(path):
    def run():
        with streamlsf.open(path, DIM, upkeep="external") as index:
            resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
            calls = [lambda row=row: index.insert([row], VECTORS[[row]]) for row in range(4)]
            calls.insert(2, lambda: index.insert(["large"], VECTORS[:1], [{"body": bytes(2**21)}]))
            futures = queued_behind_a_transaction(index, calls)
            return [type(future.exception()) for future in futures], set(index.ids())

    assert in_child(run) == ([type(None)] * 2 + [streamlsf.StorageError] + [type(None)] * 2, set(range(4)))


def test_a_thread_that_writes_past_its_own_transaction_is_told_so_while_others_wait(path):
    def run():
        with ThreadPoolExecutor(1) as other, index.transaction():
            waiting = other.submit(index.insert, [1], VECTORS[:1])
            time.sleep(0.02)
            with pytest.raises(streamlsf.InvalidInputError, match="transaction open"):
                index.insert([2], VECTORS[:1])
        waiting.result()

    with streamlsf.open(path, DIM) as index, ThreadPoolExecutor(1) as pool:
        pool.submit(run).result(PATIENCE)
        assert list(index.ids()) == [1]


@contextmanager
def held_by(holder, index):
    holding, leave = FORK.Event(), FORK.Event()

    def hold():
        with index.transaction():
            holding.set()
            leave.wait(PATIENCE)

    with ThreadPoolExecutor(1) as pool:
        running = Child(hold) if holder == "process" else pool.submit(hold)
        assert holding.wait(PATIENCE)
        try:
            yield
        finally:
            leave.set()
        running.result()


@pytest.mark.parametrize("holder", ["process", "thread"])
@pytest.mark.parametrize("timeout", [0, 0.03])
def test_a_write_gives_up_after_its_timeout_and_changes_nothing(path, holder, timeout):
    with streamlsf.open(path, DIM, timeout=timeout) as opened, pickle.loads(pickle.dumps(opened)) as index:
        calls = [lambda: index.insert([1], VECTORS[:1]), index.optimize, index.transaction().__enter__]
        with held_by(holder, index), ThreadPoolExecutor(3) as pool:
            for call in calls:
                began = time.monotonic()
                with pytest.raises(streamlsf.BusyError, match=f"timeout={timeout}"):
                    call()
                assert time.monotonic() - began >= timeout
            for future in [pool.submit(calls[0]) for _ in range(3)]:
                assert isinstance(future.exception(), streamlsf.BusyError)
            assert len(index) == 0
        calls[0]()
        assert len(index) == 1 and issubclass(streamlsf.BusyError, streamlsf.StorageError)


def test_a_handles_own_thread_is_no_reason_to_give_up(path, set_policy):
    set_policy(least_log=16, idle_seconds=0)
    with streamlsf.open(path, DIM, timeout=0, upkeep="background", durability="relaxed") as index:
        for start in range(0, 3000, 20):
            index.insert(range(start, start + 20), VECTORS[start : start + 20])
        assert len(index) == 3000


@pytest.mark.parametrize("timeout", [-1, float("nan"), "1", True])
def test_a_timeout_is_a_number_of_seconds(path, timeout):
    with pytest.raises(streamlsf.InvalidInputError, match="timeout must be a number"):
        streamlsf.open(path, DIM, timeout=timeout)
    assert not path.exists()
