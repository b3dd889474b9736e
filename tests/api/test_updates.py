"""Dotted keys in `update_metadata`, and listings that a transaction writes under."""

import numpy as np
import pytest

import streamlsf


@pytest.fixture
def index(path):
    with streamlsf.open(path, 2, durability="relaxed") as index:
        yield index


@pytest.mark.parametrize(
    ("before", "key", "after"),
    [
        ({"a": {"b": "old", "c": 1}}, "a.b", {"a": {"b": "new", "c": 1}}),
        ({"a": {"b": {"c": "old"}}}, "a.b.c", {"a": {"b": {"c": "new"}}}),
        ({"a": {"c": 1}}, "a.b", {"a": {"c": 1, "b": "new"}}),
        ({"a.b": {"c": "old"}}, "a.b.c", {"a.b": {"c": "new"}}),
        ({"a": {"b.c": "old"}}, "a.b.c", {"a": {"b.c": "new"}}),
        ({"a.b": "old"}, "a.b", {"a.b": "new"}),
        ({"a.b": "old", "a": {"c": 1}}, "a.b", {"a.b": "new", "a": {"c": 1}}),
        ({"a.b": "old", "a": {"b": "old"}}, "a.b", {"a.b": "new", "a": {"b": "new"}}),
        ({"a": 1}, "a.b", {"a": 1, "a.b": "new"}),
        ({"a": [{"c": 1}]}, "a.b", {"a": [{"c": 1}], "a.b": "new"}),
        (None, "a.b", {"a.b": "new"}),
    ],
)
def test_a_dotted_key_sets_the_field_that_a_condition_means_by_it(index, before, key, after):
    index.insert([1, 2], [[1, 0], [0, 1]], [before, before])
    assert index.update_metadata([1, 2], {key: "new"}) == 2
    assert [item.metadata for item in index.items()] == [after, after]
    assert (index.count({key: "old"}), index.count({key: "new"})) == (0, 2)


def test_a_dotted_key_that_leads_into_a_list_is_refused_and_nothing_changes(index):
    rows = [{"a": {"b": 1}}, {"a": [{"b": 1}, {"b": 2}]}]
    index.insert([1, 2], [[1, 0], [0, 1]], rows)
    with index.transaction() as tx:
        with pytest.raises(streamlsf.InvalidInputError, match=r"row 1.*'a\.b' within a list"):
            tx.update_metadata([1, 2], {"a.b": 3})
        assert [item.metadata for item in tx.items()] == rows


def test_replacing_takes_dotted_keys_as_they_are(index):
    index.insert([1], [[1, 0]], [{"a": {"b": 1}}])
    index.update_metadata([1], {"a.b": 2}, replace=True)
    assert index.get([1])[0].metadata == {"a.b": 2}


@pytest.mark.parametrize("where", [None, {"a": 1}])
@pytest.mark.parametrize("write", ["update", "upsert", "delete"])
def test_a_listing_in_a_transaction_keeps_to_the_state_of_its_first_step(index, where, write):
    count, later = 5000, range(300, 5100)
    vectors = np.random.default_rng(0).standard_normal((5100, 2))
    index.insert(range(count), vectors[:count], [{"a": 1}] * count)
    with index.transaction() as tx:
        tx.delete([7])
        ids, items = tx.ids(where), tx.items(where)
        first_id, first_item = next(ids), next(items)
        if write == "update":
            tx.update_metadata(later, {"a": 2})
        elif write == "upsert":
            tx.upsert(later, vectors[later])
        else:
            tx.delete(later)
        expected = [id for id in range(count) if id != 7]
        assert [first_id, *ids] == expected
        assert [(item.id, item.metadata) for item in (first_item, *items)] == [
            (id, {"a": 1}) for id in expected
        ]
