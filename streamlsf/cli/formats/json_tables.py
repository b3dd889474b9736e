"""Single JSON objects that hold a whole table, as pandas and the exports of other stores write them."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from streamlsf.cli.formats.batch import Source, excerpt
from streamlsf.cli.formats.columns import ID_NAMES, VECTOR_NAMES, fold, listing
from streamlsf.cli.formats.nested import MAX_DEPTH, Steps, dotted, leaves
from streamlsf.cli.formats.scalars import is_component, is_integer, is_vector

_INDEX = "__index_level_0__"  # what pandas calls an unnamed index
# One row may well have a few vectors, each under its own key, but not this many.
_LEAST_KEYED_VECTORS = 9
# No single row settles what a document is, since its vector may be bad or missing.
_ROWS_JUDGED = 100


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
    if (rows := _own_rows(source, document)) is not None or source.labels or _is_one_row(source, document):
        return rows
    tables = [(path, table) for path, table in _tables_in(document) if path]
    if len(tables) != 1:
        return None
    ((path, table),) = tables
    # One row may keep its vector in a list of one. And a vector beside the table may be the row's own.
    is_sure = isinstance(table, list) and isinstance(table[0], dict) and (len(table) > 1 or _has_id(table[0]))
    is_sure = is_sure or (isinstance(table, dict) and _has_id(table))
    if not is_sure or any(is_vector(v) and at[: len(path)] != path for at, v in leaves(document)):
        return None
    source.note(f"rows from {dotted(path)!r}")
    return iter(table) if isinstance(table, list) else _own_rows(source, table)


def rows_at(source: Source, value: Any) -> Iterator[Any]:
    """The rows of a value that --rows has named, and that is no array."""
    if not isinstance(value, dict):
        raise source.error(f"--rows {source.options.rows!r} names {excerpt(value)}, which holds no rows")
    values = list(value.values())
    if _is_keyed_vectors(value):
        return _from_columns({"id": list(value), "vector": values})
    if values and (rows := rows_of(source, value)) is not None:
        return rows
    return _keyed_rows(value) if all(isinstance(row, dict) for row in values) else iter([value])


def rows_hint(source: Source, record: dict[str, Any]) -> str:
    """The end of a message about a record's columns, if it may be a whole document instead."""
    paths = [dotted(path) or "." for path, _ in _tables_in(record)][:8]
    if not paths or source.options.rows is not None:
        return ""
    flags = " or ".join(f"--rows {shlex.quote(path)}" for path in paths)
    return f"; or, if each vector is a row of its own, pass {flags}"


def _has_id(record: dict[str, Any]) -> bool:
    return any(fold(key) in ID_NAMES for key in record)


def _is_keyed_vectors(value: dict[str, Any]) -> bool:
    is_columns = _has_id(value) and len(value) < _LEAST_KEYED_VECTORS
    return bool(value) and not is_columns and _mostly_vectors(value)


def _mostly_vectors(keyed: dict[str, Any]) -> bool:
    values = keyed.values()
    is_list_or_null = all(each is None or isinstance(each, list) or is_vector(each) for each in values)
    return is_list_or_null and 2 * sum(map(is_vector, values)) > len(values)


def _is_named_list(key: str | int, value: Any) -> bool:
    """Its components may be written as text."""
    is_named = fold(str(key)) in VECTOR_NAMES and isinstance(value, list) and bool(value)
    return is_named and isinstance(value[0], str) and is_component(value[0])


def _holds_vector(value: Any) -> bool:
    if isinstance(value, list) and not is_vector(value):
        value = value[:_ROWS_JUDGED]
    return any(
        is_vector(part) or (len(path) > 1 and _is_named_list(path[-2], [part]))
        for path, part in leaves(value)
    )


def _is_matrix(key: str, rows: list[Any]) -> bool:
    first = [row for row in rows[:_ROWS_JUDGED] if row is not None]
    is_even = all(isinstance(row, list) for row in first)
    return is_vector(rows[0]) or (is_even and any(is_vector(r) or _is_named_list(key, r) for r in first))


def _is_keyed_rows(keyed: dict[str, Any]) -> bool:
    rows = list(keyed.values())
    if len(rows) < 2 or not all(isinstance(row, dict) for row in rows):
        return False
    named = sum(any(fold(k) in VECTOR_NAMES and isinstance(v, list) for k, v in row.items()) for row in rows)
    return 2 * named > len(rows) or all(any(map(is_vector, row.values())) for row in rows)


def _tables_in(value: Any, path: Steps = ()) -> Iterator[tuple[Steps, Any]]:
    """The outermost arrays and objects that could hold rows."""
    if isinstance(value, list) and value and not is_vector(value) and _holds_vector(value):
        yield path, value
    elif isinstance(value, dict) and len(path) < MAX_DEPTH:
        has_id_column = any(fold(key) in ID_NAMES and isinstance(part, list) for key, part in value.items())
        is_keyed = _is_keyed_rows(value) or (len(value) > 1 and _is_keyed_vectors(value))
        if is_keyed or (has_id_column and _holds_vector(value)):
            yield path, value
        else:
            for key, part in value.items():
                yield from _tables_in(part, (*path, key))


def _own_rows(source: Source, document: dict[str, Any]) -> Iterator[Any] | None:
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
    if len(values) >= _LEAST_KEYED_VECTORS and _mostly_vectors(document):
        return _from_columns({"id": list(document), "vector": values})
    if len(values) > 1 and all(isinstance(value, dict) for value in values):
        return _from_keyed(document)
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
    # Chroma lists the names of the columns that it was asked for.
    if all(isinstance(name, str) and name in document for name in lists.get("included", ())):
        lists.pop("included", None)
    vectors = [key for key, value in lists.items() if is_vector(value) and fold(key) not in ID_NAMES]
    matrices = [key for key, value in lists.items() if _is_matrix(key, value)]
    if matrices and (not vectors or any(fold(key) in VECTOR_NAMES for key in matrices)):
        count = max(len(lists[key]) for key in matrices)
        if uneven := [key for key, value in lists.items() if len(value) != count and fold(key) in ID_NAMES]:
            raise source.error(f"there are {count:,} vectors, but {len(lists[uneven[0]]):,} {uneven[0]!r}")
        columns = {key: value for key, value in lists.items() if len(value) == count}
        return _noting_the_rest(source, document, list(columns), _from_columns(columns))
    tables = [key for key, value in lists.items() if not is_vector(value) and _holds_vector(value)]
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
    if not has_named_column and _is_keyed_rows(document):
        return _keyed_rows(document)
    if any(any(map(is_vector, column.values())) for column in document.values()):
        return _from_keyed_columns(document)
    return None


def _keyed_rows(document: dict[str, dict[str, Any]]) -> Iterator[dict[str, Any]]:
    return ({_INDEX: key} | row for key, row in zip(_index(document), document.values(), strict=True))


def _from_keyed_columns(document: dict[str, dict[str, Any]]) -> Iterator[dict[str, Any]] | None:
    """Columns may have gaps, as LlamaIndex's do, once two of them agree on the keys."""
    full = max(document.values(), key=len)
    agreeing = sum(column.keys() == full.keys() for column in document.values())
    if agreeing < min(2, len(document)) or not all(each.keys() <= full.keys() for each in document.values()):
        return None
    names = {name: "metadata" if name == "metadatas" else name for name in document}
    return (
        {_INDEX: index} | {names[name]: column[key] for name, column in document.items() if key in column}
        for index, key in zip(_index(full), full, strict=True)
    )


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
