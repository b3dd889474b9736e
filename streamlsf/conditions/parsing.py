"""The `where` dialect: checks a condition, and compiles it for kernels/conditions/condition.h."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple, TypeAlias

from streamlsf.errors import InvalidInputError
from streamlsf.kernels import native
from streamlsf.metadata import pack, storable

Where: TypeAlias = Mapping[str, Any]
_Node: TypeAlias = list[Any]  # its kind, whether it is negated, and its operands

_RANGES = {"$gt": native.ABOVE, "$gte": native.AT_LEAST, "$lt": native.BELOW, "$lte": native.AT_MOST}


class Condition(NamedTuple):
    program: bytes
    fields: set[str]


def parse(where: object) -> Condition:
    fields: set[str] = set()
    return Condition(pack(_tree(where, fields)), fields)


def parse_for_delete(where: object) -> Condition:
    """A list that came out empty must not empty the index."""
    fields: set[str] = set()
    if _fixed_outcome(tree := _tree(where, fields)):
        raise InvalidInputError(
            "an empty where would delete everything, and so would one whose empty parts make it hold for "
            "any item; to do that, delete(index.ids())"
        )
    return Condition(pack(tree), fields)


def _tree(where: object, fields: set[str]) -> _Node:
    if type(where) is not dict and not isinstance(where, Mapping):
        raise InvalidInputError(f"where must be a dict, not {type(where).__name__}")
    return _conditions(storable(where, "where", any_collection=True), fields)


def _fixed_outcome(node: _Node) -> bool | None:
    """What its empty groups and lists make of a condition. None if that still depends on the item."""
    kind, negated, *operands = node
    if kind not in (native.ALL_OF, native.ANY_OF):
        return bool(negated) if kind == native.EQUALS and len(operands) == 1 else None
    outcomes, deciding = set(map(_fixed_outcome, operands)), kind == native.ANY_OF
    if deciding in outcomes:
        return bool(deciding != negated)
    return None if None in outcomes else bool(deciding == negated)


def refuse_unindexed(condition: Condition, unindexed: list[str]) -> None:
    for name in unindexed:
        for field in condition.fields:
            if f"{field}.".startswith(f"{name}."):
                raise InvalidInputError(
                    f"where: {field!r} cannot be filtered on, as the index has {name!r} in `unindexed`"
                )


def _conditions(where: Any, fields: set[str]) -> _Node:
    if not isinstance(where, dict):
        raise InvalidInputError(f"where: a condition must be a dict, not {where!r:.40}")
    return _group(native.ALL_OF, [_condition(name, operand, fields) for name, operand in where.items()])


def _condition(name: str, operand: Any, fields: set[str]) -> _Node:
    if not name.startswith("$"):
        fields.add(name)
        return _field(name, operand)
    if name == "$not":
        return _negated(_conditions(operand, fields))
    if name in ("$and", "$or"):
        parts = [_conditions(part, fields) for part in _listed(name, operand)]
        return _group(native.ALL_OF if name == "$and" else native.ANY_OF, parts)
    raise InvalidInputError(f"where: unknown operator {name}; outside a field there are $and, $or and $not")


def _field(path: str, operand: Any) -> _Node:
    if type(operand) is str:  # the commonest clause needs no check
        return [native.EQUALS, False, path, operand]
    if not isinstance(operand, dict):
        return _operator(path, "$eq", operand)
    if not operand:
        raise InvalidInputError(f"where: the condition on {path!r} is empty")
    return _group(native.ALL_OF, [_operator(path, name, value) for name, value in operand.items()])


def _operator(path: str, name: str, operand: Any) -> _Node:
    if name in ("$eq", "$ne", "$in", "$nin"):
        values = _listed(name, operand) if name in ("$in", "$nin") else [operand]
        _check_comparable(path, name, values)
        return [native.EQUALS, name in ("$ne", "$nin"), path, *values]
    if name in _RANGES:
        _check_ordered(path, name, operand)
        return [_RANGES[name], False, path, operand]
    if name == "$exists":
        if not isinstance(operand, bool):
            raise InvalidInputError(f"where: $exists takes True or False, not {operand!r:.40}")
        return [native.EXISTS, not operand, path]
    if name == "$not":
        return _negated(_field(path, operand))
    hint = "use $eq, $ne, $gt, $gte, $lt, $lte, $in, $nin, $exists or $not"
    raise InvalidInputError(
        f"where: unknown operator {name} on {path!r}; "
        + (hint if name.startswith("$") else f"a nested field is written '{path}.{name}'")
    )


def _check_comparable(path: str, name: str, values: list[Any]) -> None:
    for value in values:
        if isinstance(value, (list, dict)) or value != value:
            hint = "; for any of several values use $in" if isinstance(value, list) else ""
            raise InvalidInputError(f"where: {name} cannot compare {path!r} with {value!r:.40}{hint}")


def _check_ordered(path: str, name: str, operand: Any) -> None:
    _check_comparable(path, name, [operand])
    if isinstance(operand, bool) or not isinstance(operand, (int, float, str, date)):
        raise InvalidInputError(
            f"where: {name} on {path!r} takes a date, a number or a str, not {operand!r:.40}"
        )
    if isinstance(operand, str) and len(operand.encode()) > native.ORDERED_STRING_BYTES:
        raise InvalidInputError(
            f"where: {name} on {path!r} takes a str of at most {native.ORDERED_STRING_BYTES} bytes"
        )


def _listed(name: str, operand: Any) -> list[Any]:
    if not isinstance(operand, list):
        raise InvalidInputError(f"where: {name} takes a list, not {operand!r:.40}")
    return operand


def _negated(node: _Node) -> _Node:
    node[1] = not node[1]
    return node


def _group(kind: int, parts: list[_Node]) -> _Node:
    """Flat, so that two bounds on a field are seen as one range however they were written."""
    if len(parts) == 1:
        return parts[0]
    group: _Node = [kind, False]
    for part in parts:
        group += part[2:] if part[0] == kind and not part[1] else [part]
    return group
