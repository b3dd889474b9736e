"""Rows from a set of named arrays: one matrix of vectors, and the columns that stand beside it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from numpy.typing import NDArray

from streamlsf.cli.formats.batch import BadRowError, Batch, Source, no_vectors, row_ranges
from streamlsf.cli.formats.columns import ID_NAMES, VECTOR_NAMES, choose_columns, find_column, fold, listing
from streamlsf.cli.formats.scalars import plain
from streamlsf.cli.formats.time_values import numpy_times
from streamlsf.cli.formats.typed import attach_ids, attach_metadata

_SAMPLE_ROWS = 100


class NamedArray(NamedTuple):
    shape: tuple[int, ...]
    is_numeric: bool
    read: Callable[[slice], NDArray[Any]]


def read_named_arrays(source: Source, arrays: dict[str, NamedArray]) -> Iterator[Batch]:
    leader = _choose_labels(source, arrays) if source.labels else _choose_matrix(source, arrays)
    total = arrays[leader].shape[0]
    if not source.labels:
        source.check_dim(arrays[leader].shape[1])
    group, _, leader_name = leader.rpartition("/")
    beside = {name.rpartition("/")[2]: a for name, a in arrays.items() if name.rpartition("/")[0] == group}
    names = list(dict.fromkeys([leader_name, *(name for name, a in beside.items() if a.shape == (total,))]))

    def values(column: int, rows: range) -> list[Any]:
        return _values(beside[names[column]].read(slice(rows.start, rows.stop)))

    columns = choose_columns(
        replace(source, options=replace(source.options, vector_column=leader_name)),
        names,
        lists={0},
        numbers=(),
        sample=lambda column: values(column, range(min(total, _SAMPLE_ROWS))),
    )
    unread = [repr(name) for name, array in beside.items() if name not in names and len(array.shape) == 1]
    if unread and not source.queries:
        source.note(f"warning: {listing(unread)} left out, for not having {total:,} rows like {leader!r}")
    source.note(columns.describe(names))

    for rows in row_ranges(source, total):
        vectors = (
            no_vectors(len(rows)) if source.labels else arrays[leader].read(slice(rows.start, rows.stop))
        )
        batch = Batch(vectors=vectors, places=rows, end=rows.stop, fraction=rows.stop / total, total=total)
        if columns.id is not None:
            attach_ids(source, batch, values(columns.id, rows))
        attach_metadata(source, batch, {names[column]: values(column, rows) for column in columns.metadata})
        yield batch


def _values(data: NDArray[Any]) -> list[Any]:
    if data.dtype.kind in "Mm" and data.ndim == 1:
        return numpy_times(data)
    if data.dtype.names and any(data.dtype[name].kind in "Mm" for name in data.dtype.names):
        records = zip(*(_values(data[name]) for name in data.dtype.names), strict=True)
        return [next((part for part in each if isinstance(part, BadRowError)), [*each]) for each in records]
    found: list[Any] = data.tolist()
    return found if data.dtype.kind in "fiub" else [_text(value) for value in found]


def _text(value: Any) -> Any:
    """HDF5 gives its strings as bytes."""
    try:
        return value.decode() if isinstance(value, bytes) else plain(value)
    except UnicodeDecodeError:
        return plain(value)


def _choose_matrix(source: Source, arrays: dict[str, NamedArray]) -> str:
    matrices = [name for name, array in arrays.items() if len(array.shape) == 2 and array.is_numeric]
    if (wanted := source.options.vector_column) is not None:
        name = list(arrays)[find_column(source, list(arrays), wanted.lstrip("/"), "--vector-column")]
        if name not in matrices:
            raise source.error(f"the array {name!r} is not a matrix of numbers")
        return name
    usual = [name for name in matrices if fold(name) == ("test" if source.queries else "train")]
    named = [name for name in matrices if fold(name) in VECTOR_NAMES]
    found = usual or named or [name for name in matrices if fold(name) not in ("neighbors", "distances")]
    if not found:
        raise source.error("it holds no two-dimensional array of vectors")
    if len(found) > 1:
        raise source.error(
            f"the vectors could be in {listing([*map(repr, found)])}; choose with --vector-column"
        )
    return found[0]


def _choose_labels(source: Source, arrays: dict[str, NamedArray]) -> str:
    """The array that sets the number of rows in a file without vectors."""
    found = [name for name, array in arrays.items() if len(array.shape) == 1]
    if not found:
        raise source.error("it holds no one-dimensional array of ids or metadata")
    wanted = (*ID_NAMES, fold(source.options.id_column or ""))
    return max(found, key=lambda name: (fold(name.rpartition("/")[2]) in wanted, arrays[name].shape))
