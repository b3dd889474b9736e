"""Writers that are killed or interrupted."""

import gc
import itertools
import os
import signal
import sys
import threading
from collections import Counter
from contextlib import closing, suppress
from functools import partial

import numpy as np
import pytest

import streamlsf
from tools.stress import company, kills
from tools.stress.children import DiedError, in_child
from tools.stress.disk import recorded
from tools.stress.workload import Workload, shrink_policies

INSERT = "import streamlsf; streamlsf.open({path!r}).insert([1], [[1, 0]])"


def test_kills_during_every_activity_lose_nothing(path):
    hits = Counter()
    for activity, batches in itertools.islice(kills.kills(path, seed=1), 400):
        hits[activity] += 1
        if batches > 30 and all(hits[aim] >= 2 for aim in kills.AIMED_AT):
            return
    pytest.fail(f"some activity was never hit: {hits}")


@pytest.mark.parametrize("part", [company.among_writers, company.among_threads])
def test_kills_among_writers_maintainers_and_threads_that_share_commits_lose_nothing(path, part):
    def run():
        with closing(part(path, seed=1)) as survived:
            return next(stats.items for _, stats in itertools.islice(survived, 12, None) if stats.generation)

    assert in_child(run) > 0


def test_a_successor_sees_the_commit_that_its_writer_died_making(tmp_path, path):
    with streamlsf.open(path, 2) as bystander:
        status, _ = recorded(tmp_path, path, INSERT.format(path=str(path)), RECORDER_KILL="1")
        assert status == -signal.SIGKILL
        assert len(bystander) == 0  # made, but not yet shown to readers
        with streamlsf.open(path) as successor:
            assert len(successor) == len(bystander) == 1


def test_a_writer_that_was_already_open_keeps_the_commit_that_another_died_making(tmp_path, path):
    with streamlsf.open(path, 2) as survivor:
        recorded(tmp_path, path, INSERT.format(path=str(path)), RECORDER_KILL="1")
        survivor.insert([2], [[0, 1]])
        assert list(survivor.ids()) == [1, 2]


def test_a_writer_killed_inside_a_transaction_frees_the_write_lock(path):
    def die_writing():
        with streamlsf.open(path).transaction() as tx:
            tx.insert(["lost"], [[1, 0]])
            os.kill(os.getpid(), signal.SIGKILL)

    with streamlsf.open(path, 2) as index:
        with pytest.raises(DiedError):
            in_child(die_writing)
        index.insert(["kept"], [[0, 1]])
        assert list(index.ids()) == ["kept"]


def interrupted(action, at):
    """Raises KeyboardInterrupt at the at-th place where Python looks for signals. False if there is none."""
    places = itertools.count()

    def interrupt(frame, event, argument):
        if event in ("call", "c_return") and frame.f_code is not interrupted.__code__ and next(places) == at:
            raise KeyboardInterrupt

    try:
        sys.setprofile(interrupt)
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
    return next(places) > at


def in_thread(function):
    results = []
    thread = threading.Thread(target=lambda: results.append(function()), daemon=True)
    thread.start()
    thread.join(60)
    assert results, "a lock was left behind"


@pytest.mark.parametrize("call", ["insert", "transaction", "search", "snapshot"])
def test_ctrl_c_at_any_place_leaves_the_handle_working(path, call):
    def transaction(index):
        with index.transaction() as tx:
            tx.delete([0, 1])

    def take_write_lock(index):
        with suppress(LookupError), index.transaction():
            raise LookupError

    def snapshot(index):
        with index.snapshot() as state:
            len(state)

    action = {
        "insert": lambda index: index.insert([2, 3], [[1, 0], [0, 1]]),
        "transaction": transaction,
        "search": lambda index: index.search([1, 0]),
        "snapshot": snapshot,
    }[call]

    def run():
        sys.unraisablehook = lambda unraisable: None  # an interrupt in a finaliser is dropped
        gc.disable()
        with streamlsf.open(path, 2) as index:
            action(index)  # fills the caches, so that every later run takes the same course
            index.delete([2, 3])
            index.insert([0, 1], [[1, 0], [0, 1]])
        start = (path / "data.mdb").read_bytes()
        for at in itertools.count():
            with (path / "data.mdb").open("r+b") as file:
                file.write(start)
            with streamlsf.open(path, durability="relaxed") as index:
                if not interrupted(partial(action, index), at):
                    break
                assert len(index) in (0, 2, 4)
                assert index.stats().readers == 0
                in_thread(partial(take_write_lock, index))
        return at

    assert in_child(run) > 20


def test_real_interrupts_during_writes_and_upkeep_leave_whole_batches(path):
    def run():
        shrink_policies()
        sys.unraisablehook = lambda unraisable: None
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        workload, rng, interrupts = Workload(), np.random.default_rng(0), 0
        with streamlsf.open(path, workload.dim) as index:
            while interrupts < 60 or index.stats().generation < 3:
                acknowledged = workload.check_quickly(index, rng)
                try:
                    signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-5, 0.01) * (1 + interrupts / 20))
                    acknowledged = workload.write(index)
                    signal.setitimer(signal.ITIMER_REAL, 0)
                except KeyboardInterrupt:
                    interrupts += 1
                assert workload.check_quickly(index, rng) - acknowledged in (0, 1)
            index.optimize()
            return workload.check_fully(index)

    assert in_child(run) > 0


def test_short_lived_writers_finish_each_others_upkeep(path):
    def run():
        shrink_policies(help_seconds=0)  # one step for each commit
        workload, jobs = Workload(batch=20, cycle=1000), set()
        for _ in range(60):
            with streamlsf.open(path, workload.dim) as index:
                workload.write(index)
                workload.check_fully(index)
                jobs.add((stats := index.stats()).upkeep)
        return jobs, stats.generation

    jobs, generation = in_child(run)
    assert {"fitting", "routing", "folding"} <= jobs
    assert generation >= 1
