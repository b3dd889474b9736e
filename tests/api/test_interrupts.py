"""Ctrl-C while an index is opened or closed, or searched by several threads."""

import gc
import itertools
import os
import shutil
import signal
import sys
import threading
import time
from functools import partial

import numpy as np
import pytest

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.threads import in_threads
from tools.stress.children import PATIENCE, in_child

VECTORS = np.random.default_rng(0).standard_normal((3000, 8)).astype(np.float32)
PLAN = streamlsf.Plan(m=64, eta=1, update_threshold=1.0, query_threshold=1.0, min_passes=1)


def interrupts(action, prepare=lambda: None, step=1):
    """Runs the action once for each place where Python looks for signals, and yields each interrupt.

    The interrupt is alive meanwhile, with its traceback, as in an interactive session.
    """

    def interrupt(frame, event, argument):
        # Python also reports a call when it closes a generator, but looks for no signals then.
        resumed = event == "call" and frame.f_code.co_name == "<genexpr>"
        ours = frame.f_code.co_filename == __file__
        if event in ("call", "c_return") and not (resumed or ours) and next(places) == at:
            raise KeyboardInterrupt

    gc.disable()
    for at in itertools.count(step=step):
        prepare()
        places = itertools.count()
        try:
            sys.setprofile(interrupt)
            result = action()
            sys.setprofile(None)
        except KeyboardInterrupt as interruption:
            sys.setprofile(None)
            yield interruption
        else:
            assert next(places) <= at, f"interrupt {at} was swallowed"
            assert at > 20
            del result
            return


def descriptors():
    return len(os.listdir("/dev/fd"))


@pytest.mark.parametrize("mode", ["writer", "readonly", "immutable", "beside another", "creating"])
def test_ctrl_c_at_any_place_in_open_leaves_nothing_open(path, mode):
    def run():
        with streamlsf.open(path, 8) as index:
            index.insert([0], VECTORS[:1])
        options = {mode: True} if mode in ("readonly", "immutable") else {}
        prepare = partial(shutil.rmtree, path, ignore_errors=True) if mode == "creating" else lambda: None
        other = streamlsf.open(path) if mode == "beside another" else None
        before, step = descriptors(), 29 if mode == "creating" else 1  # which has thousands of places
        for _ in interrupts(partial(streamlsf.open, path, 8, **options), prepare, step):
            assert descriptors() == before
            if other:
                assert (len(other), other.stats().readers) == (1, 0)
        if other:
            other.close()
        maintenance.compact(path)  # which refuses while anything has the index open

    in_child(run)


def test_closing_again_finishes_what_ctrl_c_cut_short(path):
    def run():
        def open_one():
            index = streamlsf.open(path, 8)
            opened[:] = index, index.snapshot()

        before, opened = descriptors(), []
        for _ in interrupts(lambda: opened[0].close(), open_one):
            opened[0].close()
            assert descriptors() == before

    in_child(run)


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"where": {"even": True}}], ids=str)
def test_ctrl_c_at_any_place_in_a_threaded_search_leaves_no_read_under_way(path, options):
    def run():
        with streamlsf.open(path, 8, plan=PLAN) as index:
            index.insert(range(3000), VECTORS, [{"even": row % 2 == 0} for row in range(3000)])
            index.optimize()
            search = partial(index.search_many, VECTORS[:70], 1, threads=3, **options)
            expected = [hits.ids for hits in search()]
            for _ in interrupts(search):
                assert index.stats().readers == 0
            assert [hits.ids for hits in search()] == expected
        maintenance.compact(path)

    in_child(run)


def test_no_task_outlives_an_interrupt():
    def task(number):
        running.add(number)
        time.sleep(0.001)
        running.remove(number)

    def run():
        for _ in interrupts(partial(in_threads, task, range(6), 3)):
            for _ in range(2):
                assert not running
                time.sleep(0.0005)

    running = set()
    in_child(run)


def test_a_second_ctrl_c_does_not_leave_a_task_running():
    def task(number):
        if threading.get_ident() == caller:
            assert begun.wait(PATIENCE)
            raise KeyboardInterrupt
        begun.set()
        time.sleep(0.05)
        signal.pthread_kill(caller, signal.SIGINT)
        time.sleep(0.05)
        finished.append(number)

    def run():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            in_threads(task, range(2), 2)
        return len(finished)

    caller, begun, finished = threading.get_ident(), threading.Event(), []
    assert in_child(run) == 1


def test_the_failure_of_a_task_in_another_thread_reaches_the_caller():
    def task(number):
        if threading.get_ident() == caller:
            return failed.wait(PATIENCE)
        failed.set()
        raise LookupError

    caller, failed = threading.get_ident(), threading.Event()
    with pytest.raises(LookupError):
        in_threads(task, range(2), 2)
