"""`streamlsf ingest`: every row exactly once, whatever happens on the way."""

import gzip
import json
import os
import pty
import re
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli_support import INDEX, assert_holds, random_rows, start, stored, wait_for_items, write_jsonl
from cli_support import run_fixture as run_fixture

import streamlsf
from streamlsf.cli import console

ROWS = random_rows(30)


def test_numbering_goes_on_across_files_and_runs(run):
    for name, rows in {"a.npy": ROWS[:10], "b.npy": ROWS[10:20]}.items():
        np.save(name, rows)
    write_jsonl("c.jsonl", ROWS[20:].tolist())
    assert run("ingest", INDEX, "a.npy", "b.npy", "--batch", 7).out == ""
    messages = run("ingest", INDEX, "./a.npy", "c.jsonl", "c.jsonl").err
    assert messages.count("already ingested") == 2 and "holds 30 items" in messages
    assert "\r" not in messages and "\x1b" not in messages
    assert_holds(range(30), ROWS)


def test_numbers_never_overwrite_stored_items(run):
    with streamlsf.open(INDEX, 8) as index:
        index.insert([3, 40], ROWS[:2])
    np.save("a.npy", ROWS[2:])
    assert "--first-id 41" in run("ingest", INDEX, "a.npy", status=1).err
    run("ingest", INDEX, "a.npy", "--first-id", 41)
    assert_holds([3, 40, *range(41, 69)], ROWS)


def test_named_columns_and_repeated_ids(run):
    pd.DataFrame({"url": ["a", "b", "a"], "e": list(ROWS[:3]), "n": [1, 2, 3]}).to_parquet("a.parquet")
    messages = run("ingest", INDEX, "a.parquet", "--id-column", "URL", "--vector-column", "e").err
    assert "1 replaced an item with the same id" in messages
    assert_holds(["b", "a"], ROWS[1:3])
    assert stored()["a"].metadata == {"n": 3}


@pytest.mark.parametrize(
    ("order", "id_type", "ids"), [("ab", "mixed", {1, 2, "x3"}), ("ba", "str", {"1", "2", "x3"})]
)
def test_tables_that_disagree_on_the_type_of_an_id_stop(run, order, id_type, ids):
    Path("a.csv").write_text("id,x,y\n1,1,0\n2,0,1\n")
    Path("b.csv").write_text("id,x,y\n2,1,1\nx3,1,2\n")
    command = ["ingest", INDEX, *(f"{name}.csv" for name in order)]
    assert f"--id-type {id_type} to replace" in run(*command, status=1).err
    assert len(stored()) == 2
    assert "1 replaced" in run(*command, "--id-type", id_type).err
    assert stored().keys() == ids


def test_typed_ids_that_differ_only_in_type_get_one_warning(run):
    write_jsonl("a.jsonl", [{"id": each, "vector": [1, 2]} for each in (1, 2, "1", "2")])
    assert run("ingest", INDEX, "a.jsonl", "--batch", 1).err.count("are ids now") == 1
    assert list(stored()) == [1, 2, "1", "2"]


@pytest.mark.parametrize("batch", [1, 2, 1000])
@pytest.mark.parametrize(
    "bad",
    [{"vector": [0] * 8}, {"vector": [1]}, {"id": 2**63}, {"id": "x" * 5000}, {"id": "\ud800"}, {"n": 2**70}],
)
def test_a_bad_row_stops_the_run_or_is_counted(run, bad, batch):
    records = [{"id": n, "vector": vector} for n, vector in enumerate(ROWS[:5].tolist())]
    records[3] |= bad
    write_jsonl("a.jsonl", records)
    assert re.search(
        "a.jsonl, line 4: .*--skip-bad", run("ingest", INDEX, "a.jsonl", "--batch", batch, status=1).err
    )
    assert os.path.exists(INDEX) == (batch < 4)
    messages = run("ingest", INDEX, "a.jsonl", "--batch", batch, "--skip-bad").err
    assert "skipped a.jsonl, line 4" in messages and "skipped 1 bad row" in messages
    assert_holds([0, 1, 2, 4], ROWS[[0, 1, 2, 4]])


