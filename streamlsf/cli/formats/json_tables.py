"""Single JSON objects that hold a whole table, as pandas and the exports of other stores write them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from streamlsf.cli.formats.batch import Source
from streamlsf.cli.formats.columns import ID_NAMES, VECTOR_NAMES, fold, listing
from streamlsf.cli.formats.nested import dotted, leaves
from streamlsf.cli.formats.scalars import is_integer, is_vector

_INDEX = "__index_level_0__"  # what pandas calls an unnamed index
# One row may well have a few vectors, each under its own key, but not this many.
_LEAST_KEYED_VECTORS = 9


def is_pandas_split(document: dict[str, Any]) -> bool:
    columns, data = document.get("columns"), document.get("data")
    return (
        document.keys() <= {"columns", "index", "data"}
        and isinstance(columns, list)
        and isinstance(data, list)
        and all(isinstance(row, list) and len(row) == len(columns) for row in data)
    )


def rows_of(source: Source, document: dict[str, Any]) -> Iterator[Any] | None:
    """None if the object is one row itself."""
    if is_pandas_split(document):
        columns = {
            str(name): [row[c] for row in document["data"]] for c, name in enumerate(document["columns"])
        }
        index = document.get("index")
        fits = isinstance(index, list) and len(index) == len(document["data"])
        return _from_columns(({_INDEX: document["index"]} if fits else {}) | columns)
    if not document or _is_one_row(source, document):
        return None
    values = list(document.values())
    if source.labels:
        return _from_labels(document)
    if len(values) >= _LEAST_KEYED_VECTORS and all(map(is_vector, values)):
        return _from_columns({"id": list(document), "vector": values})
    if len(values) > 1 and all(isinstance(value, dict) and value for value in values):
        return _from_keyed(document)
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
    vectors = [key for key, value in lists.items() if is_vector(value) and fold(key) not in ID_NAMES]
    matrices = [key for key, value in lists.items() if is_vector(value[0])]
    if matrices and (not vectors or any(fold(key) in VECTOR_NAMES for key in matrices)):
        count = max(len(lists[key]) for key in matrices)
        if uneven := [key for key, value in lists.items() if len(value) != count and fold(key) in ID_NAMES]:
            raise source.error(f"there are {count:,} vectors, but {len(lists[uneven[0]]):,} {uneven[0]!r}")
        columns = {key: value for key, value in lists.items() if len(value) == count}
        return _noting_the_rest(source, document, list(columns), _from_columns(columns))
    tables = [key for key, value in lists.items() if any(is_vector(part) for _, part in leaves(value[0]))]
    if len(tables) == 1 and not vectors:
        return _noting_the_rest(source, document, tables, iter(lists[tables[0]]))
    return None


def _is_one_row(source: Source, document: dict[str, Any]) -> bool:
    given_id, given_vector = (
        fold(name or "") for name in (source.options.id_column, source.options.vector_column)
    )
    for key, value in document.items():
        if fold(key) in (*ID_NAMES, given_id) and not isinstance(value, list | dict):
            return True
        if fold(key) in VECTOR_NAMES and is_vector(value) and len(document) < _LEAST_KEYED_VECTORS:
            return True
    return bool(given_vector) and any(fold(dotted(path)) == given_vector for path, _ in leaves(document))


def _from_columns(columns: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
    names = ["metadata" if name == "metadatas" else name for name in columns]
    return (dict(zip(names, values, strict=True)) for values in zip(*columns.values(), strict=True))


def _from_keyed(document: dict[str, dict[str, Any]]) -> Iterator[dict[str, Any]] | None:
    """pandas' `orient="index"` has an object for each row, and its default one for each column."""
    has_named_column = any(fold(key) in VECTOR_NAMES for key in document)
    if not has_named_column and all(any(map(is_vector, row.values())) for row in document.values()):
        return ({_INDEX: key} | row for key, row in zip(_index(document), document.values(), strict=True))
    if any(any(map(is_vector, column.values())) for column in document.values()):
        return _from_keyed_columns(document)
    return None


def _from_keyed_columns(document: dict[str, dict[str, Any]]) -> Iterator[dict[str, Any]] | None:
    first = next(iter(document.values()))
    if any(column.keys() != first.keys() for column in document.values()):
        return None
    columns = {name: [column[key] for key in first] for name, column in document.items()}
    return _from_columns({_INDEX: _index(first)} | columns)


def _from_labels(document: dict[str, Any]) -> Iterator[dict[str, Any]] | None:
    """With no vectors to go by, it is a table if all of its values are columns."""
    values = list(document.values())
    if all(isinstance(value, list) and len(value) == len(values[0]) for value in values):
        return _from_columns(document)
    return _from_keyed_columns(document) if all(isinstance(value, dict) for value in values) else None


def _index(keyed: dict[str, Any]) -> list[Any]:
    """JSON's keys are text, so pandas writes a row's number as text too."""
    return [*map(int, keyed)] if all(map(is_integer, keyed)) else [*keyed]


def _noting_the_rest(
    source: Source, document: dict[str, Any], used: list[str], rows: Iterator[Any]
) -> Iterator[Any]:
    if rest := [repr(key) for key, value in document.items() if key not in used and value is not None]:
        source.note(f"rows from {listing([*map(repr, used)])}; {listing(rest)} left out")
    yield from rows
