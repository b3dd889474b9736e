"""Full disks, limits on file size, and read-only mounts."""

import ctypes
import errno
import os
import resource
from contextlib import contextmanager, suppress

import pytest

import streamlsf
from streamlsf.admin import maintenance
from tools.stress.children import in_child
from tools.stress.workload import Workload, shrink_policies

WORKLOAD = Workload()
LIBC = ctypes.CDLL(None, use_errno=True)
NEW_MOUNTS, NEW_USERS = 0x20000, 0x10000000
READ_ONLY, REMOUNT, BIND, ALL_PRIVATE = 0x1, 0x20, 0x1000, 0x44000


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def mount(source, target, kind=None, flags=0, options=None):
    if LIBC.mount(os.fsencode(source), os.fsencode(target), kind, ctypes.c_ulong(flags), options):
        raise OSError(ctypes.get_errno(), "cannot mount")


def with_private_mounts(function):
    """Runs it in a child whose mounts nobody else sees, and which end with it."""

    def run():
        user, group = os.geteuid(), os.getegid()
        try:
            if LIBC.unshare(NEW_MOUNTS | (NEW_USERS if user else 0)):
                return False
            maps = {"setgroups": "deny", "uid_map": f"0 {user} 1", "gid_map": f"0 {group} 1"}
            for name, line in maps.items() if user else ():
                with open(f"/proc/self/{name}", "w") as file:
                    file.write(line)
            mount("none", "/", flags=ALL_PRIVATE)
        except OSError:
            return False
        function()
        return True

    if not in_child(run):
        pytest.skip("this user may not have a mount namespace")


def write_while_room_runs_out(index, with_room):
    """`with_room(size)` leaves that many bytes. Both commits and upkeep must come to fail."""
    shrink_policies(retry_seconds=0)
    acknowledged = refused = failed_upkeep = 0
    for attempt in range(60):
        with with_room(attempt % 12 * 9_000):
            try:
                acknowledged = WORKLOAD.write(index)
                failed_upkeep += index.stats().upkeep_error is not None
            except streamlsf.StorageError as refusal:
                assert refusal.errno in (errno.ENOSPC, errno.EFBIG, errno.EIO)
                assert "free space" in str(refusal)
                refused += 1
            assert WORKLOAD.check_fully(index) == acknowledged
    assert refused and failed_upkeep
    WORKLOAD.write(index)
    assert index.stats().upkeep_error is None
    assert WORKLOAD.check_fully(index) == acknowledged + 1


def test_a_limit_on_file_size_refuses_commits_whole_and_fails_none_that_was_made(path):
    def run():
        with streamlsf.open(path, WORKLOAD.dim) as index:
            write_while_room_runs_out(
                index, lambda room: files_up_to(os.path.getsize(path / "data.mdb") + room)
            )

    in_child(run)


@contextmanager
def disk_filled(folder, room):
    with (folder / "ballast").open("wb", buffering=0) as ballast:
        with suppress(OSError):
            while True:
                ballast.write(bytes(2**20))
        ballast.truncate(max(ballast.tell() - room, 0))
    yield
    (folder / "ballast").unlink()


def test_a_full_disk_refuses_commits_whole_and_fails_none_that_was_made(tmp_path, path):
    def run():
        mount("tmpfs", tmp_path, b"tmpfs", options=b"size=8m")
        with streamlsf.open(path, WORKLOAD.dim) as index:
            write_while_room_runs_out(index, lambda room: disk_filled(tmp_path, room))
            with disk_filled(tmp_path, 0):  # each takes a slot further into the lock file
                snapshots = [index.snapshot() for _ in range(1000)]
                assert len(snapshots[-1]) == len(index)

    with_private_mounts(run)


def create_with_ever_more_room(path, with_room):
    for room in range(0, 2**20, 4096):
        try:
            with with_room(room):
                index = streamlsf.open(path, 2)
        except streamlsf.StorageError:
            assert os.listdir(path) == []
        else:
            index.insert([1], [[1, 0]])
            assert room and index.verify().ok
            return
    pytest.fail("there was never enough room")


def test_creation_under_a_limit_on_file_size_leaves_nothing_behind(path):
    in_child(create_with_ever_more_room, path, files_up_to)


def test_creation_on_a_full_disk_leaves_nothing_behind(tmp_path, path):
    def run():
        mount("tmpfs", tmp_path, b"tmpfs", options=b"size=1m")
        create_with_ever_more_room(path, lambda room: disk_filled(tmp_path, room))

    with_private_mounts(run)


def test_a_backup_or_compaction_without_room_leaves_nothing_behind(tmp_path, path):
    def run():
        with streamlsf.open(path, WORKLOAD.dim) as index:
            WORKLOAD.write(index)
            with files_up_to(20_000), pytest.raises(streamlsf.StorageError, match="the-copy"):
                index.backup(tmp_path / "the-copy")
            assert os.listdir(tmp_path / "the-copy") == []
            index.backup(tmp_path / "the-copy")
        names = sorted(os.listdir(path))
        with files_up_to(20_000), pytest.raises(streamlsf.StorageError):
            maintenance.compact(path)
        assert sorted(os.listdir(path)) == names
        with streamlsf.open(path) as index:
            return WORKLOAD.check_fully(index)

    assert in_child(run) == 1


def test_a_filter_file_without_room_leaves_the_old_plan_serving(path):
    def run():
        plan = streamlsf.Plan(m=2**16, eta=1, update_threshold=3.5, query_threshold=3.5, min_passes=1)
        with streamlsf.open(path, WORKLOAD.dim) as index:
            WORKLOAD.write(index)
            with files_up_to(2**20), pytest.raises(streamlsf.StorageError):
                index.optimize(plan)
            assert not list(path.glob("*.unfinished"))
            assert index.plan != plan and WORKLOAD.check_fully(index) == 1
            index.optimize()
            assert index.plan == plan and index.verify().ok

    in_child(run)


def test_a_read_only_mount_is_read_unless_a_writer_could_pull_pages_away(tmp_path, path):
    with streamlsf.open(path, WORKLOAD.dim) as index:
        WORKLOAD.write(index)
    (frozen := tmp_path / "frozen").mkdir()

    def open_frozen():
        mount(path, frozen, flags=BIND)
        mount("none", frozen, flags=BIND | REMOUNT | READ_ONLY | os.statvfs(frozen).f_flag & 0xE)
        return streamlsf.open(frozen)

    def read():
        with open_frozen() as index:
            assert WORKLOAD.check_fully(index) == 1
            assert index.stats().items == len(index)
            with pytest.raises(streamlsf.ReadOnlyError):
                WORKLOAD.write(index)

    def be_refused():
        writer.close()
        with pytest.raises(streamlsf.StorageError, match="read-only mount"):
            open_frozen()

    with_private_mounts(read)
    with streamlsf.open(path) as writer:
        with_private_mounts(be_refused)
