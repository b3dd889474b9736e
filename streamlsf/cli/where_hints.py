"""A misspelt field in `--where` is no error, and would silently match nothing or everything."""

from __future__ import annotations

import difflib
from collections.abc import Iterator
from itertools import islice
from typing import Any

from streamlsf.api.read_calls import ReadCalls
from streamlsf.cli.console import tell
from streamlsf.conditions.parsing import parse

_ITEMS_SAMPLED = 1000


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


def _paths(value: Any, prefix: str = "") -> Iterator[str]:
    for key, part in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        yield from _paths(part, f"{prefix}{key}.")
