"""JSON in the shapes that pandas, APIs and other stores give it."""

import json
import tracemalloc

import pandas as pd
import pytest
from cli_support import parse_fixture as parse_fixture

from streamlsf.cli.formats import json_documents, text
from streamlsf.cli.formats.batch import FormatError, Source
from streamlsf.cli.formats.reading import read

VECTORS = [[0.5, 0.25], [0.125, 2.0], [-0.75, 1.5]]
FRAME = pd.DataFrame({"id": [7, 8, 9], "embedding": VECTORS, "lang": ["en", "de", "é"]})
ROWS = [(n, vector, {"lang": lang}) for n, vector, lang in FRAME.to_numpy()]
RECORDS = FRAME.to_dict("records")


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize("indent", [0, 2])
@pytest.mark.parametrize("orient", ["records", "split", "columns", "index"])
def test_what_pandas_writes(parse, orient, indent):
    assert parse("t.json", FRAME.to_json(orient=orient, indent=indent)) == ROWS
    if orient != "records":
        named = FRAME.drop(columns="id").set_axis(["a", "b", "c"]).to_json(orient=orient, indent=indent)
        assert parse("t.json", named) == [(key, *row[1:]) for key, row in zip("abc", ROWS, strict=True)]


@pytest.mark.parametrize(
    "content",
    [
        FRAME.to_json(orient="table", index=False),
        json.dumps({"namespace": "n", "vectors": RECORDS}),
        json.dumps(
            {"ids": [7, 8, 9], "embeddings": VECTORS, "metadatas": [r[2] for r in ROWS], "uris": None}
        ),
        "\n".join(json.dumps(record, indent=2) for record in RECORDS),
        lines(RECORDS[:2], [], RECORDS[2:]),
    ],
)
def test_other_documents_that_hold_a_table(parse, content):
    assert parse("t.json", content) == ROWS


def test_bare_vectors(parse):
    assert parse("t.json", json.dumps(VECTORS)) == [(None, vector, None) for vector in VECTORS]
    assert parse("t.json", json.dumps(VECTORS[0], indent=1)) == [(None, VECTORS[0], None)]
    keyed = {word: [0.5, n] for n, word in enumerate(["id", "values", *"abcdefg"])}
    assert parse("t.json", json.dumps(keyed)) == [(word, vector, None) for word, vector in keyed.items()]


@pytest.mark.parametrize(
    ("record", "metadata"),
    [
        ({"pages": [1, 2], "data": {"embedding": [0.5, 2]}}, {"pages": [1, 2]}),
        ({"data": [{"embedding": [0.5, 2], "index": 0}], "id": 1}, {"data": [{"index": 0}]}),
        ({"text": {"dense": [0.5, 2], "tokens": [3, 4]}}, {"text": {"tokens": [3, 4]}}),
        ({"vector": [0.5, 2], "old": {"embedding": [1.5, 2]}}, {"old": {"embedding": [1.5, 2]}}),
        ({"v": [0.5, 2], "boxes": [[1, 2], [3, 4]]}, {"boxes": [[1, 2], [3, 4]]}),
        ({"v": [0.5, 2], "metadata": {"embedding": [1.5, 2]}}, {"embedding": [1.5, 2]}),
    ],
)
@pytest.mark.parametrize("count", [1, 2])
def test_the_vector_is_found_inside_a_record(parse, record, metadata, count):
    assert parse("t.jsonl", lines(*[record] * count)) == [(record.get("id"), [0.5, 2], metadata)] * count


@pytest.mark.parametrize(
    "others",
    [
        {"pages": [1, 2], "embedding": None},
        {"pages": [1, 2], "embedding": "AAAAPwAAAEA="},
        {"pages": [1, 2], "data": {"dense": [0.5, 2]}},
        {"box": [0.5, 0.1], "data": {"embedding": [0.5, 2]}},
        {"data": [{"embedding": [0.5, 2]}, {"embedding": [1.5, 2]}]},
    ],
)
def test_a_stray_list_does_not_become_the_vector(parse, others):
    with pytest.raises(FormatError, match=r"could be in .* --vector-column"):
        parse("t.jsonl", lines({"id": "a", **others}))


def test_whole_numbers_are_the_vector_if_nothing_else_can_be(parse):
    assert parse("t.jsonl", lines({"id": "a", "sift": [1, 2]})) == [("a", [1, 2], None)]
    assert "warning: the vectors are taken from 'sift'" in parse.notes[0]


def test_the_results_of_an_openai_batch(parse):
    def result(key, body):
        return {"id": f"batch_req_{key}", "custom_id": key, "response": {"body": body}}

    content = lines(result("a", {"data": [{"embedding": [0.5, 2]}]}), result("b", {"error": "too long"}))
    expected = [("a", [0.5, 2], {"id": "batch_req_a"}), "line 2: the vector is missing"]
    assert parse("t.jsonl", content) == expected
    assert parse("t.jsonl", content, vector_column="response.body.data.0.embedding") == expected


def test_paths_choose_among_several_vectors(parse):
    content = lines({"doc": {"key": "a"}, "data": [{"e": [0.5, 2]}, {"e": [1.5, 2]}]})
    assert parse("t.jsonl", content, vector_column="data.1.e", id_column="doc.key") == [
        ("a", [1.5, 2], {"data": [{"e": [0.5, 2]}, None]})
    ]
    assert "only 'data.1.e' is taken" in parse.notes[-1]


def test_a_bad_element_is_named_by_its_row(parse):
    assert parse("t.json", json.dumps([RECORDS[0], 5, RECORDS[2]])) == [
        ROWS[0],
        "row 1: expected a JSON object or a vector, found 5",
        ROWS[2],
    ]


def test_an_array_that_is_cut_anywhere_is_refused(parse):
    content = json.dumps(RECORDS, indent=1)
    for length in range(2, len(content)):
        with pytest.raises(FormatError, match=r"cut short|not valid JSON"):
            parse("t.json", content[:length])
    with pytest.raises(FormatError, match=r"line 4: not valid JSON .*embedding"):
        parse("t.json", content.replace("7,", "7"))


def test_an_array_on_one_line_may_be_longer_than_any_line(tmp_path, monkeypatch):
    for module in (text, json_documents):
        monkeypatch.setattr(module, "MAX_LINE_CHARS", 200_000)
    path = tmp_path / "t.json"
    path.write_text(json.dumps([{"vector": [0.5, 2], "text": "x" * 2000}] * 4000))
    tracemalloc.start()
    try:
        assert sum(len(batch.good()) for batch in read(Source(path=str(path), batch_rows=50))) == 4000
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 4
    finally:
        tracemalloc.stop()
