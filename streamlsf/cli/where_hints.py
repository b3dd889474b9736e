"""A misspelt field in `--where`, or a time compared with text, is no error, but silently matches nothing."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterator
from datetime import date
from itertools import islice
from typing import Any

from streamlsf.api.read_calls import ReadCalls
from streamlsf.cli.console import tell
from streamlsf.conditions.parsing import parse

_ITEMS_SAMPLED = 1000
_DATE = re.compile(r"\d{4}-\d\d")


def warn_of_unknown_fields(index: ReadCalls, where: dict[str, Any] | None) -> None:
    if where is None or not len(index):
        return
    unknown = [field for field in sorted(parse(where).fields) if not index.count({field: {"$exists": True}})]
    sample = islice(index.items(), _ITEMS_SAMPLED) if unknown else ()
    known = {path.lower(): path for item in sample for path in _paths(item.metadata)}
    for field in unknown:
        alike = difflib.get_close_matches(field.lower(), known, 1)
        hint = f"; did you mean {known[alike[0]]!r}?" if alike else ""
        tell(f"warning: no item has the field {field!r}{hint}")
    if (compared := dict(_times_compared(where))) and not index.count(where):
        for field, operand in compared.items():
            _warn_of_other_type(index, field, operand)


def _warn_of_other_type(index: ReadCalls, field: str, operand: date | str) -> None:
    # A range matches only values of its own type.
    has_times, has_text = (bool(index.count({field: {"$gte": least}})) for least in (date.min, ""))
    if isinstance(operand, str) and has_times and not has_text:
        tell(f"""warning: {field!r} holds times, which text never matches; write {{"$datetime": "..."}}""")
    elif isinstance(operand, date) and has_text and not has_times:
        tell(f"warning: {field!r} holds text, which a $datetime never matches; compare it with text")


def _times_compared(condition: Any, field: str = "") -> Iterator[tuple[str, date | str]]:
    """The fields that are compared with a time, or with text that begins like one."""
    if isinstance(condition, dict):
        for key, part in condition.items():
            yield from _times_compared(part, field if key.startswith("$") else key)
    elif isinstance(condition, list):
        for part in condition:
            yield from _times_compared(part, field)
    elif field and (isinstance(condition, date) or (isinstance(condition, str) and _DATE.match(condition))):
        yield field, condition


def _paths(value: Any, prefix: str = "") -> Iterator[str]:
    for key, part in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        yield from _paths(part, f"{prefix}{key}.")
