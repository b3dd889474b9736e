"""MongoDB's Extended JSON, which wraps what JSON lacks in an object such as `{"$oid": "65f1..."}`."""

from __future__ import annotations

import base64
import decimal
import uuid
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from streamlsf.cli.formats.batch import BadRowError, excerpt
from streamlsf.cli.formats.scalars import plain
from streamlsf.cli.formats.time_values import NANOSECONDS, instant


def _time(value: Any) -> datetime:
    if isinstance(value, str):
        return datetime.fromisoformat(value)
    return instant(int(_unwrapped(value)) * NANOSECONDS["ms"], UTC)


def _binary(value: Any) -> str | bytes:
    data = base64.b64decode(value["base64"], validate=True)
    return str(uuid.UUID(bytes=data)) if int(value["subType"], 16) == 4 else data


_WRAPPERS: dict[str, Callable[[Any], Any]] = {
    "$oid": str,
    "$uuid": str,
    "$numberInt": int,
    "$numberLong": int,
    "$numberDouble": float,
    "$numberDecimal": lambda text: plain(decimal.Decimal(text)),
    "$date": _time,
    "$binary": _binary,
}


def unwrapped(document: dict[str, Any]) -> dict[str, Any]:
    try:
        return {key: _unwrapped(value) for key, value in document.items()}
    except RecursionError:
        raise BadRowError("the JSON nests too deeply") from None


def _unwrapped(value: Any) -> Any:
    if isinstance(value, list):
        is_plain = set(map(type, value)) <= {int, float, str}
        return value if is_plain else [_unwrapped(part) for part in value]
    if not isinstance(value, dict):
        return value
    if len(value) == 1 and (wrapper := next(iter(value))) in _WRAPPERS:
        try:
            return _WRAPPERS[wrapper](value[wrapper])
        except (ValueError, TypeError, KeyError, ArithmeticError):
            raise BadRowError(f"{excerpt(value)} is not a {wrapper} that can be stored") from None
    return {key: _unwrapped(part) for key, part in value.items()}
