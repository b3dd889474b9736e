"""Text files as people save them: each gives the right rows, or a message that names the cause."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from cli_support import parse_fixture as parse_fixture

from streamlsf.cli.formats import text
from streamlsf.cli.formats.batch import FormatError

ROWS = [
    ("007", [0.125, -1.5, 3.0], {"title": "Café, crème", "price": 1234.5, "sold": True}),
    ("NA", [0.5, 0.25, 1e-05], {"title": "1984", "price": 7, "sold": False}),
    ("12", [1.0, 2.5, -0.75], {"title": "NA", "sold": True}),
]
VECTORS = [vector for _, vector, _ in ROWS]
CELL = """id,title,price,sold,vector
007,"Café, crème",1234.5,true,"[0.125, -1.5, 3.0]"
NA,1984,7,false,"[0.5, 0.25, 1e-05]"
12,NA,,true,"[1.0, 2.5, -0.75]"
"""
SPREAD = """id;title;price;sold;v0;v1;v2
007;Café, crème;1.234,5;TRUE;0,125;-1,5;3
NA;1984;7;FALSE;0,5;0,25;1,0E-05
12;NA;#N/A;TRUE;1;2,5;-0,75
"""
RECORDS = [{"id": i, "vector": v, **m} for i, v, m in ROWS]
JSONL = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
GLOVE = '" 0.125 -1.5 3.0\ncafé au lait 0.5 0.25 1e-05\n12 1.0 2.5 -0.75\n'
GLOVE_ROWS = [(token, v, None) for token, v in zip(['"', "café au lait", "12"], VECTORS, strict=True)]
SAMPLES = {
    "cell.csv": (CELL, ROWS),
    "spread.csv": (SPREAD, ROWS),
    "rows.jsonl": (JSONL, ROWS),
    "array.json": (json.dumps(RECORDS, ensure_ascii=False), ROWS),
    "indented.json": (json.dumps(RECORDS, ensure_ascii=False, indent=1), ROWS),
    "glove.txt": (GLOVE, GLOVE_ROWS),
    "word2vec.vec": ("3 3\n" + GLOVE.replace("\n", " \n"), GLOVE_ROWS),
}
SAVINGS = {
    "clean": str.encode,
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda s: s.encode("utf-16-be"),
    "utf-32": lambda s: s.encode("utf-32"),
    "crlf": lambda s: s.replace("\n", "\r\n").encode(),
    "doubled cr": lambda s: s.replace("\n", "\r\r\n").encode(),
    "cr": lambda s: s.replace("\n", "\r").encode(),
    "no last line end": lambda s: s.rstrip("\n").encode(),
    "blank lines": lambda s: ("\n" + s.replace("\n", "\n \n\n")).encode(),
    "gzip": lambda s: gzip.compress(s.encode("utf-16")),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", SAMPLES)
def test_encodings_and_line_ends_change_nothing(parse, name, saving):
    content, rows = SAMPLES[name]
    assert parse(name, SAVINGS[saving](content)) == rows


@pytest.mark.parametrize("name", SAMPLES)
def test_characters_and_line_ends_may_straddle_chunks(parse, name, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK_BYTES", 3)
    content, rows = SAMPLES[name]
    assert parse(name, SAVINGS["utf-16"](content)) == rows


@pytest.mark.parametrize("name", SAMPLES)
def test_the_kind_of_text_is_known_without_a_suffix(parse, name):
    content, rows = SAMPLES[name]
    assert parse("data", content) == rows


@pytest.mark.parametrize("name", SAMPLES)
def test_reading_goes_on_from_the_end_of_any_batch(parse, name):
    content, rows = SAMPLES[name]
    parse(name, content, batch_rows=1)
    for done, end in enumerate(list(parse.ends), 1):
        assert parse(name, content, start=end) == rows[done:]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_code_page_is_asked_for_and_never_guessed(parse, name):
    content, rows = SAMPLES[name]
    with pytest.raises(FormatError, match=r"line \d+: byte 0xE9 .* --encoding .*af[é]"):
        parse(name, content.encode("cp1252"))
    assert parse(name, content.encode("cp1252"), encoding="cp1252") == rows


def test_a_stray_byte_spoils_one_row_of_a_declared_encoding(parse):
    assert parse("w.txt", b"caf\xc3 1.0 2.0\nb 3.0 4.0\n", encoding="utf-8") == [
        "line 1: byte 0xC3 is not valid in the encoding utf-8",
        ("b", [3, 4], None),
    ]


@pytest.mark.parametrize("table", [CELL, SPREAD])
@pytest.mark.parametrize(
    "change",
    [
        lambda s, d: "Embeddings, March\n\n" + s,
        lambda s, d: f"Export{d * 6}\nRows{d}3\nCreated{d}2024-01-02\n" + s,
        lambda s, d: f"sep={d}\n" + s,
        lambda s, d: f"item{d}item{d}sale{d}sale{d}model{d}model{d}model\n" + s,
        lambda s, d: s[: s.index("\n")].upper().replace(d, f" {d} ") + s[s.index("\n") :],
        lambda s, d: s.replace("\n", d + "\n"),
        lambda s, d: s + d * 4 + "\n",
        lambda s, d: s.replace("\nNA", "\n\ufeff" + s[: s.index("\n")] + "\nNA"),
        lambda s, d: "".join(
            f"{n or ''}{d}{row}\n" for n, row in zip(["", "0", "5", "9"], s.splitlines(), strict=True)
        ),
        lambda s, d: "# " + s,
    ],
)
def test_what_surrounds_a_table_changes_nothing(parse, table, change):
    assert parse("t.csv", change(table, table[2])) == ROWS


@pytest.mark.parametrize(
    "cell",
    [
        "[0.5,-2.0]",
        "[ 0.5\n -2. ]",
        "{0.5,-2}",
        "(0.5, -2.0)",
        "0.5 -2.0",
        "[[0.5, -2.0]]",
        "[0,5; -2]",
        "array([ 0.5, -2. ], dtype=float32)",
        "tensor([0.5000, -2.0000], device='cuda:0')",
        "[np.float32(0.5), np.float32(-2.0)]",
    ],
)
def test_spellings_of_a_vector_in_one_cell(parse, cell):
    assert parse("t.csv", f'id,embedding\n1,"{cell}"\n2,"{cell}"\n') == [
        (1, [0.5, -2], None),
        (2, [0.5, -2], None),
    ]


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("id;vector\na;[0,5, 2,25]\n", [("a", [0.5, 2.25], None)]),
        ("id;vector\na;[0,5,2,25]\n", [("a", [0, 5, 2, 25], None)]),
        ("0,5;2,25\n1,5;3\n", [(None, [0.5, 2.25], None), (None, [1.5, 3], None)]),
        ("a,0.5,2\nb,1,3\n", [("a", [0.5, 2], None), ("b", [1, 3], None)]),
        ("007,0.5,2\n12,1,3\n", [("007", [0.5, 2], None), ("12", [1, 3], None)]),
        ('a,"[0.5, 2]"\n', [("a", [0.5, 2], None)]),
        ("id,vector,t\na,[0.5, 2],[b]\n", [("a", [0.5, 2], {"t": "[b]"})]),
        ("Rows,2,Dim,2\nid,v0,v1\na,0.5,2\nb,1,3\n", [("a", [0.5, 2], None), ("b", [1, 3], None)]),
        ("id,v0,v1,\na,0.5,2,x\n", [("a", [0.5, 2], {"column_4": "x"})]),
        ("y,id,x\n2,a,1\n", [("a", [1, 2], None)]),
        ("id,e1,e0\n1.0,2,1\n2.0,4,3\n", [(1, [1, 2], None), (2, [3, 4], None)]),
        ("id,e0,e1\n9223372036854775808,1,2\n", [("9223372036854775808", [1, 2], None)]),
        ('id,e0,e1\n"a\nb",1,2\nc,3,4\n', [("a\nb", [1, 2], None), ("c", [3, 4], None)]),
        (
            'id\te0\te1\n"\t1\t2\nb\t3\t4\n"\t5\t6\n',
            [('"', [1, 2], None), ("b", [3, 4], None), ('"', [5, 6], None)],
        ),
        (
            "zip,e0,e1\n10001,1,2\n02134,3,4\n",
            [(None, [1, 2], {"zip": "10001"}), (None, [3, 4], {"zip": "02134"})],
        ),
        ('metadata,e0,e1\n"{""a"": [1]}",1,2\n', [(None, [1, 2], {"a": [1]})]),
        ("id,400,410,420\na,0.5,0.1,2\n", [("a", [0.5, 0.1, 2], None)]),
        ("Spectra\n,400,410,420\na,0.5,0.1,2\n", [("a", [0.5, 0.1, 2], None)]),
        ("id,v0,v1\nid,1,2\nvector,3,4\n", [("id", [1, 2], None), ("vector", [3, 4], None)]),
        ("id,400.0,410.0,425.0\na,0.5,0.1,2\n", [("a", [0.5, 0.1, 2], None)]),
        ("Fruit\na,0.5,2\n", [("a", [0.5, 2], None)]),
        ("Fruit,,\n0.5,2,3\n", [(None, [0.5, 2, 3], None)]),
        ("Version,e0,e1\n3.1,1,2\n3.10,1,2\n", [(None, [1, 2], {"version": v}) for v in ("3.1", "3.10")]),
        ("py_ver,e0,e1\n3.9,1,2\n3.10,1,2\n", [(None, [1, 2], {"py_ver": v}) for v in ("3.9", "3.10")]),
        ("cover,e0,e1\n3.25,1,2\n3.10,1,2\n", [(None, [1, 2], {"cover": v}) for v in (3.25, 3.1)]),
        ("id\tpath\tvector\na\tC:\\new\\dir\t[1,2]\n", [("a", [1, 2], {"path": "C:\\new\\dir"})]),
        ('tags,e0,e1\n"1,5",1,2\n', [(None, [1, 2], {"tags": "1,5"})]),
        ("tags,e0,e1\na;b|c,0.5,2\n", [(None, [0.5, 2], {"tags": "a;b|c"})]),
    ],
)
def test_table_layouts(parse, content, rows):
    assert parse("t.csv", content) == rows


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
def test_what_pandas_writes(parse, index, style):
    matrix = np.random.default_rng(0).normal(size=(5, 12))
    frame = pd.DataFrame(matrix)
    assert parse("t.csv", frame.to_csv(index=index, **style)) == [
        (None, row, None) for row in matrix.tolist()
    ]
    frame.index = ids = ["007", "NA", "null", "1e5", "a b"]
    expected = [(i, row, None) for i, row in zip(ids, matrix.tolist(), strict=True)]
    assert parse("t.csv", frame.to_csv(**style)) == expected
    frame = pd.DataFrame({"ID": ids, "Vector": matrix.tolist()})
    assert parse("t.csv", frame.to_csv(index=index, **style)) == expected


@pytest.mark.parametrize(
    ("name", "content", "flag", "options", "first"),
    [
        (
            "t.csv",
            'a,b\n"[1, 2]","[3, 4]"\n',
            "--vector-column",
            {"vector_column": "B"},
            (None, [3, 4], {"a": "[1, 2]"}),
        ),
        (
            "t.csv",
            "id,a,b,cost\nx,1,2,3\n",
            "--vector-column",
            {"vector_column": "a:b"},
            ("x", [1, 2], {"cost": 3}),
        ),
        (
            "t.csv",
            "a1,a0,b0,b1\n1,2,3,4\n",
            "--vector-column",
            {"vector_column": "a*"},
            (None, [2, 1], {"b0": 3, "b1": 4}),
        ),
        ("t.csv", "v0,v2\n1,2\n", "--vector-column", {"vector_column": "v0,v2"}, (None, [1, 2], None)),
        ("t.csv", "4,0.5,2\n9,1.5,3\n", "--id-column 1", {"id_column": "1"}, (4, [0.5, 2], None)),
        ("t.csv", "4,0.5,2\n9,1.5,3\n", "--no-ids", {"no_ids": True}, (None, [4, 0.5, 2], None)),
        ("t.csv", ",v0,v1\n4,1,2\n9,3,4\n", "--id-column", {"id_column": "1"}, (4, [1, 2], None)),
        ("t.csv", "0,1,2\n5,3,1\n", "--header", {"header": True}, (None, [5, 3, 1], None)),
        ("t.csv", "a,0,1\nb,5,3\n", "--no-header", {"header": False}, ("a", [0, 1], None)),
        ("t.csv", "v0;v1\n1,234;2\n", "--decimal", {"decimal": ","}, (None, [1.234, 2], None)),
        (
            "t.csv",
            "A,a,v0,v1\nx,y,1,2\n",
            "--keep-case",
            {"keep_case": True},
            (None, [1, 2], {"A": "x", "a": "y"}),
        ),
        (
            "t.csv",
            "name,400,410,420\na,0.5,0.1,0.2\n",
            "--header",
            {"header": True},
            (None, [0.5, 0.1, 0.2], {"name": "a"}),
        ),
        ("t.csv", "2019,2020,2021\n7,3,5\n", "--header", {"header": True}, (None, [7, 3, 5], None)),
        ("t.csv", "id,7,3,9\na,1,5,2\n", "--no-header", {"header": False}, ("id", [7, 3, 9], None)),
        (
            "t.csv",
            "id,400,415,420\na,0.5,0.1,2\n",
            "--vector-column",
            {"vector_column": "400:420"},
            ("a", [0.5, 0.1, 2], None),
        ),
        (
            "t.csv",
            "id,400.5,410.5,420.5\na,0.5,0.1,2\n",
            "--header",
            {"header": True},
            ("a", [0.5, 0.1, 2], None),
        ),
        (
            "t.csv",
            "n,v0,v1\n3.10,1,2\n3.1,1,2\n",
            "--text-column",
            {"text_columns": ["n"]},
            (None, [1, 2], {"n": "3.10"}),
        ),
        (
            "t.csv",
            "n,v0,v1\n3.10,1,2\n3.1,1,2\n",
            "--number-column",
            {"number_columns": ["n"]},
            (None, [1, 2], {"n": 3.1}),
        ),
        (
            "t.csv",
            '4,a,"[1, 2]"\n9,b,"[3, 4]"\n',
            "--id-column 1",
            {"id_column": "1"},
            (4, [1, 2], {"column_2": "a"}),
        ),
        ("t.tsv", "1\ta\\nb\t[1,2]\n", "--escapes", {"escapes": True}, (1, [1, 2], {"column_2": "a\nb"})),
        ("t.tsv", "a\\nb\t[1,2]\n", "--no-escapes", {"escapes": False}, ("a\\nb", [1, 2], None)),
        (
            "t.tsv",
            "1\t\\N\t[1,2]\n2\ta\t[1,2]\nx\ta\t[1,2]\n",
            "--no-ids",
            {"id_column": "1"},
            ("1", [1, 2], None),
        ),
        ("t.txt", "4 0.5 2.0\n9 1.5 3.0\n", "--id-column 1", {"id_column": "1"}, ("4", [0.5, 2], None)),
        (
            "t.jsonl",
            '{"a": [1, 2], "b": [3, 4]}\n',
            "--vector-column",
            {"vector_column": "a"},
            (None, [1, 2], {"b": [3, 4]}),
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(parse, name, content, flag, options, first):
    with pytest.raises(FormatError, match=flag):
        parse(name, content)
    assert parse(name, content, **options)[0] == first


def test_text_among_numbers_is_kept_and_pointed_out(parse):
    content = "id,cost,v0,v1\n1,5,1,2\n2,ask,1,2\n3,1.50,1,2\n"
    assert [metadata["cost"] for _, _, metadata in parse("t.csv", content)] == [5, "ask", 1.5]
    assert "line 3 has 'ask' in column 'cost'" in parse.notes[-1]
    rows = parse("t.csv", content, text_columns=["cost"], id_type="str")
    assert [(i, metadata["cost"]) for i, _, metadata in rows] == [("1", "5"), ("2", "ask"), ("3", "1.50")]


def test_one_text_id_far_down_makes_all_ids_text(parse):
    rows = parse("t.csv", "id,v0,v1\n" + "".join(f"{n},1,2\n" for n in range(3000)) + "007,1,2\n")
    assert [i for i, _, _ in rows] == [*map(str, range(3000)), "007"]


@pytest.mark.parametrize(
    ("name", "head", "good", "bad", "cause"),
    [
        ("t.csv", "id,v0,v1\n", "a,1,2", "b,1", "2 cells, not 3"),
        ("t.csv", "id,v0,v1\n", "a,1,2", "b,1,2,3", "4 cells, not 3"),
        ("t.csv", "id,v0,v1\n", "a,1,2", "b,1,n/a", "component 2 of the vector is 'n/a'"),
        ("t.csv", "id,v0,v1\n", "a,1,2", "b,1_0,2", "'1_0', not a number"),
        ("t.csv", "id,v0,v1\n", "a,1,2", "b,0,0", "is zero"),
        ("t.csv", "id,v0,v1\n", "a,1,2", "b,nan,1", "NaN"),
        ("t.csv", "id,v0,v1\n", "a,1,2", ",1,2", "id is missing"),
        ("t.csv", "id,v0,v1\n", "a,1,2", '"b,1,2', "quotes do not pair up"),
        ("t.csv", "id,vector\n", 'a,"[1, 2]"', 'b,"[1, ', "quotes do not pair up"),
        ("t.csv", "id,vector\n", 'a,"[1, 2]"', "b,[1 ... 2]", "shortened"),
        ("t.csv", "id,vector\n", 'a,"[1, 2]"', 'b,"[1, 2, 3]"', "3 dimensions, not 2"),
        ("t.jsonl", "\n", '{"id": "a", "vector": [1, 2]}', '{"id": "b", "vec', "not valid JSON"),
        ("t.jsonl", "\n", '{"id": "a", "vector": [1, 2]}', '{"vector": [1, 2]}', "id is missing"),
        ("t.jsonl", "\n", '{"id": "a", "vector": [1, 2]}', '{"id": "b"}', "vector is missing"),
        ("t.jsonl", "\n", '{"id": "a", "vector": [1, 2]}', '{"id": true, "vector": [1, 2]}', "neither"),
        ("t.jsonl", "\n", '{"id": "a", "vector": [1, 2]}', '{"id": "b", "vector": [1, true]}', "'true'"),
        ("t.jsonl", "\n", '{"id": "a", "vector": [1, 2]}', '{"id": "b", "vector": [1]}', "1 dimensions"),
        ("t.vec", "3 2\n", "a 1.0 2.0", "b 1.0", "expected a token and 2 numbers"),
        ("t.vec", "3 2\n", "a 1.0 2.0", "b 0.5 1.0 2.0", "more than 2"),
        ("t.txt", "\n", "a 1.0 2.0", "b 1.0 x", "'x', not a number"),
    ],
)
def test_a_bad_row_is_named_by_line_and_spoils_no_other(parse, name, head, good, bad, cause):
    for place in range(3):
        lines = [good, good]
        lines.insert(place, bad)
        rows = parse(name, head + "\n".join(lines) + "\n")
        complaint = rows.pop(place)
        assert complaint.startswith(f"line {place + 2}: ") and cause in complaint
        assert rows == [("a", [1, 2], None)] * 2


@pytest.mark.parametrize("first", ["apple,,,", "apple,", "apple,NA,NA,NA", "apple,n/a,,null"])
@pytest.mark.parametrize("header", ["", "name,x,y,z\n"])
def test_a_first_row_without_its_vector_is_neither_title_nor_header(parse, header, first):
    complaint, row = parse("t.csv", f"{header}{first}\npear,0.1,0.2,0.3\n")
    assert complaint.startswith(f"line {1 + bool(header)}: ") and row[1] == [0.1, 0.2, 0.3]


def test_dicts_and_lists_that_pandas_wrote_come_back(parse):
    frame = pd.DataFrame(
        {
            "metadata": [{"source": "it's.pdf", "page": np.int64(3), "ok": np.True_, "far": -np.inf}, {}],
            "tags": [["a", "b"], []],
            "extra": [{"k": None}, None],
            "json": ['{"a": 1}', "[]"],
            "array": [np.array(["a", "b"])] * 2,
            "embedding": [[1.5, 2], [3, 4]],
        }
    )
    first = {
        "source": "it's.pdf",
        "page": 3,
        "ok": True,
        "far": -np.inf,
        "tags": ["a", "b"],
        "extra": {"k": None},
    }
    assert [metadata for _, _, metadata in parse("t.csv", frame.to_csv())] == [
        first | {"json": '{"a": 1}', "array": "['a' 'b']"},
        {"tags": [], "json": "[]", "array": "['a' 'b']"},
    ]
    assert parse("t.csv", frame.to_csv(), text_columns=["tags"])[0][2]["tags"] == "['a', 'b']"


def test_a_dict_with_a_call_in_it_is_a_bad_row_and_is_never_run(parse, tmp_path):
    cell = f"{{'a': open('{tmp_path}/ran', 'w')}}"
    content = f'metadata,e0,e1\n"{cell}",1,2\n'
    assert "--text-column metadata" in parse("t.csv", content)[0]
    assert parse("t.csv", content, text_columns=["metadata"]) == [(None, [1, 2], {"metadata": cell})]
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("header", ["", "id\tcolumn_2\tcolumn_3\tembedding\n"])
def test_what_postgres_copy_writes(parse, header):
    lines = [r'1|one\ntwo\t"|t|[1,2]', r"2|\N|f|[3,4]", r'3|"C:\\N|\N|[5,6]', r"4|x|t|\N", r"\."]
    *rows, complaint = parse("t.tsv", header + "\n".join(lines).replace("|", "\t"))
    assert rows == [
        (1, [1, 2], {"column_2": 'one\ntwo\t"', "column_3": True}),
        (2, [3, 4], {"column_3": False}),
        (3, [5, 6], {"column_2": '"C:\\N'}),
    ]
    assert "the vector is empty" in complaint


@pytest.mark.parametrize(
    ("name", "template", "separator"),
    [
        ("t.csv", "{}", ","),
        ("t.csv", 'id,vector\na,"[{}]"', ", "),
        ("t.csv", "Title\n{}", ";"),
        ("t.txt", "a {}", " "),
        ("t.jsonl", "[{}]", ","),
    ],
)
@pytest.mark.parametrize("dim", [16_385, 200_000])
def test_a_vector_beyond_the_limit_names_it(parse, name, template, separator, dim):
    try:
        (complaint,) = parse(name, template.format(separator.join(["0.5"] * dim)))
    except FormatError as error:
        complaint = str(error)
    assert f"{dim:,}" in complaint and "limit" in complaint and "16,384" in complaint


def test_a_vector_at_the_limit_is_read_from_one_cell(parse):
    vector = [-0.125, 1e-05] * 8192
    assert parse("t.csv", f'id,e\na,"{vector}"\n') == [("a", vector, None)]


def test_rows_of_units_and_totals_are_not_items(parse):
    assert parse("t.csv", "id,v0,v1\nno.,cm,cm\n1,1,2\n2,3,4\nTotal,4,6\n") == [
        "line 2: component 1 of the vector is 'cm', not a number",
        (1, [1, 2], None),
        (2, [3, 4], None),
        "line 5: the last row looks like a row of totals",
    ]
    assert parse("t.csv", "Total,5,2\nTotal,5,2\n") == [
        ("Total", [5, 2], None),
        "line 2: the last row looks like a row of totals",
    ]


def test_glove_tokens_are_taken_as_they_stand(parse):
    tokens = [
        ",",
        '"',
        "''",
        '"a',
        ". . .",
        ".\xa0.",
        "\x85",
        "at a@b.c",
        "route 66",
        "1999",
        "nan",
        "0.5",
        "#",
        " ",
    ]
    for first in range(len(tokens)):
        turned = tokens[first:] + tokens[:first]
        content = "".join(f"{token} 0.5 -1.5\n" for token in turned)
        assert parse("glove.6B.2d.txt", content) == [(token, [0.5, -1.5], None) for token in turned]


def test_a_bare_matrix_of_text_has_no_tokens(parse):
    assert parse("m.txt", "  5.0e-01  2.0e+00\n -1.0e+00  3.0e+00\n") == [
        (None, [0.5, 2], None),
        (None, [-1, 3], None),
    ]


def test_a_word2vec_file_that_is_shorter_than_promised_is_pointed_out(parse):
    assert parse("w.vec", "5 2\n4 1.0 2.0\n", id_type="int") == [(4, [1, 2], None)]
    assert "promises 5 rows, but the file holds 1" in parse.notes[-1]


def test_json_rows_keep_their_types(parse):
    content = (
        '{"id": 7, "Embedding": [1, 2], "Tags": [5, 6], "none": null}\n'
        '{"ID": "7", "embedding": "[3, 4]", "metadata": {"a": {"$bytes": "AP8="}}, "b": 1}\n'
    )
    assert parse("t.jsonl", content) == [
        (7, [1, 2], {"Tags": [5, 6], "none": None}),
        ("7", [3, 4], {"a": b"\x00\xff", "b": 1}),
    ]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("t.csv", "id,name\n1,a\n", "found no vectors"),
        ("t.csv", "a,0.1,0.2,b\n", "neither a header nor a plain vector"),
        ("t.csv", "id,vector\na,0.1,0.2\n", "names 2 columns, but the rows have 3"),
        ("t.csv", "x,y,z,score1,score2\n1,2,3,4,5\n", "--vector-column"),
        ("t.jsonl.gz", gzip.compress(JSONL.encode())[:-12], "cut short"),
        ("t.txt", bytes(range(4)) * 50 + bytes(200), "binary data"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(parse, name, content, cause):
    with pytest.raises(FormatError, match=cause):
        parse(name, content)


def test_an_endless_line_is_refused(parse, monkeypatch):
    monkeypatch.setattr(text, "MAX_LINE_CHARS", 100_000)
    with pytest.raises(FormatError, match="line 2: the line is longer"):
        parse("t.jsonl", "[1, 2]\n" + "1" * 300_000)
