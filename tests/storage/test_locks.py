"""Waiting for locks, and those that killed processes leave. tools.stress.builds runs these on semaphores."""

import os
import signal

import pytest

import streamlsf
from streamlsf.storage import index_folder
from streamlsf.storage.lmdb import semaphores
from tools.stress.children import FORK, PATIENCE, Child, DiedError, in_child
from tools.stress.kills import kill_self_in


@pytest.fixture
def index(path):
    with streamlsf.open(path, 2) as index:
        index.insert(["first"], [[1, 0]])
        yield index


@pytest.fixture
def with_semaphores(index):
    if not isinstance(index._handle.environment._lmdb, semaphores.RecoveringEnvironment):
        pytest.skip("this build of LMDB has no semaphores")


def writing_for_ever(index, before_waiting=lambda: None):
    def write():
        with index.transaction() as tx:
            tx.insert(["lost"], [[1, 0]])
            before_waiting()
            entered.wait(PATIENCE)
            signal.pause()

    entered = FORK.Barrier(2)
    writer = Child(write)
    entered.wait(PATIENCE)
    return writer


def wait_in_vain(index):
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        index.insert(["interrupted"], [[0, 1]])
    assert len(index) == 1


def test_ctrl_c_ends_a_wait_for_another_writer_and_the_handle_goes_on(index):
    def wait():
        wait_in_vain(index)
        interrupted.wait(PATIENCE)
        index.insert(["later"], [[0, 1]])

    holder, interrupted = writing_for_ever(index), FORK.Barrier(2)
    try:
        waiter = Child(wait)
        interrupted.wait(PATIENCE)
    finally:
        holder.kill()
    waiter.result()
    assert list(index.ids()) == ["first", "later"]


def test_writers_that_wait_for_one_that_is_killed_still_take_turns(index):
    def count():
        for _ in range(20):
            with index.transaction() as tx:
                tx.set_checkpoint("count", (tx.checkpoint("count") or 0) + 1)

    holder = writing_for_ever(index)
    waiters = [Child(count) for _ in range(3)]
    holder.kill()
    for waiter in waiters:
        waiter.result()
    assert (index.checkpoint("count"), len(index)) == (60, 1)
    assert index.verify().ok


def test_the_child_of_a_killed_writer_does_not_keep_its_lock(index):
    def fork_a_bystander():
        if not os.fork():
            os.close(keeping_alive)
            os.read(ending, 1)
            os._exit(0)

    ending, keeping_alive = os.pipe()
    try:
        writing_for_ever(index, fork_a_bystander).kill()
        in_child(index.insert, ["later"], [[0, 1]])
    finally:
        os.close(keeping_alive)
        os.close(ending)
    assert list(index.ids()) == ["first", "later"]


def test_the_lock_of_a_live_writer_of_release_0_1_0_is_not_taken_from_it(index, with_semaphores):
    index_folder.mark_format(index.path, 1)
    holder = writing_for_ever(index, lambda: index._handle.environment._write_lock.close())
    try:
        in_child(wait_in_vain, index)
    finally:
        holder.kill()


def test_readers_that_are_killed_at_any_moment_block_nobody(index, monkeypatch):
    def read_until_killed(seconds):
        environment = index._handle.environment._opened()
        kill_self_in(seconds)
        while True:
            environment.begin().abort()

    monkeypatch.setattr(semaphores, "_CLAIM_SECONDS", 0.0)
    for attempt in range(60):
        with pytest.raises(DiedError):
            in_child(read_until_killed, 1e-4 + attempt * 1e-6)
    assert in_child(len, index) == len(index) == 1


@pytest.mark.parametrize("finder", ["an open handle", "a new one"])
def test_the_readers_semaphore_is_freed_when_its_holder_is_dead(index, monkeypatch, finder, with_semaphores):
    def die_claiming_a_slot():
        readers = index._handle.environment._opened()._readers
        assert readers._calls.sem_trywait(readers._handle) == 0
        os.kill(os.getpid(), signal.SIGKILL)

    def read():
        if finder == "an open handle":
            len(index)
        with pytest.raises(DiedError):
            in_child(die_claiming_a_slot)
        return len(index)

    monkeypatch.setattr(semaphores, "_CLAIM_SECONDS", 0.05)
    assert in_child(read) == 1
