"""A folder that is swapped at the worst moment for the read-only handle that follows it."""

import itertools
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import streamlsf
from streamlsf.api import following
from tools.stress.children import PATIENCE


@pytest.fixture
def spare(tmp_path, path):
    """Another index than the one at `path`, with other filters and another size."""
    for folder, count in ((path, 1), (tmp_path / "spare", 300)):
        plan = streamlsf.Plan(m=16 + count, eta=1, update_threshold=1.0, query_threshold=1.0, min_passes=1)
        with streamlsf.open(folder, 2, plan=plan) as index:
            index.insert(range(count), [[1, row] for row in range(count)])
    return tmp_path / "spare"


def exchange(path, spare):
    path.rename(aside := path.with_name("aside"))
    spare.rename(path)
    aside.rename(spare)


def at_each_file_call(action, disturb):
    """Runs the action once for each of its calls that take a path, with the disturbance just before it."""

    def watch(frame, event, called):
        taking_paths = ("stat", "open", "listdir", "scandir", "extend")
        if event == "c_call" and called.__name__ in taking_paths and next(calls) == at:
            disturb()

    for at in itertools.count():
        calls = itertools.count()
        sys.setprofile(watch)
        try:
            result = action()
        finally:
            sys.setprofile(None)
        if next(calls) <= at:
            assert at > 2
            return
        yield result


@pytest.mark.parametrize("mode", ["readonly", "immutable"])
@pytest.mark.parametrize("call", ["open", "verify", "backup", "snapshot"])
def test_a_swap_at_any_moment_of_a_call_is_neither_an_error_nor_damage(tmp_path, path, spare, mode, call):
    def opening():
        with streamlsf.open(path, **{mode: True}) as index:
            return len(index) in (1, 300)

    def backup():
        reader.backup(copy := tmp_path / f"copy-{next(numbers)}")
        return copy

    def snapshot():
        with reader.snapshot() as state:
            exchange(path, spare)
            reader.verify()  # so that the next snapshot is of the other index
            return state.stats().items == len(state)

    numbers = itertools.count()
    with streamlsf.open(path, **{mode: True}) as reader:
        action = {
            "open": opening,
            "verify": lambda: reader.verify().ok,
            "backup": backup,
            "snapshot": snapshot,
        }
        for result in at_each_file_call(action[call], lambda: exchange(path, spare)):
            assert result
            if call == "backup":
                with streamlsf.open(result) as copy:
                    assert copy.verify().ok


def test_a_second_swap_while_the_handle_moves_on_is_no_error(path, spare):
    with streamlsf.open(path, readonly=True) as reader:
        exchange(path, spare)
        for report in at_each_file_call(reader.verify, lambda: exchange(path, spare)):
            assert report.ok
            reader.verify()
            exchange(path, spare)


def test_a_folder_that_is_moved_away_and_back_during_verify_is_not_damaged(path, spare, monkeypatch):
    def away_for_a_moment():
        path.rename(aside := path.with_name("aside"))
        timers.append(threading.Timer(0.02, aside.rename, [path]))
        timers[-1].start()

    monkeypatch.setattr(following, "_SWAP_SECONDS", PATIENCE)
    timers = []
    with streamlsf.open(path, readonly=True) as reader:
        for report in at_each_file_call(reader.verify, away_for_a_moment):
            timers[-1].join()
            assert report.ok
            time.sleep(0.02)  # so that the next move gets another time of change


def test_threads_wait_through_each_gap_between_two_renames(path, spare):
    with streamlsf.open(path, readonly=True) as reader, ThreadPoolExecutor(4) as pool:
        for _ in range(10):
            path.rename(aside := path.with_name("aside"))
            reports = [pool.submit(reader.verify) for _ in range(4)]
            time.sleep(0.005)
            spare.rename(path)
            aside.rename(spare)
            assert all(report.result().ok for report in reports)


def test_a_snapshot_gives_stats_after_its_folder_is_gone(path, spare):
    with streamlsf.open(path, readonly=True) as reader, reader.snapshot() as state:
        whole = state.stats().size_bytes
        exchange(path, spare)
        assert 0 < state.stats().size_bytes <= whole
        shutil.rmtree(path)
        assert 0 < state.stats().size_bytes <= whole


def test_real_damage_is_still_reported_after_a_swap(path, spare):
    with streamlsf.open(path, readonly=True) as reader:
        exchange(path, spare)
        assert reader.verify().ok
        for file in path.glob("filters-*"):
            file.unlink()
        assert reader.verify().problems[0].startswith("filters")


def test_a_writer_whose_folder_is_swapped_during_verify_says_that_and_reports_no_damage(path, spare):
    def verify():
        try:
            return writer.verify().ok
        except streamlsf.StorageError as error:
            return "replaced" in str(error)

    with streamlsf.open(path) as writer:
        for outcome in at_each_file_call(verify, lambda: exchange(path, spare)):
            assert outcome
            exchange(path, spare)
