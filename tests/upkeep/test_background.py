"""Upkeep on a thread and in other processes."""

import os
import pickle
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time

import pytest
from data import clustered, fill, recall

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.cli import main
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.storage import filter_file
from tools.stress.children import FORK, PATIENCE, Child, in_child
from tools.stress.workload import Workload, change_policy, shrink_policies

DIM = 16
VECTORS, QUERIES = clustered(14_000, DIM), clustered(100, DIM, 99)
NO_HELP = dict.fromkeys(
    ["log_limit", "id_log_limit", "waiting_limit", "vacuum_limit", "replanning_limit"], 1e9
)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE / 2
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def has_thread():
    return any(thread.name == "streamlsf-upkeep" for thread in threading.enumerate())


def is_settled(index):
    stats = index.stats()
    return stats.generation and not (stats.upkeep or stats.pending_entries or stats.pending_deletes)


def test_the_default_has_a_thread_only_with_a_core_for_it_and_only_after_a_write(path, set_policy):
    set_policy(background_cores=2, idle_seconds=1e3)
    for threads, expected in ((1, False), (2, True)):
        with streamlsf.open(path, DIM, threads=threads) as index:
            index.search(QUERIES[0])
            assert not has_thread()
            index.upsert([1], VECTORS[:1])
            assert has_thread() == expected
        assert not has_thread()
    with pytest.raises(streamlsf.InvalidInputError, match="upkeep must be 'background' or"):
        streamlsf.open(path, upkeep="never")


def test_an_idle_index_settles_to_what_optimize_gives_and_then_is_silent(path, set_policy):
    set_policy(idle_seconds=0.05, help_seconds=0.16)
    with streamlsf.open(path, DIM, upkeep="background", durability="relaxed") as index:
        fill(index, VECTORS[:9000], metadata=[{"secret": 1}] * 5 + [None] * 8995)
        index.delete(range(5))
        wait_until(lambda: not has_thread())
        settled, written = index.stats(), os.stat(path / "data.mdb").st_mtime_ns
        assert is_settled(index) and settled.backlog == 0
        assert recall(index.search_many(QUERIES), QUERIES, VECTORS[5:9000], 10) >= 0.93
        index.backup(path.with_name("copy"))
        assert b"secret" not in (path.with_name("copy") / "data.mdb").read_bytes()
        assert os.stat(path / "data.mdb").st_mtime_ns == written and not has_thread()
        index.optimize()
        assert (index.plan, index.stats().generation) == (settled.plan, settled.generation)


def test_beside_small_writes_the_thread_begins_new_filters_before_they_are_due(path, set_policy):
    set_policy(small_growth=2)
    with streamlsf.open(path, DIM, upkeep="inline", durability="relaxed") as index:
        fill(index, VECTORS[:5000], batch=5000)
        fill(index, VECTORS[5000:7600], 5000)
        assert (index.stats().generation, index.stats().upkeep) == (1, None)
    set_policy(idle_seconds=1e3, waiting_rows=1)
    with streamlsf.open(path, upkeep="background", durability="relaxed") as index:
        index.insert([-1], VECTORS[:1])
        wait_until(lambda: index.stats().generation == 2)


def test_many_indexes_share_a_few_threads_and_all_settle(tmp_path, set_policy):
    set_policy(idle_seconds=0.05)
    before, cores = threading.active_count(), os.cpu_count()
    indexes = [
        streamlsf.open(tmp_path / str(number), DIM, upkeep="background", durability="relaxed")
        for number in range(cores + 10)
    ]
    for index in indexes:
        index.insert([1], VECTORS[:1])
    assert threading.active_count() <= before + cores
    wait_until(lambda: not has_thread())
    assert {index.stats().pending_entries for index in indexes} == {0}
    for index in indexes:
        index.close()


@pytest.mark.parametrize("upkeep", ["external", "background"])
def test_writers_keep_the_backlog_and_the_file_bounded_when_nobody_else_does(path, upkeep):
    """The thread of a writer that ends at once gets nothing done."""

    def run():
        shrink_policies()
        workload, stats = Workload(), []
        for _ in range(44):
            with streamlsf.open(path, workload.dim, upkeep=upkeep, durability="relaxed") as index:
                workload.write(index)
                stats.append(index.stats())
        with streamlsf.open(path) as index:
            workload.check_fully(index)
        return stats

    stats = in_child(run)
    assert 0.5 < max(each.backlog for each in stats) < 1.5 and stats[-1].generation >= 1
    assert stats[-1].size_bytes < 1.5 * stats[28].size_bytes


