"""Power cuts, in a replay of the system calls that a writer really made."""

import pytest

import streamlsf
from tools.stress import power_cuts


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    scratch = tmp_path_factory.mktemp("recording").resolve()
    return scratch, power_cuts.record(scratch, 10, "commit")


def test_no_power_cut_loses_an_acknowledged_write(recording):
    scratch, calls = recording
    assert any(call.kind == "unlink" and call.path.name == "filters-0.bin" for call in calls)
    assert power_cuts.cut_everywhere(scratch, calls, "commit", cuts=2, seed=0) > 100


def test_relaxed_durability_loses_at_most_the_last_commit(tmp_path):
    calls = power_cuts.record(tmp_path.resolve(), 7, "relaxed")
    assert power_cuts.cut_everywhere(tmp_path.resolve(), calls, "relaxed", cuts=2, seed=0) > 50
    with pytest.raises(AssertionError, match="is lost"):
        power_cuts.cut_everywhere(tmp_path.resolve(), calls, "commit", cuts=1, seed=0)


@pytest.mark.parametrize("name", ["data.mdb", "filters-1.bin.unfinished", "index", "new", "backup"])
def test_the_replay_notices_a_missing_sync(recording, name):
    scratch, calls = recording
    careless = [call for call in calls if (call.kind, call.path.name) != ("sync", name)]
    assert len(careless) < len(calls)
    with pytest.raises((AssertionError, streamlsf.Error)):
        power_cuts.cut_everywhere(scratch, careless, "commit", cuts=1, seed=0)


@pytest.mark.parametrize("writer", power_cuts.WRITERS[1:])
def test_no_power_cut_loses_a_write_beside_other_threads_and_processes(tmp_path, writer):
    calls = power_cuts.record(tmp_path.resolve(), 6, "commit", writer)
    assert power_cuts.cut_everywhere(tmp_path.resolve(), calls, "commit", cuts=2, seed=0) > 30
