"""The `where` dialect: checking a condition, and finding the items that match it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import msgpack

from streamlsf import inputs
from streamlsf.arrays import NO_ROW_IDS, UInt64s, distinct, is_in, joined, without
from streamlsf.errors import InvalidInputError
from streamlsf.storage import postings
from streamlsf.storage.lmdb.values import Txn

Where: TypeAlias = Mapping[str, Any]

_RANGES = ("$gt", "$gte", "$lt", "$lte")


class Matches(NamedTuple):
    """Some row ids, or all live ones but those: listing every item is put off for as long as can be."""

    row_ids: UInt64s
    negated: bool = False

    def __invert__(self) -> Matches:
        return Matches(self.row_ids, not self.negated)


Test: TypeAlias = Callable[[Txn], Matches]


class Condition(NamedTuple):
    key: bytes
    test: Test


def parse(where: object) -> Condition:
    if not isinstance(where, Mapping):
        raise InvalidInputError(f"where must be a dict, not {type(where).__name__}")
    key = msgpack.packb(inputs.storable(where, "where"))
    return _parse_remembered(key) if len(key) < 4096 else _parse(key)


def _parse(key: bytes) -> Condition:
    return Condition(key, _conditions(msgpack.unpackb(key)))


_parse_remembered = functools.lru_cache(maxsize=256)(_parse)


def _conditions(where: Any) -> Test:
    if not isinstance(where, dict):
        raise InvalidInputError(f"where: a condition must be a dict, not {where!r:.40}")
    return _all_of([_condition(name, operand) for name, operand in where.items()])


def _condition(name: str, operand: Any) -> Test:
    if name == "$not":
        return _not(_conditions(operand))
    if name in ("$and", "$or"):
        tests = [_conditions(part) for part in _listed(name, operand)]
        return _all_of(tests) if name == "$and" else _not(_all_of([_not(test) for test in tests]))
    if name.startswith("$"):
        raise InvalidInputError(
            f"where: unknown operator {name}; outside a field there are $and, $or and $not"
        )
    return _field(name, operand)


def _field(path: str, operand: Any) -> Test:
    if not isinstance(operand, dict):
        return _operator(path, "$eq", operand)
    if not operand:
        raise InvalidInputError(f"where: the condition on {path!r} is empty")
    return _all_of([_operator(path, name, value) for name, value in operand.items()])


def _operator(path: str, name: str, operand: Any) -> Test:
    prefix = postings.field_prefix(path)
    if name in ("$eq", "$ne", "$in", "$nin"):
        values = _listed(name, operand) if name in ("$in", "$nin") else [operand]
        terms = [prefix + _term(path, name, value) for value in values]
        return lambda txn: Matches(
            _union([postings.matching(txn, term) for term in terms]), name in ("$ne", "$nin")
        )
    if name in _RANGES:
        return _range(path, name, operand)
    if name == "$exists":
        if not isinstance(operand, bool):
            raise InvalidInputError(f"where: $exists takes True or False, not {operand!r:.40}")
        return lambda txn: Matches(postings.matching(txn, prefix), not operand)
    if name == "$not":
        return _not(_field(path, operand))
    hint = "use $eq, $ne, $gt, $gte, $lt, $lte, $in, $nin, $exists or $not"
    raise InvalidInputError(
        f"where: unknown operator {name} on {path!r}; "
        + (hint if name.startswith("$") else f"a nested field is written '{path}.{name}'")
    )


def _range(path: str, name: str, operand: Any) -> Test:
    term = _term(path, name, operand)
    if term[:1] not in (postings.NUMBER, postings.STRING):
        raise InvalidInputError(f"where: {name} takes a number or a str, not {operand!r:.40}")
    if isinstance(operand, str) and len(operand.encode()) > postings.ORDERED_STRING_BYTES:
        raise InvalidInputError(f"where: {name} takes a str of at most {postings.ORDERED_STRING_BYTES} bytes")
    prefix = postings.field_prefix(path) + term[:1]
    edge = term[1:] + (b"\xff" * 9 if name in ("$gt", "$lte") else b"")  # beyond every chunk of the value
    start, stop = (edge, None) if name in ("$gt", "$gte") else (b"", edge)
    return lambda txn: Matches(postings.matching(txn, prefix, start, stop))


def _term(path: str, name: str, value: Any) -> bytes:
    if isinstance(value, list | dict) or value != value:
        hint = "; for any of several values use $in" if isinstance(value, list) else ""
        raise InvalidInputError(f"where: {name} cannot compare {path!r} with {value!r:.40}{hint}")
    return postings.value_term(value)


def _listed(name: str, operand: Any) -> list[Any]:
    if not isinstance(operand, list):
        raise InvalidInputError(f"where: {name} takes a list, not {operand!r:.40}")
    return operand


def _union(parts: list[UInt64s]) -> UInt64s:
    return parts[0] if len(parts) == 1 else distinct(joined(parts))


def _not(test: Test) -> Test:
    return lambda txn: ~test(txn)


def _all_of(tests: list[Test]) -> Test:
    def run(txn: Txn) -> Matches:
        results = [test(txn) for test in tests]
        excluded = _union([result.row_ids for result in results if result.negated] or [NO_ROW_IDS])
        required = sorted((result.row_ids for result in results if not result.negated), key=len)
        if not required:
            return Matches(excluded, negated=True)
        common = functools.reduce(lambda fewer, more: fewer[is_in(fewer, more)], required)
        return Matches(without(common, excluded))

    return tests[0] if len(tests) == 1 else run