def test_skipped_rows_keep_their_numbers(run):
    good = [n for n in range(30) if n % 10 > 4]
    np.save("a.npy", np.where(np.isin(np.arange(30), good)[:, None], ROWS, np.nan))
    assert "skipped 15 bad rows" in run("ingest", INDEX, "a.npy", "--skip-bad", "--batch", 2).err
    assert_holds(good, ROWS[good])


def test_a_file_without_good_rows_creates_nothing(run):
    np.save("zeros.npy", np.zeros((3, 8)))
    Path("empty.csv").touch()
    assert "no row could be read" in run("ingest", INDEX, "zeros.npy", "--skip-bad", status=1).err
    assert "--dim" in run("ingest", INDEX, "empty.csv", status=1).err
    assert not os.path.exists(INDEX)
    run("ingest", INDEX, "empty.csv", "--dim", 8)
    assert stored() == {}


def test_a_mended_copied_or_extended_file_goes_on_where_it_stopped(run):
    rows = ROWS.tolist()
    write_jsonl("a.jsonl", [*rows[:13], "oops", *rows[14:20]])
    run("ingest", INDEX, "a.jsonl", "--batch", 5, status=1)
    write_jsonl("a.jsonl", rows[:20])
    assert "stored 10 rows" in run("ingest", INDEX, "a.jsonl", "--batch", 3).err
    os.replace(shutil.copy("a.jsonl", "copy"), "a.jsonl")
    assert "stored" not in run("ingest", INDEX, "a.jsonl").err
    write_jsonl("a.jsonl", rows)
    assert "stored 10 rows" in run("ingest", INDEX, "a.jsonl").err
    assert_holds(range(30), ROWS)


@pytest.mark.parametrize("change", [("a,", "c,"), ("2\n", "5\n"), (",x,", ",z,"), ("b,y,3,4\n", "")])
def test_a_change_is_noticed_even_with_the_old_modification_time(run, change):
    path, content = Path("a.csv"), "id,tag,v0,v1\na,x,1,2\nb,y,3,4\n"
    path.write_text(content)
    run("ingest", INDEX, path)
    before = path.stat()
    path.write_text(content.replace(*change))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "has changed" in run("ingest", INDEX, path, status=1).err
    assert_holds(["a", "b"], np.array([[1, 2], [3, 4]]))


def test_a_changed_file_replaces_its_rows_or_joins_them(run):
    np.save("a.npy", ROWS[:10])
    run("ingest", INDEX, "a.npy")
    np.save("a.npy", ROWS[10:15])
    run("ingest", INDEX, "a.npy", "--restart")
    assert_holds(range(5), ROWS[10:15])
    np.save("a.npy", ROWS[15:])
    for _ in range(2):
        run("ingest", INDEX, "a.npy", "--as-new")
        assert_holds(range(20), ROWS[10:])
    np.save("b.npy", ROWS[:2])
    run("ingest", INDEX, "b.npy")
    run("ingest", INDEX, "a.npy", "--restart")
    assert_holds([*range(5), *range(20, 37)], ROWS[[*range(10, 15), 0, 1, *range(15, 30)]])


@pytest.mark.parametrize("name", ["b.npy", "b.parquet", "b.csv.gz"])
def test_killed_again_and_again_it_stores_every_row_once(run, name):
    rows = random_rows(3000)
    np.save("a.npy", rows[:500])
    frame = pd.DataFrame(rows[500:]).add_prefix("v").assign(text="two\nlines")
    np.save("b.npy", rows[500:])
    frame.to_parquet("b.parquet", row_group_size=333)
    Path("b.csv.gz").write_bytes(gzip.compress(frame.to_csv().encode("utf-16")))
    command = ["ingest", INDEX, "a.npy", name, "--batch", 4]
    reached = 0
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        with start(*command, stderr=subprocess.PIPE) as process:
            reached = wait_for_items(reached + 200)
            process.send_signal(stop)
            messages = process.stderr.read()
        assert b"Traceback" not in messages
        assert (b"run the same command again to resume" in messages) == (stop == signal.SIGINT)
    assert len(stored()) < len(rows)
    assert "resuming after" in run(*command[:-1], 500).err
    assert_holds(range(len(rows)), rows)


