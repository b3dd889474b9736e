"""The commands other than `ingest`."""

import json
import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cli_support import INDEX, random_rows, start, stored, write_jsonl
from cli_support import run_fixture as run_fixture
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import streamlsf

COMMANDS = "demo ingest search evaluate export get delete info verify optimize backup compact rebuild plan"
ROWS = random_rows(300)


@pytest.fixture
def filled(run):
    with streamlsf.open(INDEX, 8) as index:
        index.insert(range(300), ROWS, [{"odd": n % 2 == 1} for n in range(300)])
    np.save("q.npy", ROWS[:3])


@pytest.mark.parametrize("command", COMMANDS.split())
def test_every_command_has_help_and_a_place_in_the_manual(run, command):
    assert re.search(rf"^ +{command} +\w+", run("--help").out, re.MULTILINE)
    shown = run(command, "--help").out
    assert shown.startswith(f"usage: streamlsf {command}")
    docs = Path(__file__).parents[2] / "docs"
    manual = (docs / "command-line.md").read_text() + (docs / "file-formats.md").read_text()
    assert f"streamlsf {command}" in manual
    assert [flag for flag in re.findall(r"--[a-z-]{2,}\b", shown) if flag not in manual] == []


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "COMMAND"),
        ("serch", 2, "invalid choice"),
        ("search a.lsf q.npy -k 0", 2, "-k"),
        ("search a.lsf q.npy --recall 95", 2, "at most 1"),
        ("search a.lsf q.npy --where odd=1", 2, "JSON object"),
        ('search a.lsf q.npy --where {"odd":{"$like":1}}', 2, "$like"),
        ("ingest a.lsf q.npy --batch 0", 2, "--batch"),
        ("ingest a.lsf q.npy --encoding hex", 2, "unknown encoding"),
        ("delete a.lsf", 2, "either ids or --where"),
        (
            "delete a.lsf --where {}",
            1,
            "to do that, remove the folder",
        ),
        ('delete a.lsf --where {"odd":{"$exists":1}}', 2, "true or false"),
        ("search a.lsf", 2, "QUERIES or --id"),
        ("search a.lsf q.npy --id 1", 2, "QUERIES or --id"),
        ("search a.lsf --id 1 nobody", 1, "no item has the id 'nobody'"),
        ("search a.lsf --id 1 --max-distance 3", 1, "--max-distance must be"),
        ("ingest missing.lsf q.npy --metric dot --filters gaussian", 1, "need --metric cosine"),
        ("ingest a.lsf q.npy --metric dot", 1, "--metric dot was asked for"),
        ("ingest a.lsf q.npy --dim 3", 1, "--dim 3 was asked for"),
        ("ingest a.lsf q.npy --copies 1", 1, "--copies 1 was asked for"),
        ("ingest a.lsf q.npy --unindexed a", 1, "--unindexed ['a'] was asked for"),
        ("ingest a.lsf q.npy --labels q.npy --labels q.npy", 2, "once for each"),
        ("ingest a.lsf q.npy --labels -", 2, "plain file"),
        ("evaluate a.lsf q.npy --calibrate --immutable", 2, "writes to the index"),
        ("get missing.lsf 1", 1, "streamlsf ingest"),
        ("export a.lsf out.npy", 2, ".jsonl"),
        ("plan -n 1000 --angle 30 -c 1", 2, "above 1"),
        ("info missing.lsf", 1, "missing.lsf"),
        ("optimize missing.lsf", 1, "missing.lsf"),
        ("compact missing.lsf", 1, "missing.lsf"),
        ("rebuild missing.lsf", 1, "missing.lsf"),
        ("ingest missing.lsf q.npy missing.npy", 1, "missing.npy: No such file"),
        ("ingest missing.lsf a.lsf", 1, "folder"),
        ("ingest . q.npy", 1, ""),
        ("ingest a.lsf q.npy --dtype float16", 1, "float32"),
        ("export a.lsf missing/out.jsonl", 1, "missing: No such file"),
    ],
)
def test_a_mistake_gives_one_line_and_changes_nothing(run, filled, line, status, cause):
    out, err = run(*line.split(), status=status)
    assert out == "" and err.count("\n") == 1 and cause in err
    assert not re.search(r"[a-z]=(['\d\[]|True|None|$)|\(\)", err.replace("odd=1", "")), "advice for Python"
    assert sorted(os.listdir()) == [INDEX, "q.npy"] and len(stored()) == 300


