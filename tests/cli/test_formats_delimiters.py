"""Delimiters that also stand inside cells, and the tables that R and NumPy write."""

import io
import itertools

import numpy as np
import pytest
from cli_support import parse_fixture as parse_fixture

from streamlsf.cli.formats.batch import FormatError

A, B = [0.5, 0.25, 1], [0.75, -1, 0.5]
ROWS = [("a", A, None), ("b", B, None)]
PAIRS = [(outer, inner) for outer, inner in itertools.product(",;|\t", ",;|\t ") if outer != inner]


def table(delimiter, *rows):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def joined(inner, vector):
    return inner.join(map(str, vector))


@pytest.mark.parametrize("name", ["t.csv", "t.txt"])
@pytest.mark.parametrize("title", ["", "Export, March\n"])
@pytest.mark.parametrize(("outer", "inner"), PAIRS)
def test_a_vector_may_be_joined_by_another_delimiter(parse, name, title, outer, inner):
    content = title + table(outer, ["id", "vector"], ["a", joined(inner, A)], ["b", joined(inner, B)])
    assert parse(name, content) == ROWS


@pytest.mark.parametrize("first", ["id", "name"])
@pytest.mark.parametrize("tags", [["x", "y"], [3, 4, 5], [0.5, 1.5, 2]])
@pytest.mark.parametrize(("outer", "inner"), [(",", "|"), (",", ";"), (";", "|"), ("|", ";")])
def test_metadata_may_hold_another_delimiter(parse, first, tags, outer, inner):
    cell = joined(inner, tags)
    content = table(outer, [first, "v0", "v1", "v2", "tags"], ["a", *A, cell], ["b", *B, cell])
    named = [(key, vector, {"tags": cell}) for key, vector, _ in ROWS]
    unnamed = [(None, vector, {"name": key, "tags": cell}) for key, vector, _ in ROWS]
    assert parse("t.csv", content) == (named if first == "id" else unnamed)


def test_joined_numbers_are_the_vector_under_any_name(parse):
    assert parse("t.csv", "key,place\na,0.5|0.25|1\n") == [(None, A, {"key": "a"})]


@pytest.mark.parametrize("inner", "|;")
def test_without_a_header_the_delimiter_is_asked_for(parse, inner):
    content = table(",", ["a", joined(inner, A)], ["b", joined(inner, B)])
    with pytest.raises(FormatError, match=r"'a,0\.5' could be one cell or several; pass --delimiter ','"):
        parse("t.csv", content)
    assert parse("t.csv", content, delimiter=",") == ROWS
    assert parse("t.csv", content, delimiter=inner)[0] == ("a,0.5", A[1:], None)
    assert parse("t.csv", table(inner, ["doc,3", *A])) == [("doc,3", A, None)]


@pytest.mark.parametrize("name", ["t.csv", "t.txt"])
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("delimiter", " ,;\t")
def test_what_r_writes(parse, name, quote, delimiter):
    def quoted(*words):
        return [f"{quote}{word}{quote}" for word in words]

    content = table(delimiter, quoted("V1", "V2", "V3"), [*quoted("a"), *A], [*quoted("b"), *B])
    assert parse(name, content) == ROWS


def test_r_numbers_its_rows_beside_other_columns(parse):
    content = '"id" "t" "V1" "V2" "V3"\n"1" "a" "x y" 0.5 0.25 1\n"2" "b" "z" 0.75 -1 0.5\n'
    assert parse("t.txt", content) == [("a", A, {"t": "x y"}), ("b", B, {"t": "z"})]


def saved(matrix, **settings):
    np.savetxt(file := io.StringIO(), matrix, **settings)
    return file.getvalue()


@pytest.mark.parametrize("header", ["x y z", "a b c", "My vectors", "Made today\nby hand\nx y z", "2 3"])
@pytest.mark.parametrize("delimiter", " ,\t")
def test_the_comments_of_savetxt_are_no_rows(parse, header, delimiter):
    content = saved([A, B], header=header, footer="the end", delimiter=delimiter)
    assert parse("t.txt", content) == [(None, A, None), (None, B, None)]


@pytest.mark.parametrize("fmt", ["%.18e", "%.6e", "%f", "%g"])
@pytest.mark.parametrize("delimiter", " ,\t")
def test_ids_that_savetxt_wrote_as_floats_are_integers(parse, fmt, delimiter):
    header = delimiter.join(["id", "v0", "v1", "v2"])
    content = saved([[0, *A], [11, *B]], header=header, delimiter=delimiter, fmt=fmt)
    assert parse("t.txt", content) == [(0, A, None), (11, B, None)]


@pytest.mark.parametrize("delimiter", " ,")
def test_ids_without_a_header_are_pointed_out(parse, delimiter):
    content = saved([[10, *A], [11, *B]], delimiter=delimiter)
    assert parse("t.txt", content)[0] == (None, [10, *A], None)
    assert any("--id-column 1" in note for note in parse.notes)
    assert parse("t.txt", content, id_column="1") == [(10, A, None), (11, B, None)]


@pytest.mark.parametrize("cell", ["1.23457e+06", "1.000000000000000000e+17", "1.5e+00", "1e5"])
def test_an_id_that_may_have_lost_digits_stays_text(parse, cell):
    assert parse("t.csv", f"id,v0,v1\n{cell},1,2\n") == [(cell, [1, 2], None)]
