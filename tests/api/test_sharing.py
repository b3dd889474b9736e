"""Many processes, threads and handles on one index."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import streamlsf
from tools.stress import sharing
from tools.stress.children import FORK, PATIENCE, Child, DiedError, in_child
from tools.stress.workload import Workload, shrink_policies

WORKLOAD = Workload()


def filled(path, batches=3):
    index = streamlsf.open(path, WORKLOAD.dim)
    for _ in range(batches):
        WORKLOAD.write(index)
    return index


def test_sixteen_readers_see_whole_commits_through_generation_switches(path):
    def run():
        shrink_policies()
        return sharing.share(path, WORKLOAD, readers=16, batches=32, upkeep="background")

    seen = in_child(run)
    assert len(set().union(*(each.generations for each in seen))) >= 2


def test_writers_that_race_to_create_the_index_lose_and_duplicate_nothing(path):
    start = FORK.Barrier(4)

    def write():
        shrink_policies()
        start.wait(PATIENCE)
        with streamlsf.open(path / "deep" / "down", WORKLOAD.dim) as index:
            numbers = [WORKLOAD.write(index) for _ in range(10)]
            assert index.stats().upkeep_error is None
            return numbers

    writers = [Child(write) for _ in range(4)]
    assert sorted(number for writer in writers for number in writer.result()) == list(range(1, 41))
    with streamlsf.open(path / "deep" / "down") as index:
        assert WORKLOAD.check_fully(index) == 40


def test_of_racing_creators_with_different_dimensions_one_wins(tmp_path):
    start = FORK.Barrier(4)

    def create(dim):
        won = []
        for attempt in range(8):
            start.wait(PATIENCE)
            try:
                streamlsf.open(tmp_path / str(attempt), dim).close()
                won.append(attempt)
            except streamlsf.InvalidInputError as refusal:
                assert f"dim={dim}" in str(refusal)
        return won

    creators = [Child(create, dim) for dim in (2, 3, 4, 5)]
    assert sorted(attempt for creator in creators for attempt in creator.result()) == list(range(8))


def test_readers_neither_wait_for_a_transaction_nor_see_it(path):
    def read():
        code = f"import streamlsf; print(len(streamlsf.open({str(path)!r}, readonly=True)))"
        return int(subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=60).stdout)

    with streamlsf.open(path, 2) as index, ThreadPoolExecutor(1) as pool:
        with index.transaction() as tx:
            tx.insert([1], [[1, 0]])
            assert read() == pool.submit(len, index).result(60) == 0
        assert read() == 1


def test_a_snapshot_outlives_the_generation_that_it_reads(path):
    def write():
        shrink_policies()
        with streamlsf.open(path) as index:
            for _ in range(20):
                WORKLOAD.write(index)

    with filled(path) as index, index.snapshot() as old:
        in_child(write)
        assert not (path / "filters-0.bin").exists()
        assert WORKLOAD.check_fully(index) == 23
        assert WORKLOAD.check_quickly(old, np.random.default_rng(0)) == 3


def test_threads_share_one_handle(path):
    def run():
        shrink_policies()
        sys.setswitchinterval(1e-4)
        done = threading.Event()

        def read(seed):
            rng = np.random.default_rng(seed)
            while not done.is_set():
                with index.snapshot() as state:
                    WORKLOAD.check_quickly(state, rng)
                assert len(index.search(WORKLOAD.vector(0))) == 10

        with filled(path, 1) as index, ThreadPoolExecutor(5) as pool:
            readers = [pool.submit(read, seed) for seed in range(2)]
            try:
                numbers = sorted(pool.map(WORKLOAD.write, [index] * 19))
            finally:
                done.set()
            for reader in readers:
                reader.result()
            assert index.stats().upkeep_error is None
            return numbers, WORKLOAD.check_fully(index)

    assert in_child(run) == (list(range(2, 21)), 20)


def test_closing_during_other_threads_calls_gives_them_closed_error(path):
    def run():
        sys.setswitchinterval(1e-5)
        queries, written = np.random.default_rng(0).standard_normal((70, WORKLOAD.dim)), [3]
        calls = [
            lambda index: index.search(queries[0]),
            lambda index: index.search_many(queries, threads=2),
            lambda index: list(index.items()),
            lambda index: written.append(WORKLOAD.write(index)),
        ]

        def repeat(call, index):
            with pytest.raises(streamlsf.ClosedError):
                while True:
                    call(index)

        filled(path).close()
        with ThreadPoolExecutor(len(calls)) as pool:
            for attempt in range(30):
                index = streamlsf.open(path)
                running = [pool.submit(repeat, call, index) for call in calls]
                time.sleep(attempt / 3000)
                index.close()
                for each in running:
                    each.result()
        with streamlsf.open(path) as index:
            return WORKLOAD.check_fully(index), written[-1]

    stored, acknowledged = in_child(run)
    assert stored == acknowledged


@pytest.mark.parametrize("writes", [False, True])
def test_a_signal_handler_may_close_the_index_in_the_middle_of_a_call(path, writes):
    def run():
        filled(path, 8).close()
        for attempt in range(40):
            index = streamlsf.open(path)
            signal.signal(signal.SIGALRM, lambda *ignored, index=index: index.close())
            signal.setitimer(signal.ITIMER_REAL, 1e-4 * (1 + attempt))
            with pytest.raises(streamlsf.ClosedError):
                while True:
                    WORKLOAD.write(index) if writes else index.search(WORKLOAD.vector(0), exact=True)
        with streamlsf.open(path) as index:
            return WORKLOAD.check_fully(index)

    assert in_child(run) >= 8


def test_two_handles_on_one_path_are_independent(tmp_path, path):
    writer = streamlsf.open(path, 2)
    (tmp_path / "link").symlink_to(path)
    with streamlsf.open(tmp_path / "link", readonly=True) as reader, reader.snapshot() as before:
        writer.insert([1], [[1, 0]])
        writer.close()
        assert (len(reader), len(before)) == (1, 0)
        with pytest.raises(streamlsf.ReadOnlyError):
            reader.delete([1])
        with pytest.raises(streamlsf.ClosedError):
            len(writer)
        with streamlsf.open(path) as second:
            assert second.delete([1]) == 1
    with pytest.raises(streamlsf.ClosedError):
        len(before)


def test_writing_past_an_open_transaction_is_refused_and_does_not_deadlock(path):
    with streamlsf.open(path, 2) as first, streamlsf.open(path) as second:
        with first.transaction() as tx:
            with pytest.raises(streamlsf.InvalidInputError, match="transaction open"):
                second.insert([1], [[1, 0]])
            tx.insert([2], [[1, 0]])
        assert list(second.ids()) == [2]


def test_threads_open_and_close_handles_at_once(path):
    def visit(item):
        with streamlsf.open(path, 2, durability="relaxed") as index:
            index.insert([item], [[1, item]])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(visit, range(80)))
    with streamlsf.open(path) as index:
        assert sorted(index.ids()) == list(range(80))


def test_killed_readers_do_not_make_the_file_grow(path):
    def die_reading():
        index = streamlsf.open(path, readonly=True)
        snapshots = [index.snapshot() for _ in range(200)]
        os.kill(os.getpid(), signal.SIGKILL)
        return snapshots

    with filled(path) as index:
        with pytest.raises(DiedError):
            in_child(die_reading)
        time.sleep(0.6)  # the writer looks for dead readers twice a second
        before = (path / "data.mdb").stat().st_size
        for number in range(60):
            with index.transaction() as tx:
                tx.set_checkpoint("bulk", bytes([number]) * 100_000)
        assert (path / "data.mdb").stat().st_size - before < 1_000_000
        assert index.stats().readers == 0


def test_too_many_snapshots_are_refused_and_the_slots_of_dead_readers_are_reused(path):
    def take_every_slot():
        index, snapshots = streamlsf.open(path), []
        with pytest.raises(streamlsf.StorageError, match="close some snapshots"):
            while True:
                snapshots.append(index.snapshot())
        assert len(snapshots) >= 4096
        os.kill(os.getpid(), signal.SIGKILL)

    with streamlsf.open(path, 2) as index:
        with pytest.raises(DiedError):
            in_child(take_every_slot)
        assert len(index) == 0


def test_a_read_that_commits_overtake_while_it_begins_starts_again(path):
    write = f"import streamlsf; streamlsf.open({str(path)!r}).insert([2], [[0, 1]])"

    class Overtaken:
        def __init__(self, real):
            self.real, self.info, self.writes = real, real.info, [write]

        def begin(self, *arguments):
            txn = self.real.begin(*arguments)
            if self.writes:
                subprocess.run([sys.executable, "-c", self.writes.pop()], check=True)
            return txn

    with streamlsf.open(path, 2) as index:
        index.insert([1], [[1, 0]])
        environment = index._handle.environment
        environment._lmdb = Overtaken(environment._lmdb)
        try:
            assert len(index) == 2
        finally:
            environment._lmdb = environment._lmdb.real
