"""What other stores export, and `--rows`."""

import json
import re
import shlex
import tracemalloc
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli_support import INDEX, stored, write_jsonl
from cli_support import parse_fixture as parse_fixture
from cli_support import run_fixture as run_fixture

from streamlsf.cli.formats.batch import FormatError, Options, Source
from streamlsf.cli.formats.reading import read

A, B = [0.5, 0.25, 1], [0.75, -1, 0.5]
ROWS = [("a", A, None), ("b", B, None)]
POINTS = [{"id": "a", "vector": A}, {"id": "b", "vector": B}]
COLUMNS = {"ids": ["a", "b"], "embeddings": [A, B]}
KEYED = {"a": A, "b": B}


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize(
    "document",
    [
        COLUMNS | {"metadatas": None, "included": ["embeddings", "metadatas"]},
        {point["id"]: point for point in POINTS},
        {"embedding_dict": KEYED, "text_id_to_ref_doc_id": {"a": "d", "b": "d"}, "metadata_dict": {}},
        {"result": {"points": POINTS, "next_page_offset": None}, "status": "ok"},
        {"result": COLUMNS, "status": "ok"},
        {"took": 3, "hits": {"hits": [{"_id": key, "_source": {"e": KEYED[key]}} for key in KEYED]}},
    ],
)
def test_a_document_with_one_table_needs_no_flag(parse, document, indent):
    metadata = {"text_id_to_ref_doc_id": "d"} if "embedding_dict" in document else None
    assert parse("t.json", json.dumps(document, indent=indent)) == [("a", A, metadata), ("b", B, metadata)]


def test_a_page_of_one_row_keeps_its_id(parse):
    assert parse("t.json", json.dumps({"result": {"points": POINTS[:1]}})) == ROWS[:1]


@pytest.mark.parametrize(
    "content",
    [
        lines(KEYED),
        lines({"dim": 3, "my words": KEYED}),
        lines({"id": "request", "result": {"points": POINTS}}),
        lines({"old": {"points": POINTS}, "new": {"points": POINTS}}),
        lines({"shape": [2, 3], "result": {"points": POINTS}}),
        lines({"result": {"points": POINTS}}, {"result": {"points": []}}),
    ],
)
def test_an_ambiguous_document_gives_the_flag_that_works(run, content):
    Path("t.json").write_text(content)
    flags = re.findall(r"--rows ('.*?'|\S+)", run("ingest", INDEX, "t.json", status=1).err)
    assert flags
    for flag in flags:
        run("ingest", INDEX, "t.json", "--metric", "dot", "--restart", "--rows", *shlex.split(flag))
        assert {key: item.vector.tolist() for key, item in stored().items()} == KEYED


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("table", [POINTS, COLUMNS, KEYED, {"a": {"v": A}, "b": {"v": B}}])
def test_rows_reaches_through_arrays_and_keys_with_dots(parse, table, indent):
    document = {"v1": {"x": 1}, "v1.2": [{"rows": [B]}, {"rows": table, "more": [A]}], "z": None}
    content = json.dumps(document, indent=indent)
    assert parse("t.json", content, rows="v1.2.1.rows") == ROWS
    assert parse("t", content, rows="v1.2.1.rows", start=1) == ROWS[1:]


def test_columns_are_named_from_the_row_down(parse):
    points = [{"payload": {"key": key}, "vector": {"text": KEYED[key], "image": [1.5]}} for key in KEYED]
    content = lines(*({"result": {"points": [point]}} for point in points))
    rows = parse(
        "t.json", content, rows="result.points", id_column="payload.key", vector_column="vector.text"
    )
    assert rows == [(key, vector, {"vector": {"image": [1.5]}}) for key, vector, _ in ROWS]


@pytest.mark.parametrize(
    ("name", "path", "cause"),
    [
        ("t.json", "result.point", r"matches nothing.* 'result\.points'"),
        ("t.json", "status", "names 'ok', which holds no rows"),
        ("t.json", "status.x", "matches nothing"),
        ("t.csv", "result", "JSON document, and this is csv"),
    ],
)
def test_a_wrong_path_says_what_there_is(parse, name, path, cause):
    with pytest.raises(FormatError, match=cause):
        parse(name, json.dumps({"result": {"points": POINTS}, "status": "ok"}), rows=path)


def test_a_document_that_is_cut_anywhere_is_refused(parse):
    content = json.dumps({"result": {"points": POINTS}, "status": "ok"})
    for length in range(1, len(content)):
        with pytest.raises(FormatError, match=r"cut short|not valid JSON"):
            parse("t.json", content[:length], rows="result.points")


def test_the_named_rows_are_not_held_in_memory(tmp_path):
    path = tmp_path / "t.json"
    path.write_text(json.dumps({"result": {"points": [{"vector": A, "text": "x" * 2000}] * 4000}}))
    source = Source(path=str(path), batch_rows=50, options=Options(rows="result.points"))
    tracemalloc.start()
    try:
        assert sum(len(batch.good()) for batch in read(source)) == 4000
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 4
    finally:
        tracemalloc.stop()


def test_other_rows_of_the_same_file_are_not_taken_for_ingested(run):
    write_jsonl("t.json", [{"old": POINTS[:1], "new": POINTS[1:]}])
    run("ingest", INDEX, "t.json", "--rows", "old")
    assert "other options" in run("ingest", INDEX, "t.json", "--rows", "new", status=1).err
    assert run("search", INDEX, "t.json", "--rows", "new").out.split()[2] == "a"


