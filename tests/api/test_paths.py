"""Odd paths, and folders that are moved, deleted or swapped while they are open."""

import os
import pickle
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.api import following
from streamlsf.storage import index_folder
from streamlsf.write import commits
from tools.stress.children import FORK, PATIENCE, Child, in_child
from tools.stress.workload import Workload, shrink_policies

PLAN = streamlsf.Plan(m=64, eta=1, update_threshold=1.0, query_threshold=1.0, min_passes=1)


def build(path, label, dim=2, **options):
    with streamlsf.open(path, dim, **options) as index:
        index.insert([label], [[1] * dim])
    return path


def swap(path, new):
    path.rename(old := new.with_name(new.name + "-replaced"))
    new.rename(path)
    return old


def nearest(reader):
    return reader.search([1, 1]).ids[0]


def descriptors():
    return len(os.listdir("/dev/fd"))


@pytest.fixture
def always_looking(monkeypatch):
    monkeypatch.setattr(commits, "_TRUSTED_SECONDS", -1.0)


def test_a_path_that_is_not_utf_8_works_for_everything(tmp_path):
    try:
        (folder := tmp_path / os.fsdecode(b"caf\xe9")).mkdir()
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    with streamlsf.open(build(folder / "index", "a")) as index:
        index.optimize(PLAN)
        index.backup(folder / "copy")
        assert index.verify().ok
    maintenance.compact(folder / "copy")
    with streamlsf.open(folder / "copy") as copy, pickle.loads(pickle.dumps(copy)) as again:
        assert nearest(again) == "a"
    assert os.listdir(os.fsencode(tmp_path)) == [b"caf\xe9"]


def test_a_path_that_no_file_can_have_is_refused(tmp_path):
    with pytest.raises(streamlsf.InvalidInputError, match="file names"):
        streamlsf.open(tmp_path / "\ud800", 2)
    assert os.listdir(tmp_path) == []


def test_a_tilde_is_the_home_folder_unless_release_0_1_0_made_the_index_under_one(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(home := tmp_path.resolve() / "home"))
    monkeypatch.chdir(tmp_path)
    with streamlsf.open(build("~/new", "at home")) as index:
        index.backup("~/copy")
        assert index.path == home / "new"
    maintenance.compact("~/copy")
    assert os.listdir(tmp_path) == ["home"]
    build("./~/copy", "under a tilde")
    with streamlsf.open("~/copy") as old, streamlsf.open("~/new") as new:
        assert (nearest(old), nearest(new)) == ("under a tilde", "at home")


def test_dots_after_a_link_lead_where_the_system_says(tmp_path, always_looking):
    (tmp_path / "deep" / "down").mkdir(parents=True)
    (tmp_path / "link").symlink_to("deep/down")
    build(tmp_path / "index", "beside the link")
    build(tmp_path / "deep" / "index", "beside its target")
    with streamlsf.open(tmp_path / "link" / ".." / "index", readonly=True) as reader:
        assert nearest(reader) == "beside its target"


def test_a_swap_is_noticed_within_a_second_and_queries_do_not_each_look(tmp_path, path, monkeypatch):
    with streamlsf.open(build(path, "old"), readonly=True) as reader:
        swap(path, build(tmp_path / "next", "new"))
        time.sleep(1)
        monkeypatch.setattr(commits, "_TRUSTED_SECONDS", 1e6)
        assert nearest(reader) == "new"
        shutil.rmtree(path)
        assert nearest(reader) == "new"


@pytest.mark.parametrize("mode", ["readonly", "immutable"])
def test_a_reader_follows_a_swap_and_its_snapshots_stay(tmp_path, path, always_looking, mode):
    before = descriptors()
    with streamlsf.open(build(path, "old"), **{mode: True}) as reader:
        with_one_index = descriptors()
        with reader.snapshot() as early:
            shutil.rmtree(swap(path, build(tmp_path / "next", "new", dtype="float16")))
            assert (nearest(reader), nearest(early), list(reader.ids())) == ("new", "old", ["new"])
        assert reader.verify().ok
        assert descriptors() == with_one_index  # so the deleted files have given their room back
        late = reader.snapshot()
        swap(path, build(tmp_path / "last", "newest"))
        assert nearest(reader) == "newest"
    with pytest.raises(streamlsf.ClosedError):
        len(late)
    assert descriptors() == before


def test_a_reader_follows_a_link_and_a_writer_is_stopped(tmp_path, always_looking):
    (current := tmp_path / "current").symlink_to(build(tmp_path / "v1", "old"))
    with streamlsf.open(current, readonly=True) as reader, streamlsf.open(current) as writer:
        copy = pickle.loads(pickle.dumps(reader))
        current.unlink()
        assert nearest(reader) == nearest(writer) == "old"
        current.symlink_to(build(tmp_path / "v2", "new"))
        assert nearest(reader) == nearest(copy) == "new"
        assert reader.path == (tmp_path / "v2").resolve()
        copy.close()
        for call in (nearest, lambda index: index.delete(["old", "new"])):
            with pytest.raises(streamlsf.StorageError, match="has been replaced"):
                call(writer)
        assert len(reader) == 1


