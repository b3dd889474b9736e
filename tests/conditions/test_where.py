import operator

import numpy as np
import pytest
from data import clustered, fill, recall, uniform
from hypothesis import given, settings
from hypothesis import strategies as st

import streamlsf

VALUES = [
    *(
        None,
        True,
        False,
        0,
        -0.0,
        1,
        1.0,
        -1,
        2.5,
        -2.5,
        2**53,
        2**53 + 1,
        2.0**53,
        2**63 - 1,
        2.0**63,
        -(2**63),
    ),
    *(float("inf"), -float("inf"), "", "1", "a", "a\0", "ab", "é", "x" * 128, "x" * 129, "x" * 130, b"a"),
]
ROWS = [
    None,
    {},
    {"f": []},
    {"f": float("nan")},
    {"f": [1, "a"], "g": {"h": 1}},
    {"g": [{"h": "a"}, {"h": 0}]},
]
ROWS += [{"f": value, "g": {"h": other}} for value, other in zip(VALUES, reversed(VALUES), strict=True)]
ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def values_at(value, path):
    if isinstance(value, list) and value:
        return [found for element in value for found in values_at(element, path)]
    if not path:
        return [value]
    return values_at(value[path[0]], path[1:]) if isinstance(value, dict) and path[0] in value else []


def kind(value):
    return float if type(value) is int else type(value)


def satisfies(values, name, operand):
    if name == "$exists":
        return bool(values) == operand
    if name in ORDERS:
        return any(kind(value) is kind(operand) and ORDERS[name](value, operand) for value in values)
    wanted = operand if name in ("$in", "$nin") else [operand]
    equal = any(kind(value) is kind(other) and value == other for value in values for other in wanted)
    return equal == (name in ("$eq", "$in"))


def matches(row, where):
    def holds(name, operand):
        if name in ("$and", "$or"):
            return (all if name == "$and" else any)(matches(row, part) for part in operand)
        if name == "$not":
            return not matches(row, operand)
        conditions = operand if isinstance(operand, dict) else {"$eq": operand}
        return all(satisfies(values_at(row, name.split(".")), *condition) for condition in conditions.items())

    return all(holds(*pair) for pair in where.items())


a_value = st.sampled_from(VALUES)
ordered = a_value.filter(lambda value: kind(value) is float or (kind(value) is str and len(value) <= 128))
an_operator = (
    st.tuples(st.sampled_from(["$eq", "$ne"]), a_value)
    | st.tuples(st.sampled_from(list(ORDERS)), ordered)
    | st.tuples(st.sampled_from(["$in", "$nin"]), st.lists(a_value, max_size=4))
    | st.tuples(st.just("$exists"), st.booleans())
)
on_fields = st.dictionaries(
    st.sampled_from(["f", "g", "g.h", "absent"]),
    a_value | st.lists(an_operator, min_size=1, max_size=2).map(dict),
    max_size=2,
)
a_filter = st.recursive(
    on_fields,
    lambda inner: (
        st.fixed_dictionaries({"$not": inner})
        | st.dictionaries(st.sampled_from(["$and", "$or"]), st.lists(inner, max_size=3), min_size=1)
    ),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with streamlsf.open(tmp_path_factory.mktemp("where"), 4) as index:
        fill(index, uniform(2 * len(ROWS), 4), metadata=ROWS * 2, batch=7)
        index.delete(range(len(ROWS), 2 * len(ROWS)))
        yield index


@settings(max_examples=500)
@given(where=a_filter)
def test_filters_match_as_a_plain_evaluation_does(small, where):
    expected = [number for number, row in enumerate(ROWS) if matches(row, where)]
    assert sorted(small.search([1, 0, 0, 0], 99, where=where).ids) == expected
    assert small.count(where) == len(expected)


def test_one_equals_one_point_zero_and_true_is_neither(path):
    with streamlsf.open(path, 4) as index:
        fill(
            index,
            uniform(4, 4),
            metadata=[{"v": v} for v in (np.int8(1), np.float32(1), np.True_, np.str_("1"))],
        )
        assert [index.count({"v": v}) for v in (1, 1.0, np.float64(1), True, np.True_, "1")] == [
            2,
            2,
            2,
            1,
            1,
            1,
        ]
        assert [type(item.metadata["v"]) for item in index.items()] == [int, float, bool, str]
        assert index.count({"v": {"$in": np.array([1, 2])}}) == 2


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"f": {"$regex": "a"}}, r"unknown operator \$regex"),
        ({"$nor": []}, r"unknown operator \$nor"),
        ({"$or": [{"f": 1}, {"f": {"$like": 1}}]}, r"unknown operator \$like"),
        ({"g": {"h": 1}}, "'g.h'"),
        ({"f": [1, 2]}, r"use \$in"),
        ({"f": {"$in": "ab"}}, "takes a list"),
        ({"f": {"$gt": True}}, "a number or a str"),
        ({"f": {"$gt": "x" * 129}}, "128 bytes"),
        ({"f": float("nan")}, "nan"),
        ({"f": {"$exists": 1}}, "True or False"),
        ({"f": {}}, "empty"),
        ({"$and": [1]}, "must be a dict"),
        ("f = 1", "must be a dict"),
    ],
)
def test_bad_filters_are_named(small, where, message):
    for call in (small.count, lambda where: small.delete(where=where)):
        with pytest.raises(streamlsf.InvalidInputError, match=message):
            call(where)


@pytest.mark.parametrize("filters", ["fitted", "gaussian"])
def test_recall_holds_at_any_selectivity_and_for_far_matches(path, filters):
    vectors = np.vstack([clustered(14_000, 32), clustered(6000, 32, layout=1, centres=20)])
    queries, rows = clustered(150, 32, 1), np.arange(20_000)
    with streamlsf.open(path, 32, filters=filters) as index:
        fill(index, vectors, metadata=[{"row": row, "slot": row % 1000} for row in range(20_000)])
        for where, chosen in [
            ({"slot": {"$lt": 500}}, rows % 1000 < 500),
            ({"slot": {"$lt": 20}}, rows % 1000 < 20),
            ({"slot": 3}, rows % 1000 == 3),
            ({"row": {"$gte": 14_000}}, rows >= 14_000),
        ]:
            with index.transaction() as tx:  # which keeps no codes for a repeated filter, and so probes
                probed = tx.search_many(queries, where=where)
            for answers in (probed, [index.search(query, where=where) for query in queries]):
                assert all(chosen[hits.ids].all() for hits in answers)
                assert recall(answers, queries, vectors[chosen], 10) >= 0.94


def test_a_repeated_filter_follows_writes_and_respects_older_snapshots(path):
    vectors, where = uniform(3000, 16), {"tag": "a"}
    with streamlsf.open(path, 16) as index:
        fill(index, vectors[:2000], metadata=[{"tag": "ab"[row % 2]} for row in range(2000)])
        with index.snapshot() as old:
            index.delete([0])
            for row in range(2000, 2010):
                index.upsert([row, 2], vectors[[row, row + 500]], [where, {"tag": "b"}])
                assert index.search(vectors[row], 1, where=where).ids == [row]
                assert not {0, 2} & set(index.search(vectors[2], 2000, where=where).ids)
            assert all(old.search(vectors[0], 1, where=where).ids == [0] for _ in range(4))
            assert len(old.search(vectors[0], 2000, where=where)) == 1000
        assert len(index.search(vectors[0], 2000, where=where)) == 1008
        assert index.delete(where=where) == 1008 and index.verify().ok
