"""A column of Arrow to Python values.

pyarrow's own conversion of times needs pandas for nanoseconds, and fails a whole column for one that is out
of range. So times are read as the integers that they are stored as, at any depth, and converted here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from streamlsf.cli.formats.batch import BadRowError
from streamlsf.cli.formats.scalars import plain
from streamlsf.cli.formats.time_values import NANOSECONDS, NANOSECONDS_A_DAY, instant, zone_named


class _Ticks(NamedTuple):
    """A type with integers in place of its times, and the way back for a value that is not null."""

    kind: Any
    convert: Callable[[Any], Any]

    def value(self, stored: Any) -> Any:
        return None if stored is None else self.convert(stored)


def is_number_type(arrow: Any, kind: Any) -> bool:
    return bool(arrow.types.is_floating(kind) or arrow.types.is_integer(kind))


def is_number_list_type(arrow: Any, kind: Any) -> bool:
    types = arrow.types
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return is_list and is_number_type(arrow, kind.value_type)


def python_values(arrow: Any, column: Any) -> list[Any]:
    """A value that metadata cannot hold comes as its BadRowError."""
    types, kind = arrow.types, column.type
    values: list[Any]
    if ticks := _ticks(arrow, kind):
        values = [
            _converted(ticks, stored)
            for chunk in column.chunks
            for stored in chunk.view(ticks.kind).to_pylist()
        ]
    else:
        values = (column.cast(arrow.float64()) if types.is_floating(kind) else column).to_pylist()
    if (
        is_number_type(arrow, kind)
        or (is_number_list_type(arrow, kind) and not types.is_float16(kind.value_type))
        or types.is_string(kind)
        or types.is_large_string(kind)
    ):
        return values
    if types.is_map(kind):
        values = [dict(pairs) if isinstance(pairs, list) else pairs for pairs in values]
    return [plain(value) for value in values]


def _converted(ticks: _Ticks, stored: Any) -> Any:
    try:
        return ticks.value(stored)
    except BadRowError as problem:
        return problem


def _ticks(arrow: Any, kind: Any) -> _Ticks | None:
    """None for a type without times."""
    types = arrow.types
    if isinstance(kind, arrow.BaseExtensionType):
        return _ticks(arrow, kind.storage_type)
    if types.is_dictionary(kind):
        inner = _ticks(arrow, kind.value_type)
        return inner and _Ticks(arrow.dictionary(kind.index_type, inner.kind), inner.convert)
    if kind.num_fields:
        return _nested_ticks(arrow, kind)
    if types.is_date(kind):
        step = NANOSECONDS_A_DAY if types.is_date32(kind) else NANOSECONDS["ms"]
    elif types.is_timestamp(kind) or types.is_time(kind) or types.is_duration(kind):
        step = NANOSECONDS[kind.unit]
    else:
        return None
    integers = arrow.int32() if kind.bit_width == 32 else arrow.int64()
    if types.is_date(kind):
        return _Ticks(integers, lambda count: instant(count * step).date())
    if types.is_time(kind):
        return _Ticks(integers, lambda count: instant(count * step).time())
    if types.is_duration(kind):
        return _Ticks(integers, lambda count: count * step / NANOSECONDS["s"])
    zone = zone_named(kind.tz) if kind.tz else None
    return _Ticks(integers, lambda count: instant(count * step, zone))


def _nested_ticks(arrow: Any, kind: Any) -> _Ticks | None:
    types = arrow.types
    is_map = types.is_map(kind)
    fields = [kind.key_field, kind.item_field] if is_map else [*map(kind.field, range(kind.num_fields))]
    found = [_ticks(arrow, field.type) for field in fields]
    if not any(found):
        return None
    parts = [ticks or _Ticks(field.type, plain) for ticks, field in zip(found, fields, strict=True)]
    fields = [field.with_type(part.kind) for field, part in zip(fields, parts, strict=True)]
    if is_map:
        key, item = parts
        return _Ticks(arrow.map_(*fields), lambda pairs: [(key.value(k), item.value(v)) for k, v in pairs])
    if types.is_struct(kind):
        named = {field.name: part for field, part in zip(fields, parts, strict=True)}
        return _Ticks(arrow.struct(fields), lambda row: {k: named[k].value(v) for k, v in row.items()})
    lists = (
        (types.is_list, arrow.list_),
        (types.is_large_list, arrow.large_list),
        (types.is_fixed_size_list, lambda field: arrow.list_(field, kind.list_size)),
        (types.is_list_view, arrow.list_view),
        (types.is_large_list_view, arrow.large_list_view),
    )
    for is_such, list_of in lists:
        if is_such(kind):
            return _Ticks(list_of(fields[0]), lambda elements: [*map(parts[0].value, elements)])
    return None
