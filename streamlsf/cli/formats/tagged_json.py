"""Metadata as JSON. What JSON lacks becomes an object with one key that names its type."""

from __future__ import annotations

import base64
import json
import math
import re
from datetime import date, datetime
from typing import Any

from streamlsf import times
from streamlsf.results import Metadata


def printable_json(value: Any) -> str:
    """Letters of any script stay readable, and control and direction characters are escaped."""
    text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else json.dumps(letter)[1:-1] for letter in text)


def metadata_to_json(metadata: Metadata | None) -> Any:
    """The inverse of `from_json`, for each value."""
    return None if metadata is None else {key: _to_json(value) for key, value in metadata.items()}


def _tag(value: dict[str, Any]) -> str | None:
    return (
        next((tag for tag in ("$bytes", "$float", "$dict", "$datetime") if tag in value), None)
        if len(value) == 1
        else None
    )


def _to_json(value: Any) -> Any:
    if isinstance(value, bytes):
        return {"$bytes": base64.b64encode(value).decode()}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, date):
        zone = getattr(getattr(value, "tzinfo", None), "key", None)
        return {"$datetime": value.isoformat() + (f"[{zone}]" if zone else "")}
    if isinstance(value, list):
        return [_to_json(part) for part in value]
    if isinstance(value, dict):
        return {"$dict": metadata_to_json(value)} if _tag(value) else metadata_to_json(value)
    return value


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(part) for part in value]
    if not isinstance(value, dict):
        return value
    match _tag(value):
        case "$bytes":
            return base64.b64decode(value["$bytes"], validate=True)
        case "$float":
            return float(value["$float"])
        case "$datetime":
            return _parse_time(value["$datetime"])
        case "$dict":
            value = dict(value["$dict"])
    return {key: from_json(part) for key, part in value.items()}


def _parse_time(text: Any) -> date:
    """ISO 8601, and after it the name of a zone in brackets, as in RFC 9557."""
    if not isinstance(text, str):
        raise TypeError("$datetime takes a string")
    moment, _, zone = text.removesuffix("]").partition("[")
    if len(moment) <= len("2024-12-31"):
        return date.fromisoformat(moment)
    beyond_microseconds = re.search(r"[.,]\d{6}(\d{1,3})", moment)
    nanoseconds = int(beyond_microseconds[1].ljust(3, "0")) if beyond_microseconds else 0
    return times.with_nanoseconds(times.in_zone(datetime.fromisoformat(moment), zone), nanoseconds)