def test_a_reader_of_a_deleted_folder_says_so_until_there_is_an_index_again(path, always_looking):
    with streamlsf.open(build(path, "old"), readonly=True) as reader:
        shutil.rmtree(path)
        for call in (nearest, len, streamlsf.Index.snapshot, streamlsf.Index.verify):
            with pytest.raises(streamlsf.IndexNotFoundError, match="moved or deleted"):
                call(reader)
        build(path, "new")
        assert nearest(reader) == "new"


def test_a_reader_waits_through_the_gap_between_two_renames(tmp_path, path, always_looking, monkeypatch):
    monkeypatch.setattr(following, "_SWAP_SECONDS", PATIENCE)
    new = build(tmp_path / "next", "new")
    with streamlsf.open(build(path, "old"), readonly=True) as reader:
        path.rename(tmp_path / "replaced")
        threading.Timer(0.05, new.rename, [path]).start()
        assert nearest(reader) == "new"


@pytest.mark.parametrize("other", [{"dim": 3}, {"metric": "dot"}])
def test_a_reader_does_not_follow_to_other_vectors(tmp_path, path, always_looking, other):
    with streamlsf.open(build(path, "old"), readonly=True) as reader:
        old = swap(path, build(tmp_path / "next", "new", **other))
        with pytest.raises(streamlsf.StorageError, match=r"replaced by an index with dim=\d and metric="):
            nearest(reader)
        swap(path, old)
        assert nearest(reader) == "old"


def test_a_swap_that_has_not_been_noticed_yet_is_not_taken_for_damage(tmp_path, path, monkeypatch):
    monkeypatch.setattr(commits, "_TRUSTED_SECONDS", 1e6)
    with streamlsf.open(build(path, "old"), readonly=True) as reader:
        in_child(lambda: streamlsf.open(path).optimize(PLAN))
        swap(path, build(tmp_path / "next", "new"))
        assert in_child(nearest, reader) == "new"  # which has to open LMDB again
        assert nearest(reader) == "new"  # which looks for the old index's new filters


def test_threads_read_through_many_swaps(tmp_path):
    def read(reader):
        seen = [0]
        while not done.is_set():
            with reader.snapshot() as snapshot:
                seen += [nearest(snapshot), nearest(reader)]
        assert seen == sorted(seen)
        return nearest(reader)

    def run():
        commits._TRUSTED_SECONDS = -1.0
        sys.setswitchinterval(1e-5)
        with streamlsf.open(current, readonly=True) as reader, ThreadPoolExecutor(3) as pool:
            reading = [pool.submit(read, reader) for _ in range(3)]
            for version in versions[1:]:
                (tmp_path / "link").symlink_to(version)
                (tmp_path / "link").replace(current)
                time.sleep(0.005)
            done.set()
            return [each.result() for each in reading]

    versions, done = [build(tmp_path / str(number), number) for number in range(30)], threading.Event()
    (current := tmp_path / "current").symlink_to(versions[0])
    assert in_child(run) == [29] * 3


def test_a_renamed_folder_works_under_its_new_name_while_an_old_handle_is_open(tmp_path, path):
    def run():
        shrink_policies()
        workload = Workload()
        with streamlsf.open(path, workload.dim) as stale:
            workload.write(stale)
            path.rename(moved := tmp_path.resolve() / "moved")
            with streamlsf.open(moved) as index:
                for _ in range(6):
                    workload.write(index)
                assert (index.path, index.stats().upkeep_error) == (moved, None)
                assert index.stats().generation and not path.exists()
                with pytest.raises(streamlsf.IndexNotFoundError, match=f"{path.name} is missing.* moved"):
                    workload.write(stale)
            moved.rename(path)
            return workload.write(stale), workload.check_fully(stale)

    assert in_child(run) == (8, 8)


def test_a_child_does_not_take_a_new_index_for_a_deleted_one_that_it_inherited(tmp_path):
    def create_others():
        deleted.wait(PATIENCE)
        for attempt in range(10):
            with streamlsf.open(build(tmp_path / str(attempt), attempt, dim=3)) as index:
                assert (index.path.name, list(index.ids())) == (str(attempt), [attempt])
                assert (index.path / "data.mdb").stat().st_ino != inode
        with pytest.raises(streamlsf.IndexNotFoundError):
            inherited.delete([0])

    deleted = FORK.Barrier(2)
    with streamlsf.open(build(tmp_path / "first", "old")) as inherited:
        inode = (inherited.path / "data.mdb").stat().st_ino
        child = Child(create_others)
    shutil.rmtree(tmp_path / "first")
    deleted.wait(PATIENCE)
    child.result()


def test_creating_an_index_in_a_folder_that_was_emptied_while_open_does_not_hang(path, monkeypatch):
    monkeypatch.setattr(index_folder, "_RACING_SECONDS", 0.05)
    with streamlsf.open(build(path, "old")):
        for file in path.iterdir():
            file.unlink()
        with pytest.raises(streamlsf.StorageError, match="emptied"):
            streamlsf.open(path, 2)
