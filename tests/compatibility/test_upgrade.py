"""From formats 1 and 2 to the current one, beside the real releases, which are installed from git history."""

import itertools
import multiprocessing
import os
import shutil
import signal
import subprocess

import pytest
import second_release_files as second
from released_files import ARCHIVE, unpack
from test_released_files import check_contents, check_second_contents

import streamlsf
from streamlsf.storage import index_folder, keys
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import walk
from tools.packaging import released
from tools.stress.workload import change_policy

FORMATS = {"0.1.0": 1, "0.2.0": 2}

OLD_PROGRAM = """
import sys, streamlsf
for line in sys.stdin:
    try:
        print(repr(eval(line)), flush=True)
    except streamlsf.Error as error:
        print(type(error).__name__, error, flush=True)
"""


@pytest.fixture(params=FORMATS)
def release(request):
    if not released.is_in_history(request.param):
        pytest.skip("needs the git history")
    return request.param


@pytest.fixture
def old(release):
    """Evaluates expressions in a process of the release."""
    with released.start(release, "-c", OLD_PROGRAM, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def evaluate(expression):
            print(expression, file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        assert evaluate("streamlsf.__version__") == repr(release)
        yield evaluate


def marker(path):
    return (path / index_folder.MARKER).read_text()


def test_a_reader_follows_the_released_writer_and_only_a_commit_upgrades(
    path, tmp_path, release, old, monkeypatch
):
    monkeypatch.setenv("STREAMLSF_CHECK_CACHES", "1")
    write = "index.upsert(rows := range({}, {}), [[1, n] for n in rows], [{{'n': n}} for n in rows])"
    old(f"(index := streamlsf.open({str(path)!r}, 2))")
    with streamlsf.open(path) as index:
        for start, stop in itertools.pairwise([0, 3000, 3001, 3100, 6000]):
            assert old(write.format(start, stop)) == "None"
            assert index.count({"n": {"$gte": 2990}}) == stop - 2990
            assert len(index.search([1, 9], 7000, query_threshold=-9).ids) == stop
        assert old("index.delete(range(1000, 5000)), index.optimize()") == "(4000, None)"
        assert list(index.ids({"n": {"$gt": 997, "$lt": 5001}})) == [998, 999, 5000] and index.verify().ok
        assert sorted(index.search([1, 9], 7000, query_threshold=-9).ids) == list(index.ids())
        with pytest.raises(streamlsf.DuplicateIdError):
            index.insert([1], [[1, 1]])
        index.backup(tmp_path / "backup")
    assert marker(path) == marker(tmp_path / "backup") == f"streamlsf format {FORMATS[release]}\n"
    assert old(f"streamlsf.open({str(tmp_path / 'backup')!r}).count({{'n': 7}})") == "1"


def test_after_the_upgrade_the_release_gets_an_error_from_every_call(path, old):
    old(f"(index := streamlsf.open({str(path)!r}, 2)).insert([1, 2], [[1, 0], [0, 1]], [{{'n': 1}}, None])")
    assert old("len(before := index.snapshot()), index.search([1, 0], 1).ids") == "(2, [1])"
    with streamlsf.open(path) as index:
        index.upsert([3, 1], [[1, 0], [1, 1]], [{"n": 1}, None])
        assert marker(path) == "streamlsf format 3\n"
        for call in [
            *("len(index)", "1 in index", "index.get([3])", "index.search([1, 0])", "index.count({'n': 1})"),
            *("list(index.ids())", "index.stats()", "index.snapshot()", "index.verify()", "index.optimize()"),
            *("index.upsert([9], [[1, 1]])", "index.delete([2])", "index.transaction().__enter__()"),
            *("index.calibrate([[1, 0]])", f"index.backup({str(path) + '-copy'!r})"),
        ]:
            assert "upgraded to format 3; upgrade streamlsf" in old(call), call
        assert old("list(before.ids())") == "[1, 2]"
        assert old(f"streamlsf.open({str(path)!r})").startswith("FormatVersionError")
        assert list(index.ids()) == [2, 3, 1] and index.verify().ok


def upgrade_until_killed(path, moment):
    """Dies right before or right after one of the commits."""
    moments, commit = itertools.count(), Environment.commit

    def maybe_die():
        if next(moments) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    Environment.commit = lambda *call, **options: (maybe_die(), commit(*call, **options), maybe_die())
    change_policy(segment_rows=500, dropped_keys=200)
    with streamlsf.open(path) as index:
        index.optimize()


@pytest.mark.parametrize(
    ("archive", "name", "check_contents", "its_jobs"),
    [
        (ARCHIVE, "sweeping", check_contents, {"indexing", "upgrading"}),
        (ARCHIVE, "pairs-float16", check_contents, {"indexing", "upgrading"}),
        (second.ARCHIVE, "sweeping", check_second_contents, {"calibrating"}),
    ],
    ids=["format 1", "format 1 with pairs", "format 2"],
)
def test_the_upgrade_survives_a_kill_at_every_step(tmp_path, archive, name, check_contents, its_jobs):
    original, jobs = unpack(name, tmp_path, archive), set()
    for moment in itertools.count():
        path = shutil.copytree(original, tmp_path / f"killed-{moment}")
        child = multiprocessing.get_context("fork").Process(target=upgrade_until_killed, args=(path, moment))
        child.start()
        child.join()
        with streamlsf.open(path) as index:
            jobs.add(index.stats().upkeep)
            check_contents(index)
            index.optimize()
            assert index.verify().ok and not index._read(lambda txn, view: list(walk(txn, keys.POSTINGS)))
        if child.exitcode != -signal.SIGKILL:
            break
    assert child.exitcode == 0 and its_jobs <= jobs