def test_maintain_does_what_an_external_writer_leaves(path, set_policy, capsys):
    set_policy(**NO_HELP)
    with streamlsf.open(path, DIM, upkeep="external", durability="relaxed") as index:
        fill(index, VECTORS[:5000])
        assert (index.stats().pending_entries, index.plan.m, has_thread()) == (5000, 1, False)
        set_policy(log_limit=3)
        assert main(["info", str(path)]) == 0 and "163% of the limit" in capsys.readouterr().out
        assert main(["maintain", str(path)]) == 0 and is_settled(index)
    assert main(["maintain", str(path / "missing")]) == 1


def test_a_following_maintainer_keeps_up_and_ends_with_its_index(path, set_policy):
    set_policy(**NO_HELP, idle_seconds=0.05)
    with streamlsf.open(path, DIM, upkeep="external", durability="relaxed") as index:
        maintainer = Child(main, ["maintain", str(path), "--follow"])
        fill(index, VECTORS[:10])
        wait_until(lambda: not index.stats().pending_entries)
        fill(index, VECTORS[10:5000], 10)
        wait_until(lambda: is_settled(index))
        assert index.verify().ok and maintainer.is_running()
    path.rename(path.with_name("moved"))
    assert maintainer.result() == 1


def test_maintainers_that_run_at_once_do_no_job_twice(path, set_policy, monkeypatch):
    set_policy(**NO_HELP, stalled_seconds=1e6)
    with streamlsf.open(path, DIM, upkeep="external", durability="relaxed") as index:
        fill(index, VECTORS)
    start, routed, route = FORK.Barrier(3), [], FilterMatrix.route
    monkeypatch.setattr(FilterMatrix, "route", lambda *call: routed.append(len(call[1])) or route(*call))

    def maintain():
        start.wait(PATIENCE)
        maintenance.maintain(path)
        return sum(routed)

    assert sum(child.result() for child in [Child(maintain) for _ in range(3)]) == len(VECTORS)
    with streamlsf.open(path) as index:
        assert index.stats().generation == 1 and index.verify().ok


def test_a_job_is_taken_from_a_maintainer_that_is_stopped_in_the_middle_of_it(path, set_policy):
    set_policy(**NO_HELP, stalled_seconds=0.05)
    routing, go_on = FORK.Event(), FORK.Event()

    def maintain_slowly():
        route = FilterMatrix.route
        FilterMatrix.route = lambda *call: (routing.set(), go_on.wait(PATIENCE), route(*call))[-1]
        maintenance.maintain(path)

    with streamlsf.open(path, DIM, upkeep="external", durability="relaxed") as index:
        fill(index, VECTORS[:5000])
        slow = Child(maintain_slowly)
        assert routing.wait(PATIENCE)
        index.optimize()
        assert is_settled(index)
        go_on.set()
        slow.result()
        assert index.stats().entries == 3 * 5000 and index.verify().ok


def test_close_does_not_wait_for_another_process_that_holds_up_the_thread(path, set_policy):
    set_policy(**NO_HELP)
    written, holding, leave = FORK.Event(), FORK.Event(), FORK.Event()

    def hold():
        assert written.wait(PATIENCE)
        with streamlsf.open(path) as index, index.transaction():
            holding.set()
            assert leave.wait(PATIENCE / 2), "close() waited for this transaction"

    holder = Child(hold)
    with streamlsf.open(path, DIM, upkeep="background") as index:
        fill(index, VECTORS, batch=len(VECTORS))
        written.set()
        assert holding.wait(PATIENCE)
        assert in_child(len, index) == len(VECTORS)  # nor does a fork
    wait_until(lambda: not has_thread())
    leave.set()
    holder.result()


def test_a_dropped_handle_ends_its_thread_and_frees_the_index(path, set_policy):
    set_policy(**NO_HELP, idle_seconds=1e3)
    fill(streamlsf.open(path, DIM, upkeep="background"), VECTORS, batch=len(VECTORS))
    wait_until(lambda: not has_thread())
    maintenance.compact(path)


def test_the_folder_of_a_handle_that_is_still_open_can_be_removed_quietly(path, set_policy, caplog):
    set_policy(**NO_HELP)
    for _ in range(20):
        with streamlsf.open(path, DIM, upkeep="background", durability="relaxed") as index:
            index.insert(range(1500), VECTORS[:1500])
            shutil.rmtree(path)
            wait_until(lambda: not has_thread())
    assert not caplog.text


