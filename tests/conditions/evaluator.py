"""What a condition means, in plain Python, and strategies that draw conditions."""

import operator
from datetime import UTC, date, datetime, timedelta, timezone

from hypothesis import strategies as st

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
    *(2**64 - 1, 2.0**64, -(2**53) - 1, b"a" * 200, b"a" * 201, "x" * 129 + "y"),
    *(date(1969, 7, 20), date(2024, 5, 1), datetime(2024, 5, 1), datetime(2024, 5, 1, 0, 0, 0, 1)),
    datetime(2024, 5, 1, 2, tzinfo=timezone(timedelta(hours=2))),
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


def comparable(value):
    if type(value) is date:
        value = datetime(value.year, value.month, value.day)
    return value.replace(tzinfo=value.tzinfo or UTC) if type(value) is datetime else value


def satisfies(values, name, operand):
    if name == "$not":
        return not all(satisfies(values, *condition) for condition in operand.items())
    values, operand = list(map(comparable, values)), comparable(operand)
    if name == "$exists":
        return bool(values) == operand
    if name in ORDERS:
        return any(kind(value) is kind(operand) and ORDERS[name](value, operand) for value in values)
    wanted = list(map(comparable, operand)) if name in ("$in", "$nin") else [operand]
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
ordered = a_value.filter(
    lambda value: kind(value) in (float, date, datetime) or (kind(value) is str and len(value) <= 128)
)
an_operator = (
    st.tuples(st.sampled_from(["$eq", "$ne"]), a_value)
    | st.tuples(st.sampled_from(list(ORDERS)), ordered)
    | st.tuples(st.sampled_from(["$in", "$nin"]), st.lists(a_value, max_size=4))
    | st.tuples(st.just("$exists"), st.booleans())
)
operators = st.lists(an_operator, min_size=1, max_size=3).map(dict)
on_fields = st.dictionaries(
    st.sampled_from(["f", "g", "g.h", "absent"]),
    a_value | operators | st.fixed_dictionaries({"$not": operators}),
    max_size=2,
)
a_condition = st.recursive(
    on_fields,
    lambda inner: (
        st.fixed_dictionaries({"$not": inner})
        | st.dictionaries(st.sampled_from(["$and", "$or"]), st.lists(inner, max_size=3), min_size=1)
    ),
    max_leaves=5,
)
