"""Parquet, through pyarrow."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamlsf.cli.formats.batch import BadRowError, Batch, Source, Stacker, import_extra
from streamlsf.cli.formats.columns import ID_NAMES, Columns, choose_columns, fold
from streamlsf.cli.formats.scalars import looks_like_vector, plain, to_vector
from streamlsf.cli.formats.typed import attach_ids, attach_metadata

# A Parquet column has one type, so `export` writes a mix of integer and text ids as JSON and sets this.
JSON_IDS_KEY = b"streamlsf.json_ids"
_BUFFER_BYTES = 2**20
_SAMPLE_ROWS = 100


def read_parquet(source: Source) -> Iterator[Batch]:
    arrow = import_extra("pyarrow", "parquet", f"reading {source.name}")
    parquet = import_extra("pyarrow.parquet", "parquet", f"reading {source.name}")
    try:
        # Without a buffer size, pyarrow holds a whole row group, which may be the whole file.
        with parquet.ParquetFile(source.path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
            if file.metadata.num_rows:
                yield from _Reader(source, arrow, file).batches()
    except (arrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise source.error(f"not a readable Parquet file ({error})") from error


class _Reader:
    def __init__(self, source: Source, arrow: Any, file: Any) -> None:
        self._source, self._arrow, self._file = source, arrow, file
        self._stacker = Stacker(source.dim)
        schema = file.schema_arrow
        self._json_ids = JSON_IDS_KEY in (schema.metadata or {})
        self._range_index = self._named_range_index(schema)
        head = next(file.iter_batches(_SAMPLE_ROWS, use_threads=False), None)
        if head is None:
            raise source.error("the file is damaged: it promises rows, and gives none")
        head = self._with_index(head, 0)
        self._names: list[str] = head.schema.names
        self._columns = self._choose_columns(head)
        source.note(self._columns.describe(self._names))
        if self._columns.spread:
            source.check_dim(len(self._columns.vector))

    def batches(self) -> Iterator[Batch]:
        layout, start = self._file.metadata, self._source.start
        group = first = 0
        while group < layout.num_row_groups and first + layout.row_group(group).num_rows <= start:
            first += layout.row_group(group).num_rows
            group += 1
        # One row group at a time: given several, pyarrow keeps what it has read of them.
        for remaining in range(group, layout.num_row_groups):
            for table in self._file.iter_batches(self._source.batch_rows, [remaining], use_threads=False):
                rows = range(max(first, start), first + len(table))
                if rows:
                    yield self._batch(self._with_index(table.slice(rows.start - first), rows.start), rows)
                first += len(table)
        if first != layout.num_rows:
            raise self._source.error(f"the file is damaged: it gives {first:,} of {layout.num_rows:,} rows")

    def _named_range_index(self, schema: Any) -> dict[str, Any] | None:
        """pandas stores an index of evenly spaced integers as a description, not as a column."""
        for index in (schema.pandas_metadata or {}).get("index_columns", ()):
            if (
                isinstance(index, dict)
                and isinstance(name := index.get("name"), str)
                and name not in schema.names
            ):
                fits = (
                    len(range(index["start"], index["stop"], index["step"])) == self._file.metadata.num_rows
                )
                if fits:
                    return index
                if fold(name) in ID_NAMES:
                    raise self._source.error(
                        f"the pandas index {name!r} does not match the rows of this file"
                    )
        return None

    def _with_index(self, table: Any, first: int) -> Any:
        if (index := self._range_index) is None:
            return table
        values = index["start"] + index["step"] * np.arange(first, first + len(table))
        arrays = [*table.columns, self._arrow.array(values)]
        return self._arrow.RecordBatch.from_arrays(arrays, [*table.schema.names, index["name"]])

    def _bare(self, array: Any) -> Any:
        if isinstance(array, self._arrow.ExtensionArray):
            return array.storage
        return array.dictionary_decode() if self._arrow.types.is_dictionary(array.type) else array

    def _is_number(self, kind: Any) -> bool:
        return bool(self._arrow.types.is_floating(kind) or self._arrow.types.is_integer(kind))

    def _is_number_list(self, kind: Any) -> bool:
        types = self._arrow.types
        is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
        return is_list and self._is_number(kind.value_type)

    def _choose_columns(self, head: Any) -> Columns:
        arrays = [self._bare(array) for array in head.columns]
        numbers = {c for c, array in enumerate(arrays) if self._is_number(array.type)}
        lists = {
            c
            for c in set(range(len(arrays))) - numbers
            if self._is_number_list(arrays[c].type)
            or any(isinstance(value, str) and looks_like_vector(value) for value in self._values(arrays[c]))
        }
        columns = choose_columns(
            self._source, self._names, lists=lists, numbers=numbers, sample=lambda c: self._values(arrays[c])
        )
        for column in columns.vector if columns.spread else ():
            if column not in numbers:
                raise self._source.error(f"the vector's column {self._names[column]!r} does not hold numbers")
        return columns

    def _values(self, array: Any) -> list[Any]:
        types, kind = self._arrow.types, array.type
        if types.is_floating(kind):
            array = array.cast(self._arrow.float64())
        elif types.is_timestamp(kind):  # Python's times end at microseconds
            array = array.cast(self._arrow.timestamp("us", kind.tz), safe=False)
        values: list[Any] = array.to_pylist()
        if self._is_number(kind) or types.is_string(kind) or types.is_large_string(kind):
            return values
        if types.is_map(kind):
            values = [None if pairs is None else dict(pairs) for pairs in values]
        return [plain(value) for value in values]

    def _vectors(self, table: Any) -> tuple[NDArray[Any], dict[int, str]]:
        arrays = [self._bare(table.column(column)) for column in self._columns.vector]
        if self._columns.spread:
            return np.stack([array.to_numpy(zero_copy_only=False) for array in arrays], axis=1), {}
        (array,) = arrays
        if self._is_number_list(array.type) and not array.null_count:
            flat = array.flatten().to_numpy(zero_copy_only=False)
            dim = len(flat) // len(array)
            even = self._arrow.types.is_fixed_size_list(array.type) or (np.diff(array.offsets) == dim).all()
            if even and self._stacker.accepts(dim):
                return flat.reshape(len(array), dim), {}
        vectors: list[NDArray[Any] | BadRowError] = []
        for value in self._values(array):
            try:
                vectors.append(to_vector(value))
            except BadRowError as problem:
                vectors.append(problem)
        return self._stacker.stack(vectors)

    def _batch(self, table: Any, rows: range) -> Batch:
        vectors, problems = self._vectors(table)
        fraction = rows.stop / self._file.metadata.num_rows
        batch = Batch(vectors=vectors, problems=problems, places=rows, end=rows.stop, fraction=fraction)
        if self._columns.id is not None:
            ids = self._values(table.column(self._columns.id))
            attach_ids(self._source, batch, [json.loads(text) for text in ids] if self._json_ids else ids)
        attach_metadata(
            batch, {self._names[c]: self._values(table.column(c)) for c in self._columns.metadata}
        )
        return batch