def test_search_prints_one_json_line_for_each_query(run, filled):
    answers = [json.loads(line) for line in run("search", INDEX, "q.npy", "-k", 4, "--json").out.splitlines()]
    units = ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)
    for query, answer in zip(units[:3], answers, strict=True):
        best = np.argsort(-units @ query)[:4]
        assert answer == {"ids": best.tolist(), "similarities": pytest.approx(units[best] @ query, abs=1e-5)}


def test_search_filters_and_shows_metadata(run, filled):
    options = ["-k", 2, "--where", '{"odd": true}', "--metadata", "--batch", 1]
    lines = [line.split("\t") for line in run("search", INDEX, "q.npy", *options).out.splitlines()]
    assert [(line[0], line[1], line[4]) for line in lines] == [
        (q, r, '{"odd": true}') for q in "012" for r in "12"
    ]
    assert lines[2][2:4] == ["1", "1.000000"]


def test_a_skipped_query_keeps_its_line(run, filled):
    write_jsonl("q.jsonl", [ROWS[5].tolist(), [1, 2], ROWS[6].tolist()])
    assert "q.jsonl, line 2" in run("search", INDEX, "q.jsonl", status=1).err
    lines = run("search", INDEX, "q.jsonl", "-k", 1, "--json", "--skip-bad", "--batch", 1).out.splitlines()
    assert [json.loads(line)["ids"] for line in lines] == [[5], [], [6]]


def test_search_answers_a_pipe_at_once_and_ends_quietly_with_its_reader(run, filled):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with start("search", INDEX, "-", "--json", text=True, **pipes) as process:
        print(ROWS[9].tolist(), file=process.stdin, flush=True)
        assert json.loads(process.stdout.readline())["ids"][0] == 9
        process.stdout.close()
        print(ROWS[9].tolist(), file=process.stdin, flush=True)
        assert "rror" not in process.stderr.read()


@pytest.mark.parametrize(
    "line", ["search --id 1", "get 1", "export", "evaluate", "info", "verify", "backup b.lsf"]
)
def test_reading_commands_need_no_lock_file_if_the_index_is_immutable(run, filled, line):
    command, *rest = line.split()
    Path(INDEX, "lock.mdb").unlink()
    before = {path: path.read_bytes() for path in Path(INDEX).iterdir()}
    assert run(command, INDEX, *rest, "--immutable").out
    assert {path: path.read_bytes() for path in Path(INDEX).iterdir()} == before


def test_a_file_whose_name_begins_with_a_dash_may_follow_the_options(run, filled):
    shutil.copy("q.npy", "-q.npy")
    assert run("search", INDEX, "-k", 1, "--", "-q.npy").out == run("search", INDEX, "q.npy", "-k", 1).out


def test_get_prints_what_export_prints(run, filled):
    lines = run("export", INDEX).out.splitlines(keepends=True)
    assert run("get", INDEX, 7, 2).out == lines[7] + lines[2]
    out, err = run("get", INDEX, "nobody", 7, status=1)
    assert out == lines[7] and "'nobody'" in err


def test_stored_items_serve_as_queries(run, filled):
    expected = run("search", INDEX, "q.npy", "--exact").out
    assert run("search", INDEX, "--id", 0, 1, "--exact", "--id", 2, "--batch", 2).out == expected


@pytest.mark.parametrize("name", ["odd.jsonl", "odd.parquet"])
def test_export_takes_a_condition(run, filled, name):
    assert run("export", INDEX, name, "--where", '{"odd": true}').err == "exported 150 items\n"
    run("ingest", "b.lsf", name)
    assert list(stored("b.lsf")) == list(range(1, 300, 2))


@pytest.mark.parametrize("command", [["search", INDEX, "q.npy"], ["export", INDEX], ["delete", INDEX]])
def test_a_field_that_no_item_has_is_pointed_out(run, filled, command):
    assert "no item has the field 'Odd'; did you mean 'odd'?" in run(*command, "--where", '{"Odd": true}').err
    assert "warning" not in run(*command, "--where", '{"odd": 3}').err


