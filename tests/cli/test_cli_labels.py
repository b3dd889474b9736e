"""`ingest --labels`: ids and metadata from a second file."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli_support import INDEX, assert_holds, random_rows, start, stored, write_jsonl
from cli_support import run_fixture as run_fixture

ROWS = random_rows(3)
IDS = ["007", "b, c", '"é']
TABLE = pd.DataFrame({"id": IDS, "year": [1999, 2024, 7], "tags": ["a|b;c", "d|e;f", "g\nh"]})
METADATA = TABLE.drop(columns="id").to_dict("records")
LISTS = {
    "ids.txt": lambda name: Path(name).write_text("\n".join(IDS)),
    "headed.txt": lambda name: Path(name).write_text("\n".join(["id", *IDS])),
    "ids.tsv": lambda name: Path(name).write_text("\r\n".join(IDS), "utf-16"),
    "ids.csv": lambda name: TABLE["id"].to_csv(name, index=False, header=False),
    "ids.json": lambda name: Path(name).write_text(json.dumps(IDS)),
    "ids.npy": lambda name: np.save(name, IDS),
}
TABLES = {
    "t.csv": TABLE.to_csv,
    "table.txt": lambda name: TABLE.to_csv(name, sep=";", index=False),
    "t.tsv": lambda name: TABLE.to_csv(name, sep="\t", index=False),
    "t.jsonl": lambda name: TABLE.to_json(name, orient="records", lines=True),
    "split.json": lambda name: TABLE.to_json(name, orient="split"),
    "columns.json": TABLE.to_json,
    "lists.json": lambda name: Path(name).write_text(json.dumps(TABLE.to_dict("list"))),
    "t.parquet": TABLE.to_parquet,
    "t.npz": lambda name: np.savez(name, **TABLE.to_dict("list")),
}


@pytest.fixture(autouse=True)
def vectors(run):
    np.save("v.npy", ROWS)


@pytest.mark.parametrize("name", LISTS | TABLES)
def test_every_kind_of_labels(run, name):
    (LISTS | TABLES)[name](name)
    run("ingest", INDEX, "v.npy", "--labels", name, "--batch", 2)
    assert_holds(IDS, ROWS)
    assert [item.metadata for item in stored().values()] == (METADATA if name in TABLES else [None] * 3)


def test_flags_about_ids_go_to_the_labels(run):
    np.savetxt("v.csv", ROWS, delimiter=";")
    Path("t.csv").write_text("url,n\na,1\nb,2\nc,3\n")
    run("ingest", INDEX, "v.csv", "--labels", "t.csv", "--id-column", "url", "--delimiter", ";")
    assert_holds(["a", "b", "c"], ROWS)
    assert stored()["c"].metadata == {"n": 3}


@pytest.mark.parametrize("count", [2, 4])
def test_unequal_counts_store_nothing(run, count):
    write_jsonl("v.jsonl", ROWS.tolist())
    Path("ids.txt").write_text("\n".join("abcd"[:count]))
    for name in ("v.npy", "v.jsonl"):
        messages = run("ingest", INDEX, name, "--labels", "ids.txt", "--batch", 1, status=1).err
        assert f"it has 3 rows, but ids.txt has {count}" in messages
    assert not os.path.exists(INDEX)
    process = start(
        "ingest", INDEX, "-", "--labels", "ids.txt", stdin=subprocess.PIPE, stderr=subprocess.PIPE
    )
    assert f"ids.txt has {count}".encode() in process.communicate(Path("v.jsonl").read_bytes())[1]


def test_classes_are_not_taken_for_ids(run):
    np.save("y.npy", [4, 9, 4])
    assert "--no-ids" in run("ingest", INDEX, "v.npy", "--labels", "y.npy", status=1).err
    run("ingest", INDEX, "v.npy", "--labels", "y.npy", "--no-ids")
    assert [(n, item.metadata["label"]) for n, item in stored().items()] == [(0, 4), (1, 9), (2, 4)]


def test_a_bad_row_in_either_file_shifts_no_other_and_the_run_resumes(run):
    rows = random_rows(6)
    Path("v.jsonl").write_text("\n\n".join(map(json.dumps, [*rows[:4].tolist(), [0] * 8, rows[5].tolist()])))
    write_jsonl("t.jsonl", [{"id": each} for each in ("a", "b", "c", None, "e", "f")])
    command = ["ingest", INDEX, "v.jsonl", "--labels", "t.jsonl"]
    assert "t.jsonl, line 4: the id is missing" in run(*command, "--batch", 3, status=1).err
    assert "resuming after 3 rows" in run(*command, "--batch", 2, "--skip-bad").err
    assert_holds(list("abcf"), rows[[0, 1, 2, 5]])
    write_jsonl("t.jsonl", [{"id": each} for each in "uvwxyz"])
    assert "has changed" in run(*command, status=1).err


def test_ids_in_both_files_must_agree(run):
    Path("w.txt").write_text("a 0.5 1.0\nb 1.0 0.5\n")
    Path("t.csv").write_text("id,n\nb,1\na,2\n")
    assert (
        "its id is 'a', but the labels have 'b'"
        in run("ingest", INDEX, "w.txt", "--labels", "t.csv", status=1).err
    )


def test_each_file_has_its_own_labels(run):
    np.save("w.npy", -ROWS)
    np.save("a.npy", [1, 2, 3])
    Path("b.txt").write_text("4\n5\n6\n")
    run("ingest", INDEX, "v.npy", "w.npy", "--labels", "a.npy", "--labels", "b.txt")
    assert_holds(range(1, 7), np.vstack([ROWS, -ROWS]))
