"""No condition deletes everything just because parts of it are empty."""

import json

import numpy as np
import pytest

import streamlsf
from streamlsf.cli import main

VACUOUS = [
    {},
    {"$and": []},
    {"$and": [{}]},
    {"$or": [{}]},
    {"$or": [{"k": 1}, {"$and": [{}, {"$and": []}]}]},
    {"$not": {"$or": []}},
    {"$not": {"$not": {}}},
    {"k": {"$nin": []}},
    {"k": {"$not": {"$in": []}}},
    {"$not": {"k": {"$in": []}, "other": 1}},
    {"$and": [], "k": {"$nin": []}},
]


@pytest.fixture
def index(path):
    with streamlsf.open(path, 2) as index:
        index.insert([1, 2], [[1, 0], [0, 1]], [{"k": 1}, {"k": 2}])
        yield index


@pytest.mark.parametrize("where", [*VACUOUS, {"$and": ()}, {"k": {"$nin": np.array([])}}], ids=str)
def test_it_selects_everything_for_a_read_and_is_refused_for_a_delete(index, where):
    with pytest.raises(streamlsf.InvalidInputError, match="delete everything"):
        index.delete(where=where)
    with index.transaction() as tx, pytest.raises(streamlsf.InvalidInputError, match="delete everything"):
        tx.delete(where=where)
    assert index.count(where) == 2


@pytest.mark.parametrize(
    ("where", "left"),
    [
        ({"$or": []}, [1, 2]),
        ({"$not": {}}, [1, 2]),
        ({"k": {"$in": []}}, [1, 2]),
        ({"k": 1, "$and": []}, [2]),
        ({"k": {"$gt": 1, "$nin": []}}, [1]),
        ({"$or": [{"k": 1}, {"k": {"$in": []}}]}, [2]),
        ({"k": {"$nin": [3]}}, []),
    ],
    ids=str,
)
def test_other_conditions_delete_what_they_select(index, where, left):
    assert index.delete(where=where) == 2 - len(left)
    assert list(index.ids()) == left


def test_the_command_line_refuses_it(index, capsys):
    for where in VACUOUS:
        assert main(["delete", str(index.path), "--where", json.dumps(where)])
        assert "an empty --where would delete everything" in capsys.readouterr().err
    assert len(index) == 2
