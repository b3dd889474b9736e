"""The bulk format of Elasticsearch and OpenSearch: a line with an action, then a line with its document."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeAlias

from streamlsf.cli.formats.batch import BadRowError, Source
from streamlsf.cli.formats.objects import Fields

# A line's number, and its JSON or what is wrong with it.
ParsedLine: TypeAlias = tuple[int, Any]

_ADDING = ("index", "create")
_ACTIONS = (*_ADDING, "update", "delete")


def action_of(value: Any) -> str | None:
    if not isinstance(value, dict) or len(value) != 1:
        return None
    ((action, settings),) = value.items()
    if action not in _ACTIONS or not isinstance(settings, dict):
        return None
    # A row may have a field of such a name, but then its vector would be in there.
    is_flat = not any(isinstance(v, list | dict) for k, v in settings.items() if k != "dynamic_templates")
    return action if is_flat else None


def bulk_fields(source: Source, sample: list[dict[str, Any]]) -> Fields:
    joined = (_document(*pair) for pair in pairwise(sample) if action_of(pair[0]) and not action_of(pair[1]))
    records = [record for record in joined if isinstance(record, dict)]
    if source.options.id_column is None and any("_id" in record for record in records):
        source = replace(source, options=replace(source.options, id_column="_id"))
    return Fields(source, records)


def documents(source: Source, lines: Iterable[ParsedLine], unit: str = "line") -> Iterator[ParsedLine]:
    """Each document, with the `_id` of its action. Nothing is given between the two lines of a pair."""
    pending: ParsedLine | None = None  # an action that waits for its document
    for number, value in lines:
        action = action_of(value)
        if pending is not None and action is not None:
            raise source.error(f"no document follows the action in {unit} {pending[0]}")
        if action == "delete":
            yield number, _unread(action)
        elif action is not None:
            pending = number, value
        else:
            yield number, _document(pending[1] if pending else None, value)
            pending = None
    if pending is not None:
        yield pending[0], BadRowError("no document follows this action")


def _document(action_line: dict[str, Any] | None, value: Any) -> Any:
    if isinstance(value, BadRowError):
        return value
    if action_line is None:
        return BadRowError("no action stands above this document")
    ((action, settings),) = action_line.items()
    if action not in _ADDING:
        return _unread(action)
    return value | {"_id": settings["_id"]} if isinstance(value, dict) and "_id" in settings else value


def _unread(action: str) -> BadRowError:
    return BadRowError(f"the action is {action!r}, and only 'index' and 'create' are read")
