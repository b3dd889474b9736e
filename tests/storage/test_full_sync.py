"""F_FULLFSYNC, which only macOS has, so it is stood in for."""

import errno
import fcntl
import os

import pytest

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.storage import index_folder


@pytest.fixture
def as_on_macos(monkeypatch):
    """The calls made, as pairs of their kind and a file's inode. `refusal` is what F_FULLFSYNC meets."""

    class Calls(list):
        refusal = 0

    def full_sync(descriptor, command):
        assert command == fcntl.F_FULLFSYNC
        if calls.refusal:
            raise OSError(calls.refusal, os.strerror(calls.refusal))
        calls.append(("full", os.fstat(descriptor).st_ino))

    calls = Calls()
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", full_sync)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append(("plain", os.fstat(descriptor).st_ino)))
    return calls


@pytest.mark.parametrize(("refusal", "kind"), [(0, "full"), (errno.ENOTSUP, "plain")])
def test_every_file_is_synced_through_the_drives_cache_where_that_is_possible(
    path, as_on_macos, refusal, kind
):
    as_on_macos.refusal = refusal
    streamlsf.open(path, 2).close()
    maintenance.compact(path)
    files = [path, *(file for file in path.iterdir() if file.name != index_folder.LOCK_FILE)]
    assert {(kind, file.stat().st_ino) for file in files} <= set(as_on_macos)
    assert {each for each, _ in as_on_macos} == {kind}


def test_a_compaction_whose_sync_fails_keeps_the_old_file(path, as_on_macos):
    streamlsf.open(path, 2).close()
    as_on_macos.refusal, before = errno.EIO, (path / "data.mdb").stat().st_ino
    with pytest.raises(streamlsf.StorageError):
        maintenance.compact(path)
    assert (path / "data.mdb").stat().st_ino == before
