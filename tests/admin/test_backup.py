"""Backups and compaction."""

import os
import stat
import time

import numpy as np
import pytest

import streamlsf
from streamlsf.admin import maintenance
from tools.stress.children import FORK, PATIENCE, Child, in_child
from tools.stress.workload import CHECKPOINT, Workload, shrink_policies

WORKLOAD = Workload()


def test_backups_beside_a_live_writer_are_whole_and_current(tmp_path, path):
    done = FORK.RawValue("b")

    def write():
        shrink_policies()
        while not done.value:
            WORKLOAD.write(index)

    with streamlsf.open(path, WORKLOAD.dim) as index:
        writer, generations = Child(write), set()
        try:
            for number in range(1000):
                before = index.checkpoint(CHECKPOINT) or 0
                index.backup(tmp_path / str(number))
                assert index.verify().problems == []
                with streamlsf.open(tmp_path / str(number)) as copy:
                    assert before <= WORKLOAD.check_fully(copy) <= (index.checkpoint(CHECKPOINT) or 0)
                    generations.add(copy.stats().generation)
                if number >= 10 and len(generations) >= 4:
                    break
        finally:
            done.value = True
            writer.result()
    assert len(generations) >= 4


def test_a_backup_taken_at_any_stage_of_upkeep_carries_on_by_itself(tmp_path, path):
    def run():
        shrink_policies(help_seconds=0, least_routed_rows=100, dropped_keys=1)  # one step for each commit
        workload, jobs = Workload(batch=20, cycle=1000), set()
        with streamlsf.open(path, workload.dim) as index:
            for _ in range(150):
                if "dropping" in jobs:
                    break
                number = workload.write(index)
                if (job := index.stats().upkeep) not in jobs:
                    jobs.add(job)
                    index.backup(tmp_path / str(number))
                    with streamlsf.open(tmp_path / str(number)) as copy:
                        workload.write(copy)
                        copy.optimize()
                        assert workload.check_fully(copy) == number + 1
        return jobs

    assert {"fitting", "routing", "folding", "dropping"} <= in_child(run)


def test_a_backup_overwrites_nothing(tmp_path, path):
    (tmp_path / "file").write_text("kept")
    with streamlsf.open(path, 2) as index:
        index.backup(tmp_path / "first")
        index.insert([1], [[1, 0]])
        for target in ("first", "file", "file/below", path, path / "inside", tmp_path):
            with pytest.raises(streamlsf.InvalidInputError):
                index.backup(tmp_path / target)
    with streamlsf.open(tmp_path / "first") as first:
        assert len(first) == 0
    assert (tmp_path / "file").read_text() == "kept"


def test_compact_gives_space_back_and_keeps_the_files_mode(path):
    vectors = np.random.default_rng(0).standard_normal((3000, 64))
    with streamlsf.open(path, 64) as index:
        index.insert(range(3000), vectors)
        index.delete(range(300, 3000))
    (path / "data.mdb").chmod(0o660)
    before, after = maintenance.compact(path)
    assert after == sum(file.stat().st_size for file in path.iterdir()) < before / 4
    assert stat.S_IMODE((path / "data.mdb").stat().st_mode) == 0o660
    with streamlsf.open(path) as index:
        assert index.verify().ok
        assert list(index.ids()) == list(range(300))
        assert index.search(vectors[7]).ids[0] == 7


def test_compact_refuses_while_any_process_has_the_index_open(path):
    meeting = FORK.Barrier(2)

    def hold():
        meeting.wait(PATIENCE)
        return len(index)

    with streamlsf.open(path, 2) as index:
        with pytest.raises(streamlsf.StorageError, match="is open"):
            maintenance.compact(path)
        holder = Child(hold)
    with pytest.raises(streamlsf.StorageError, match="is open"):
        maintenance.compact(path)  # the child has not even used its handle yet
    meeting.wait(PATIENCE)
    assert holder.result() == 0
    maintenance.compact(path)


def test_compaction_racing_with_writers_loses_nothing(path):
    streamlsf.open(path, WORKLOAD.dim).close()
    compactions = FORK.RawValue("i")

    def write():
        number = 0
        while number < 15 or compactions.value < 3:
            with streamlsf.open(path) as index:
                number += 1
                assert WORKLOAD.write(index) == number
            time.sleep(0.002)
        return number

    writer = Child(write)
    while writer.is_running():
        try:
            maintenance.compact(path)
            compactions.value += 1
            time.sleep(0.01)
        except streamlsf.StorageError as refusal:
            assert "is open" in str(refusal)
    written = writer.result()
    with streamlsf.open(path) as index:
        assert WORKLOAD.check_fully(index) == written


def test_the_copy_left_by_a_killed_compaction_is_removed(path):
    streamlsf.open(path, 2).close()
    (path / "data.mdb.unfinished").write_bytes(bytes(10_000))
    streamlsf.open(path).close()
    assert "data.mdb.unfinished" not in os.listdir(path)
