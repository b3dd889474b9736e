"""Folders as data sets."""

import json
import shutil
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


def save_data_set(folder, frame, listed=("data-00000-of-00001.arrow",)):
    """As `save_to_disk` leaves it, after a `map` on the loaded set."""
    Path(folder).mkdir(parents=True)
    for name in ("data-00000-of-00001.arrow", "cache-5d2a8c1f0b7e9a34.arrow"):
        pyarrow.feather.write_feather(frame[["embedding"]], f"{folder}/{name}")
    Path(folder, "dataset_info.json").write_text("{}")
    if listed:
        Path(folder, "state.json").write_text(json.dumps({"_data_files": [{"filename": n} for n in listed]}))


def test_only_the_listed_files_and_splits_of_a_hugging_face_data_set_are_read(run):
    for split, frame in (("test", FRAME[:1]), ("train", FRAME[1:]), ("stale", FRAME)):
        save_data_set(f"set/{split}", frame)
    shutil.copy("set/train/data-00000-of-00001.arrow", "set/train/data-00001-of-00002.arrow")
    Path("set/dataset_dict.json").write_text('{"splits": ["train", "test"]}')
    assert "cache-5d2a8c1f0b7e9a34.arrow left out" in run("ingest", INDEX, "set").err
    assert_holds(range(4), ROWS[:4])


def test_the_cache_of_load_dataset_is_read_once(run):
    save_data_set("set", FRAME, listed=())
    run("ingest", INDEX, "set")
    assert_holds(range(4), ROWS[:4])


def test_a_listed_file_that_is_missing_is_named(run):
    save_data_set("set", FRAME, listed=("data-00000-of-00001.arrow", "gone.arrow"))
    assert "lists gone.arrow, which is missing" in run("ingest", INDEX, "set", status=1).err


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["2024", "NULL"], [{"key": 2024}, None]),
        (["en", "NULL"], [{"key": "en"}, None]),
        (["NULL", "__HIVE_DEFAULT_PARTITION__"], [{"key": "NULL"}, None]),
    ],
)
def test_a_missing_partition_value_is_left_out(run, values, expected):
    for n, value in enumerate(values):
        Path(f"set/key={value}").mkdir(parents=True)
        FRAME.iloc[n : n + 1, :2].to_parquet(f"set/key={value}/data_0.parquet", index=False)
    run("ingest", INDEX, "set")
    assert [stored()[n].metadata for n in range(2)] == expected


def test_a_git_lfs_pointer_in_a_folder_stops_it_at_once(run):
    Path("set").mkdir()
    FRAME.to_parquet("set/part-0.parquet")
    Path("set/part-1.parquet").write_text("version https://git-lfs.github.com/spec/v1\n")
    assert "part-1.parquet: this is a Git LFS pointer" in run("ingest", INDEX, "set", status=1).err
    assert not Path(INDEX).exists()