def test_two_runs_at_once_do_not_double_the_rows(run):
    rows = random_rows(1000)
    np.save("a.npy", rows)
    processes = [start("ingest", INDEX, "a.npy", "--batch", 5) for _ in range(2)]
    assert 0 in [process.wait() for process in processes]
    assert_holds(range(len(rows)), rows)


@pytest.mark.parametrize(("kind", "head", "line"), [("jsonl", "", "{}\n\n"), ("csv", "vector\n", '"{}"\n')])
def test_rows_from_a_pipe_are_stored_while_it_stays_open(run, kind, head, line):
    with start("ingest", INDEX, "-", "--format", kind, stdin=subprocess.PIPE, text=True) as process:
        pending = head
        for count, vector in enumerate(ROWS[:3].tolist(), 1):
            # The beginning of the next line must not hold back this one.
            process.stdin.write(pending + line.format(vector) + " ")
            process.stdin.flush()
            pending = ""
            assert wait_for_items(count) == count
    assert process.returncode == 0
    assert_holds(range(3), ROWS[:3])


def test_a_named_pipe_keeps_its_good_rows_and_resumes(run):
    lines = [json.dumps(vector) for vector in ROWS.tolist()]
    for sent, status in (([*lines[:7], "oops"], 1), (lines, 0), (lines[1:], 1)):
        process = start("ingest", INDEX, "-", "--name", "feed", stdin=subprocess.PIPE, text=True)
        process.communicate("\n".join(sent))
        assert process.returncode == status
        assert len(stored()) == (7 if "oops" in sent else 30)
    assert_holds(range(30), ROWS)


def test_a_terminal_gets_a_bar_with_rate_and_time_left(run, monkeypatch):
    np.save("a.npy", ROWS)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(console, "_REDRAW_SECONDS", 0)
    screen, terminal = pty.openpty()
    with open(terminal, "w") as stderr, monkeypatch.context() as patch:
        patch.setattr("sys.stderr", stderr)
        run("ingest", INDEX, "a.npy", "--batch", 5)
    shown = ""
    with open(screen, "rb", buffering=0) as file, suppress(OSError):  # the end of a terminal is an error
        while chunk := file.read(4096):
            shown += chunk.decode()
    *frames, summary = shown.split("\r\x1b[K")
    assert re.fullmatch(r"a.npy \[#+-+\] 50%  15 rows  [\d,]+ rows/s  \d:\d\d left", frames[3])
    assert summary.startswith("a.npy: stored 30 rows")


def test_a_log_gets_plain_lines_of_progress(run, monkeypatch):
    np.save("a.npy", ROWS)
    monkeypatch.setattr(console, "_LOG_SECONDS", 0)
    lines = run("ingest", INDEX, "a.npy", "--batch", 5).err.split("\n")
    assert re.fullmatch(r"a.npy: 50%, 15 rows, [\d,]+ rows/s, \d:\d\d left", lines[2])


def test_settings_of_a_new_index_and_times_in_conditions(run):
    rows = [
        {"id": day, "vector": [1, day], "metadata": {"at": {"$datetime": f"2024-05-0{day}"}, "text": "x"}}
        for day in (1, 9)
    ]
    write_jsonl("rows.jsonl", rows)
    run("ingest", INDEX, "rows.jsonl", "--copies", 2, "--threads", 1, "--unindexed", "text")
    streamlsf.open(INDEX, copies=2, unindexed=["text"]).close()
    assert "'text' cannot be filtered on" in run("delete", INDEX, "--where", '{"text": "x"}', status=1).err
    assert "May" in run("delete", INDEX, "--where", '{"at": {"$datetime": "May"}}', status=2).err
    run("delete", INDEX, "--where", '{"at": {"$lt": {"$datetime": "2024-05-02T00:00+02:00"}}}')
    assert list(stored()) == [9]
    write_jsonl("bad.jsonl", [{"id": 1, "vector": [1, 1], "metadata": {"at": {"$datetime": "2024-13-01"}}}])
    assert "$datetime" in run("ingest", INDEX, "bad.jsonl", status=1).err
