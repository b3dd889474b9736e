"""Folders as data sets."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.feather
import pytest
from cli_support import INDEX, assert_holds, random_rows, stored, write_jsonl
from cli_support import run_fixture as run_fixture

ROWS = random_rows(12)
FRAME = pd.DataFrame(
    {
        "id": range(4),
        "embedding": list(ROWS[:4]),
        "lang": ["en", "a/b é", "en", None],
        "year": [2023, 2023, 2024, 2024],
        "zip": ["10001", "10001", "02134", "10001"],
    }
)
FIELDS = [
    {key: value for key, value in row.items() if pd.notna(value)}
    for row in FRAME.iloc[:, 2:].to_dict("records")
]


@pytest.mark.parametrize("named", ["folder", "files"])
def test_partitions_become_fields(run, named):
    FRAME.to_parquet("set", partition_cols=["year", "lang", "zip"])
    Path("set/_SUCCESS").touch()
    run("ingest", INDEX, *(["set"] if named == "folder" else Path("set").rglob("*.parquet")))
    assert_holds(range(4), ROWS[:4])
    assert [stored()[n].metadata for n in range(4)] == FIELDS


def test_files_are_numbered_in_order_and_a_rerun_adds_only_the_new(run):
    Path("set").mkdir()
    for part in (2, 10):
        np.save(f"set/part-{part}.npy", ROWS[:4] if part == 2 else ROWS[4:8])
    Path("set/README.md").write_text("About")
    assert "README.md left out" in run("ingest", INDEX, "set").err
    np.save("set/part-1.npy", ROWS[8:])
    assert run("ingest", INDEX, "set").err.count("already ingested") == 2
    assert_holds(range(12), ROWS)
    found = [line.split("\t")[:3:2] for line in run("search", INDEX, "set", "-k", 1).out.splitlines()]
    assert found == [[str(query), str((query + 8) % 12)] for query in range(12)]


def test_a_saved_hugging_face_data_set_gives_its_arrow_files(run):
    Path("set").mkdir()
    pyarrow.feather.write_feather(FRAME, "set/data-00000-of-00001.arrow")
    Path("set/state.json").write_text("{}")
    run("ingest", INDEX, "set")
    assert_holds(range(4), ROWS[:4])


def test_mixed_files_need_a_format(run):
    Path("set/ok=true").mkdir(parents=True)
    np.save("set/a.npy", ROWS)
    write_jsonl("set/ok=true/b.json", ROWS[:1].tolist())
    assert "mixes jsonl and npy" in run("ingest", INDEX, "set", status=1).err
    run("ingest", INDEX, "set", "--format", "jsonl")
    assert [item.metadata["ok"] is True for item in stored().values()] == [True]


@pytest.mark.parametrize("name", ["part-0.txt", "part-0.csv"])
def test_a_format_can_be_given_to_files_that_do_not_show_it(run, name):
    Path("set").mkdir()
    Path("set", name).write_text("a 0.5 1.5\n")
    run("ingest", INDEX, "set", "--format", "glove")
    assert list(stored()) == ["a"]


def test_a_table_with_a_log_is_refused_for_its_deleted_rows(run):
    Path("set/_delta_log").mkdir(parents=True)
    FRAME.to_parquet("set/old.parquet")
    assert "Delta" in run("ingest", INDEX, "set", status=1).err
