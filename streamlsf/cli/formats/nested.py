"""Values inside objects and lists, named by dotted paths such as `data.0.embedding`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

from streamlsf.cli.formats.batch import Source
from streamlsf.cli.formats.scalars import is_vector

Steps: TypeAlias = tuple[str | int, ...]

MAX_DEPTH = 16


def dotted(path: Steps) -> str:
    return ".".join(map(str, path))


def leaves(value: Any, path: Steps = ()) -> Iterator[tuple[Steps, Any]]:
    """A vector counts as one value."""
    if len(path) < MAX_DEPTH and isinstance(value, dict | list) and not is_vector(value):
        for step, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(part, (*path, step))
    else:
        yield path, value


def nested_columns(source: Source, records: Iterable[dict[str, Any]]) -> dict[Steps, list[Any]]:
    """The inner values that could be vectors, or that the user has named, by their paths."""
    named = {name.lower() for name in (source.options.vector_column, source.options.id_column) if name}
    found: dict[Steps, list[Any]] = {}
    for record in records:
        for path, value in leaves(record):
            if len(path) > 1 and (is_vector(value) or (named and dotted(path).lower() in named)):
                found.setdefault(path, []).append(value)
    return found


def take_out(source: Source, record: dict[str, Any], path: Steps) -> Any:
    """Removes a value, and the containers that it leaves empty. None if the record does not have it."""
    trail: list[tuple[Any, str | int]] = []
    value: Any = record
    for step in path:
        if isinstance(value, dict) and isinstance(step, str):
            if step not in value:  # records may spell a key in different letter cases
                step = next((key for key in value if key.strip().lower() == step.strip().lower()), step)
            if step not in value:
                return None
        elif not (isinstance(value, list) and isinstance(step, int) and step < len(value)):
            return None
        elif len(value) > 1:
            source.note(f"warning: only {dotted(path)!r} is taken from a list with several elements")
        trail.append((value, step))
        value = value[step]
    for container, step in reversed(trail):
        # Taking an element out of a longer list would move the others.
        if isinstance(container, list) and len(container) > 1:
            container[step] = None
        else:
            del container[step]
        if container:
            break
    return value