def test_output_cannot_steer_a_terminal_or_a_spreadsheet(run):
    risky = ["=1+1", " +A1", "-2+3", "@SUM(A1)", '"=1"', "a\tb", "\x1b[2J", "\u202e"]
    harmless = ["é=1", "-5", -7]
    metadata = {"t\x9b": "é\x9b31m\u202e\x7f\U000e0001"}
    with streamlsf.open(INDEX, 2) as index:
        index.insert(risky + harmless, [[1, n / 9] for n in range(11)], [metadata] * 11)
    shown = run("search", INDEX, "--id", "=1+1", "-k", 11, "--metadata").out
    _, _, cells, _, fields = zip(*(line.split("\t") for line in shown.splitlines()), strict=True)
    assert [*map(json.loads, cells[:8]), *cells[8:]] == [*risky, *map(str, harmless)]
    assert all(cell.startswith('"') and cell[1] not in " =+-@" for cell in cells[:8])
    assert json.loads(fields[0]) == metadata and "é" in fields[0]
    shown += run("export", INDEX).out + run("get", INDEX, "\u202e").out
    assert re.sub("[\t\n]", "", shown).isprintable()


def test_delete_tells_numbers_from_text(run, filled):
    with streamlsf.open(INDEX) as index:
        index.insert(["7", "900", "007"], ROWS[:3])
    assert "--id-type" in run("delete", INDEX, 6, 7, status=1).err
    assert run("delete", INDEX, 6, 900, "007", "nobody") == ("deleted 3 items\n", "1 id not found\n")
    run("delete", INDEX, "--id-type", "str", 7)
    assert stored().keys() == set(range(300)) - {6}
    assert run("delete", INDEX, "--where", '{"odd": true}').out == "deleted 150 items\n"


def test_info_shows_health(run, filled):
    with streamlsf.open(INDEX, readonly=True) as index, index.snapshot():
        shown = start("info", INDEX, stdout=subprocess.PIPE, text=True).communicate()[0]
    fields = dict(re.split(r"  +", line) for line in shown.splitlines())
    assert (fields["items"], fields["readers"]) == ("300", "1")
    assert fields.keys() >= {"size", "plan", "bucket skew", "pending log"}
    run("optimize", INDEX)
    stats = json.loads(run("info", INDEX, "--json").out)
    assert (stats["items"], stats["dim"], stats["pending_entries"]) == (300, 8, 0)


def test_evaluate_measures_recall(run, filled):
    result = json.loads(run("evaluate", INDEX, "q.npy", "-k", 5, "--recall", 0.9, "--json").out)
    assert (result["queries"], result["k"], result["target"]) == (3, 5, 0.9) and result["recall"] >= 0.9
    assert re.search(r"recall@10 +(1\.0|0\.9)", run("evaluate", INDEX).out)


def test_backup_and_compact(run, filled):
    run("backup", INDEX, "copy.lsf")
    run("backup", INDEX, "copy.lsf", status=1)
    run("delete", INDEX, *range(10, 300))
    with streamlsf.open(INDEX, readonly=True):
        assert "open" in run("compact", INDEX, status=1).err
    before = json.loads(run("info", INDEX, "--json").out)["size_bytes"]
    run("compact", INDEX)
    assert json.loads(run("info", INDEX, "--json").out)["size_bytes"] < before
    assert (len(stored()), len(stored("copy.lsf"))) == (10, 300)


def test_rebuild_mends_what_verify_finds(run, filled):
    assert run("verify", INDEX).out == "ok\n"
    for path in Path(INDEX).glob("*filters*"):
        content = bytearray(path.read_bytes())
        content[-1] ^= 1
        path.write_bytes(content)
    assert "rebuild" in run("verify", INDEX, status=1).err
    assert "300 items" in run("rebuild", INDEX).out
    assert run("verify", INDEX).out == "ok\n"


