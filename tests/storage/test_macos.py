"""What differs on macOS. tools.stress.builds runs these on a build of LMDB that has its semaphores."""

import ctypes
import fcntl
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest

import streamlsf
from streamlsf.storage.lmdb import semaphores
from tools.stress.children import FORK, PATIENCE, Child, DiedError, in_child


@pytest.fixture
def names(path):
    """Of the semaphores of a closed index."""
    streamlsf.open(path, 2).close()
    with (path / "lock.mdb").open("rb") as file:
        return semaphores.names_in(file.fileno()) or pytest.skip("this build of LMDB has no semaphores")


def exists(name):
    library = ctypes.CDLL(None)
    library.sem_open.restype = ctypes.c_ssize_t
    return library.sem_open(name, 0) not in (0, -1)


def die_with_it_open(path):
    def run():
        with streamlsf.open(path):
            os.kill(os.getpid(), signal.SIGKILL)

    with pytest.raises(DiedError):
        in_child(run)


def use_another_index(tmp_path):
    in_child(lambda: streamlsf.open(tmp_path / "other", 2).close())


def test_an_open_that_waits_for_the_last_process_to_close_succeeds(path, names):
    def close_slowly():
        """LMDB's last steps: it has removed the semaphores, and still has the lock file to itself."""
        with (path / "lock.mdb").open("r+b") as file:
            fcntl.lockf(file, fcntl.LOCK_EX, 1)
            closing.wait(PATIENCE)
            time.sleep(0.3)

    closing = FORK.Barrier(2)
    closer = Child(close_slowly)
    closing.wait(PATIENCE)
    with streamlsf.open(path) as index:
        index.insert([1], [[1, 0]])
    closer.result()


def test_the_semaphores_that_a_killed_process_left_go_once_the_index_is_deleted(tmp_path, path, names):
    die_with_it_open(path)
    path.rename(moved := tmp_path / "moved")
    use_another_index(tmp_path)
    assert all(map(exists, names))
    shutil.rmtree(moved)
    use_another_index(tmp_path)
    assert not any(map(exists, names))


def test_the_next_use_of_an_index_removes_all_that_a_killed_process_left(path, names):
    die_with_it_open(path)
    streamlsf.open(path).close()
    assert not any(map(exists, names))
    assert (path / "lock.mdb").stat().st_nlink == 1


WITHOUT_FULL_SYNC = """
import errno, fcntl, os, sys
import streamlsf
from streamlsf.admin import maintenance

def refusing(descriptor, command):
    raise OSError(errno.ENOTSUP, "not supported")

def flags_of_writers():
    for name in os.listdir("/dev/fd"):
        try:
            if os.path.samestat(os.fstat(int(name)), os.stat(path + "/data.mdb")):
                if (flags := real(int(name), fcntl.F_GETFL)) & os.O_ACCMODE != os.O_RDONLY:
                    yield flags & os.O_SYNC
        except OSError:
            pass

path, real, fcntl.fcntl, fcntl.F_FULLFSYNC = sys.argv[1], fcntl.fcntl, refusing, 51
with streamlsf.open(path, 2) as index:
    index.insert([1], [[1, 0]])
    index.optimize()
    assert set(flags_of_writers()) == {os.O_SYNC}
maintenance.compact(path)
"""


def test_without_full_syncs_every_write_of_a_commit_goes_straight_to_the_drive(path):
    subprocess.run([sys.executable, "-c", WITHOUT_FULL_SYNC, path], check=True)
    with streamlsf.open(path) as index:
        assert list(index.ids()) == [1] and index.verify().ok
