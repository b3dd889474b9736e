"""Vectors that are not plain NumPy arrays: narrow floats, masked arrays and tensors."""

from collections import deque

import numpy as np
import pytest

import streamlsf

ROWS = [[0.5, 1.0], [-2.0, 1.5]]


@pytest.fixture
def index(path):
    with streamlsf.open(path, 2, metric="euclidean") as index:
        yield index


def column_of(rows):
    column = np.empty(len(rows), object)
    for place, row in enumerate(rows):
        column[place] = row
    return column


@pytest.mark.parametrize("name", ["bfloat16", "float8_e4m3fn", "float8_e5m2"])
def test_narrow_floats_are_taken_at_their_exact_values(path, metric, name):
    narrow = np.array(ROWS, getattr(pytest.importorskip("ml_dtypes"), name))
    forms = [narrow, list(narrow), column_of(narrow), [list(row) for row in narrow], [narrow[0], ROWS[1]]]
    with streamlsf.open(path, 2, metric=metric) as index:
        index.insert([1, 2], ROWS)
        expected = [item.vector.tolist() for item in index.items()]
        for form in forms:
            index.upsert([1, 2], form, [{"weight": narrow[0, 0]}, {"weights": narrow[1]}])
            assert [item.vector.tolist() for item in index.items()] == expected
            assert [hits.ids[0] for hits in index.search_many(form)] == [1, 2]
        assert index.search(narrow[1], recall=narrow[0, 0]).ids[0] == 2
        assert [item.metadata for item in index.items()] == [{"weight": 0.5}, {"weights": ROWS[1]}]
        with pytest.raises(streamlsf.InvalidInputError, match=r"row 1.*NaN"):
            index.upsert([1, 2], np.array([[1, 1], [1, np.nan]], narrow.dtype))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [lambda rows: rows, list, tuple, deque, column_of])
def test_a_masked_value_is_refused_however_the_rows_are_held(index, form):
    masked = np.ma.masked_equal([[3.0, 4.0], [1.0, -999.0]], -999.0)
    for call in (lambda rows: index.upsert([1, 2], rows), index.search_many, index.calibrate):
        with pytest.raises(streamlsf.InvalidInputError, match="row 1: a value is masked"):
            call(form(masked))
    assert not len(index)
    index.upsert([1, 2], form(np.ma.masked_equal(ROWS, -999.0)))
    assert [item.vector.tolist() for item in index.items()] == ROWS


def test_a_masked_query_is_refused(index):
    masked = np.ma.masked_equal(np.float32([1, -999]), -999)
    for query in (masked, [masked], list(masked), np.ma.masked):
        with pytest.raises(streamlsf.InvalidInputError, match="row 0: a value is masked"):
            index.search(query)


@pytest.mark.parametrize("kind", [TypeError, ValueError, RuntimeError])
def test_a_tensor_that_cannot_become_an_array_gets_to_say_why(index, kind):
    class Tensor:
        def __array__(self, dtype=None, copy=None):
            raise kind("it is on a GPU")

    calls = [
        (lambda: index.upsert([1], Tensor()), "GPU"),
        (lambda: index.upsert([1, 2], [[1, 2], Tensor()]), "row 1.*GPU"),
        (lambda: index.search(Tensor()), "GPU"),
        (lambda: index.search_many(Tensor()), "GPU"),
    ]
    for call, message in calls:
        with pytest.raises(streamlsf.InvalidInputError, match=message) as refusal:
            call()
        assert isinstance(refusal.value.__cause__, kind)