keys = st.text(max_size=4) | st.sampled_from(["id", "vector", "metadata", "$bytes", "$float", "$dict"])
values = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=2),
    max_leaves=6,
)
ids = st.integers(-(2**63), 2**63 - 1) | st.text(max_size=5)
AWKWARD = {
    7: None,
    "7": {},
    "007": {"id": 1, "vector": [1.0], "metadata": {"a": None}},
    "": {"$bytes": "AA=="},
    " \n\ufeff\u2028": {
        "a": {"$bytes": "AA=="},
        "b": [b"\xff", {"$dict": {"$float": math.nan}}, -0.0, 1.0, 1, True],
    },
}


@pytest.mark.parametrize(
    ("name", "dtype"), [("o.jsonl", "float32"), ("o.jsonl.gz", "float16"), ("o.parquet", "float32")]
)
@settings(max_examples=12, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(rows=st.dictionaries(ids, st.none() | st.dictionaries(keys, values, max_size=3), min_size=1))
@example(rows=AWKWARD)
@example(rows=dict.fromkeys(map(str, range(1500))))
def test_an_export_reads_back_equal(run, name, dtype, rows):
    with streamlsf.open(INDEX, 8, dtype=dtype, durability="relaxed") as index:
        index.insert(list(rows), random_rows(len(rows)), list(rows.values()))
    try:
        run("export", INDEX, name, "--force")
        run("ingest", "b.lsf", name, "--durability", "relaxed")
        before, after = stored(), stored("b.lsf")
    finally:
        for folder in (INDEX, "b.lsf"):
            shutil.rmtree(folder, ignore_errors=True)
    # As text, where 1, 1.0 and True differ and NaN equals itself.
    assert repr({item.id: item.metadata for item in after.values()}) == repr(rows)
    assert np.array_equal([item.vector for item in after.values()], [item.vector for item in before.values()])


def test_export_pipes_into_ingest_and_overwrites_nothing(run, filled):
    with start("export", INDEX, stdout=subprocess.PIPE) as export:
        assert start("ingest", "b.lsf", "-", stdin=export.stdout).wait() == 0
    assert run("export", "b.lsf").out == run("export", INDEX).out
    Path("mine.jsonl").write_text("mine")
    assert "--force" in run("export", INDEX, "mine.jsonl", status=1).err
    assert Path("mine.jsonl").read_text() == "mine"


def test_plan_trades_space_for_time(run):
    problem = ["plan", "-n", "1e6", "--angle", 30, "-c", 2, "--max-copies", 2, 64]
    small, large = map(json.loads, run(*problem, "--json").out.splitlines())
    expected = streamlsf.Plan.for_radius(10**6, 128, angle=math.radians(30), c=2, max_copies=2)
    assert streamlsf.Plan(**small["plan"]) == expected
    assert small["copies"] <= 2 < large["copies"] and large["time_worst"] < small["time_worst"]
    assert f"{expected.m:,}" in run(*problem, "--plot", "plan.png").out
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_measures_recall_and_leaves_nothing_behind(run, monkeypatch, tmp_path):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    process = start("demo", "--lines", 6000, stdout=subprocess.PIPE, text=True)
    shown = process.communicate()[0]
    assert process.returncode == 0
    assert float(re.search(r"recall@10 ([\d.]+)", shown)[1]) >= 0.93
    assert int(re.search(r"at (\d+) sizes", shown)[1]) > 1
    assert os.listdir() == []


def test_writing_commands_give_up_on_a_busy_index(run):
    np.save("rows.npy", np.eye(3, dtype=np.float32))
    with streamlsf.open(INDEX, 3) as index:
        index.insert(["kept"], [[1, 1, 1]])
        with index.transaction():
            for command in (["ingest", INDEX, "rows.npy"], ["delete", INDEX, "kept"]):
                line = [sys.executable, "-m", "streamlsf", *command, "--timeout", "0.05"]
                done = subprocess.run(line, capture_output=True, text=True, timeout=60)
                assert done.returncode == 1 and "another writer" in done.stderr
        assert "seconds" in run("delete", INDEX, "kept", "--timeout", "-1", status=2).err
        run("ingest", INDEX, "rows.npy", "--timeout", "5", "--upkeep", "external")
        assert list(index.ids()) == ["kept", 0, 1, 2]