def test_rows_describes_the_labels_if_the_vectors_are_no_json(run):
    np.save("t.npy", [A, B])
    write_jsonl("labels.json", [{"result": {"ids": ["a", "b"]}}])
    run("ingest", INDEX, "t.npy", "--labels", "labels.json", "--rows", "result.ids")
    assert list(stored()) == ["a", "b"]


def test_the_bulk_format_pairs_each_action_with_its_document(parse):
    content = lines(
        {"index": {"_index": "docs", "_id": "a"}},
        {"embedding": A, "id": 5},
        {"delete": {"_id": "x"}},
        {"update": {"_id": "x"}},
        {"doc": {"lang": "en"}},
        {"create": {"_id": "b"}},
        {"embedding": B},
        {"index": {"_id": "c"}},
    )
    rows = [
        ("a", A, {"id": 5}),
        "line 3: the action is 'delete', and only 'index' and 'create' are read",
        "line 5: the action is 'update', and only 'index' and 'create' are read",
        ("b", B, None),
        "line 8: no document follows this action",
    ]
    assert parse("t.ndjson", content, batch_rows=1) == rows
    for done, end in enumerate(list(parse.ends), 1):
        assert parse("t.ndjson", content, start=end) == rows[done:]
    assert parse("t.ndjson", lines({"index": {}}, {"embedding": A})) == [(None, A, None)]
    assert parse("t.ndjson", lines(*[{"index": {"embedding": A}}] * 2)) == [(None, A, None)] * 2


def test_the_wrappers_of_mongodb_become_values(parse):
    record = {
        "_id": {"$oid": "0" * 24},
        "embedding": [{"$numberDouble": "0.5"}, {"$numberDouble": "0.25"}, {"$numberInt": "1"}],
        "at": [{"$date": "1970-01-02T00:00:00Z"}, {"$date": {"$numberLong": "86400000"}}],
        "key": {"$binary": {"base64": "A" * 22 + "==", "subType": "04"}},
        "price": {"$numberDecimal": "1.50"},
    }
    day = datetime(1970, 1, 2, tzinfo=UTC)
    row = ("0" * 24, A, {"at": [day, day], "key": "00000000-0000-0000-0000-000000000000", "price": 1.5})
    assert parse("t.json", json.dumps([record])) == [row]
    assert parse("t.jsonl", lines(record, record | {"at": {"$date": "May"}})) == [
        row,
        "line 2: {'$date': 'May'} is not a $date that can be stored",
    ]
    relaxed = lines({"_id": {"$oid": "ab"}, "embedding": A})
    assert parse("t.jsonl", relaxed, id_column="_id.$oid") == [("ab", A, None)]


@pytest.mark.parametrize("vector", ["embedding", "splade"])
@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.jsonl", "t.parquet"])
def test_a_sparsevec_is_named(run, name, vector):
    frame = pd.DataFrame({"id": [1, 2], vector: ["{1:0.5,3:-1e-05}/5", "{}/5"]})
    {
        "t.csv": lambda: frame.to_csv(name, index=False),
        "t.tsv": lambda: frame.to_csv(name, sep="\t", header=False, index=False),
        "t.jsonl": lambda: frame.to_json(name, orient="records", lines=True),
        "t.parquet": lambda: frame.to_parquet(name),
    }[name]()
    assert "pgvector's sparsevec" in run("ingest", INDEX, name, status=1).err


def shapes(vectors):
    keyed = dict(zip("abcdefghij", vectors, strict=True))
    points = [{"id": key, "vector": vector} for key, vector in keyed.items()]
    return [
        keyed,
        {"ids": list(keyed), "embeddings": vectors},
        {point["id"]: point for point in points},
        {"points": points},
        {"result": {"points": points}},
    ]


@pytest.mark.parametrize("bad", [None, [], [None, 1, 2], ["n/a", 1, 2]])
def test_a_bad_first_vector_does_not_change_how_a_document_is_read(parse, bad):
    for document in shapes([bad, *[B] * 9]):
        complaint, *rows = parse("t.json", json.dumps(document))
        assert complaint.startswith("row 0: ") and rows == [(key, B, None) for key in "bcdefghij"]


def test_components_may_be_text_under_the_name_of_a_vector(parse):
    for document in shapes([[*map(str, B)]] * 10)[1:]:
        assert parse("t.json", json.dumps(document)) == [(key, B, None) for key in "abcdefghij"]


@pytest.mark.parametrize("template", ["```json\n{}\n```", "// exported today\n{}"])
def test_what_stands_above_a_document_is_named_as_the_fault(parse, template):
    with pytest.raises(FormatError, match="line 1: not valid JSON"):
        parse("t.json", template.format(json.dumps(COLUMNS)))


def test_bulk_operations_may_be_an_array(parse):
    operations = [{"index": {"_id": "a"}}, {"embedding": A}, {"index": {"_id": "b"}}, {"embedding": B}]
    assert parse("t.json", json.dumps(operations)) == ROWS
    assert parse("t.json", json.dumps(operations), start=1) == ROWS[1:]
    with pytest.raises(FormatError, match="no document follows the action in element 0"):
        parse("t.json", json.dumps(operations[:1] + operations[2:]))