@pytest.mark.parametrize("moment", ["save", "others"])
def test_upkeep_leaves_the_files_of_an_index_alone_that_takes_its_place(tmp_path, path, monkeypatch, moment):
    with streamlsf.open(tmp_path / "new", DIM) as new:
        if moment == "save":  # so that its file has the name of the one that is written
            new.optimize(streamlsf.Plan(m=8, eta=1, update_threshold=0.0, query_threshold=0.0))
    function, swapped = getattr(filter_file, moment), threading.Event()

    def after_a_swap(*arguments):
        path.rename(tmp_path / "old")
        (tmp_path / "new").rename(path)
        swapped.set()
        return function(*arguments)

    with streamlsf.open(path, DIM, upkeep="background", durability="relaxed") as index:
        monkeypatch.setattr(filter_file, moment, after_a_swap)
        index.insert(range(4200), VECTORS[:4200])
        assert swapped.wait(PATIENCE)
    for folder in (path, tmp_path / "old"):
        with streamlsf.open(folder) as index:
            assert index.verify().ok


def test_forks_in_the_middle_of_upkeep_give_children_that_read_write_and_settle(path):
    def in_the_child(index, workload):
        workload.write(index)
        number = workload.check_fully(index)
        index.close()
        return number

    def run():
        shrink_policies(idle_seconds=0.01, **NO_HELP)
        workload = Workload()
        with streamlsf.open(path, workload.dim, upkeep="background") as index:
            for _ in range(6):
                assert workload.write(index) + 1 == in_child(in_the_child, index, workload)
            in_child(lambda: (workload.write(index), wait_until(lambda: is_settled(index))))
            assert index.stats().upkeep_error is None

    in_child(run)


def test_a_pickled_handle_keeps_its_upkeep(path):
    with streamlsf.open(path, DIM, upkeep="background") as index, pickle.loads(pickle.dumps(index)) as copy:
        copy.insert([1], VECTORS[:1])
        assert has_thread()


PROGRAM = """
import atexit, sys, time
if sys.argv[2] == "early":
    from gevent import monkey; monkey.patch_all()
atexit.register(lambda: index.upsert([-1], vectors[:1]))  # runs after the library's own
import numpy as np, streamlsf
from streamlsf import policy
policy.current = policy.Policy(idle_seconds=0.05, replanning_limit=1e9, log_limit=1e9, waiting_limit=1e9)
vectors = np.random.default_rng(0).standard_normal((20_000, 16))
index = streamlsf.open(sys.argv[1], 16, upkeep="background", durability="relaxed")
index.upsert(range(5000), vectors[:5000])
if sys.argv[2] != "never":
    from gevent import joinall, monkey, spawn
    sys.argv[2] == "late" and monkey.patch_all()
    joinall([spawn(index.upsert, [row], vectors[[row]]) for row in range(20)], raise_error=True)
    while index.stats().pending_entries or not index.stats().generation:
        time.sleep(0.01)
    assert index.stats().upkeep_error is None
index.upsert(range(20_000), vectors)
"""


@pytest.mark.parametrize("gevent_patches", ["never", "early", "late"])
def test_a_program_ends_quietly_in_the_middle_of_upkeep(path, gevent_patches):
    if gevent_patches != "never":
        pytest.importorskip("gevent")
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, path, gevent_patches],
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert (done.returncode, done.stderr) == (0, "")
    with streamlsf.open(path) as index:
        assert len(index) == 20_001 and index.stats().upkeep and index.verify().ok


@pytest.mark.parametrize("is_freed", [False, True])
def test_a_disk_that_fills_in_the_background_loses_nothing_and_the_next_write_says_so(path, is_freed, caplog):
    def run():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        change_policy(**NO_HELP, retry_seconds=0.05)
        with streamlsf.open(path, DIM, upkeep="external") as index:
            fill(index, VECTORS, batch=len(VECTORS))
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(path / "data.mdb") + 2**16, before[1]))
        with streamlsf.open(path, upkeep="background") as index:
            index.delete([0])
            wait_until(lambda: index.stats().upkeep_error)
            assert "free space" in index.stats().upkeep_error
            wait_until(lambda: "will be tried again" in caplog.text)
            if not is_freed:
                with pytest.raises(streamlsf.StorageError, match="upkeep has run out of room"):
                    index.delete([1])
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
            assert index.delete([1]) == 1
            wait_until(lambda: is_settled(index))
            assert (len(index), index.stats().upkeep_error) == (len(VECTORS) - 2, None) and index.verify().ok

    in_child(run)
