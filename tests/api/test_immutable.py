"""Reading without locks, and without permission to write."""

import errno
import fcntl
import os
import pickle
import tempfile
from pathlib import Path

import pytest

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.storage.lmdb import environment
from tools.stress.children import in_child
from tools.stress.workload import Workload

WORKLOAD = Workload()
NOBODY = 65534


@pytest.fixture
def path():
    """Outside pytest's own folder, which other users may not enter."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        with streamlsf.open(path := Path(folder) / "index", WORKLOAD.dim) as index:
            WORKLOAD.write(index)
            WORKLOAD.check_fully(index)  # imports what a user who cannot read the source will need
        yield path


def without_write_permission(path, function):
    def run():
        if os.geteuid() == 0:
            os.setgid(NOBODY)
            os.setuid(NOBODY)
        return function()

    for file in (path, *path.iterdir()):
        file.chmod(0o555 if file.is_dir() else 0o444)
    return in_child(run)


@pytest.mark.parametrize("has_lock_file", [True, False])
def test_a_user_who_may_not_write_is_told_of_immutable_and_can_read_with_it(path, has_lock_file):
    def read():
        with streamlsf.open(path, immutable=True) as index:
            for options in ({}, {"readonly": True}):
                with pytest.raises(streamlsf.StorageError, match=r"lock\.mdb.*immutable=True") as refusal:
                    streamlsf.open(path, **options)
                assert refusal.value.errno == errno.EACCES
            assert index.readonly and index.stats().readers == 0
            with pytest.raises(streamlsf.ReadOnlyError, match="immutable=True"):
                WORKLOAD.write(index)
            pickled = pickle.dumps(index)
            assert in_child(len, index) == len(index)
        with pickle.loads(pickled) as copy:
            return WORKLOAD.check_fully(copy)

    if not has_lock_file:
        (path / "lock.mdb").unlink()
    assert without_write_permission(path, read) == 1


def test_an_immutable_handle_changes_no_file_and_waits_for_no_lock(tmp_path, path):
    def read():
        for name in (".", "streamlsf-format", "data.mdb"):
            fcntl.flock(os.open(path / name, os.O_RDONLY), fcntl.LOCK_EX)
        with streamlsf.open(path, immutable=True) as index:
            index.backup(tmp_path / "copy")
            return WORKLOAD.check_fully(index)

    (path / "lock.mdb").rename(path / "data.mdb.unfinished")
    before = {file: file.stat().st_mtime_ns for file in (path, *path.iterdir())}
    assert in_child(read) == 1
    assert before == {file: file.stat().st_mtime_ns for file in (path, *path.iterdir())}
    with streamlsf.open(tmp_path / "copy") as copy:
        assert WORKLOAD.check_fully(copy) == 1


def test_an_immutable_handle_creates_nothing(tmp_path):
    for folder in (tmp_path, tmp_path / "missing"):
        with pytest.raises(streamlsf.IndexNotFoundError):
            streamlsf.open(folder, 2, immutable=True)
    assert os.listdir(tmp_path) == []


def test_a_writer_in_the_same_process_still_gets_its_locks(path, monkeypatch):
    monkeypatch.setattr(environment, "_WAIT_SECONDS", 0.05)
    with streamlsf.open(path, immutable=True) as reader:
        with pytest.raises(streamlsf.StorageError, match="still open in this process"):
            maintenance.compact(path)
        with reader.snapshot(), pytest.raises(streamlsf.StorageError, match=r"immutable=True.*snapshots"):
            streamlsf.open(path)
        with streamlsf.open(path) as writer, writer.snapshot():
            assert WORKLOAD.write(writer) == WORKLOAD.check_fully(reader) == 2
            assert in_child(lambda: writer.stats().readers) == 1
            with pytest.raises(streamlsf.StorageError, match="is open"):
                maintenance.compact(path)
