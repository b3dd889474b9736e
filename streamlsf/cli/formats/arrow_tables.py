"""Parquet and Arrow files, through pyarrow."""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamlsf.cli.formats.arrow_values import is_number_list_type, is_number_type, python_values
from streamlsf.cli.formats.batch import BadRowError, Batch, Source, Stacker, import_extra, no_vectors
from streamlsf.cli.formats.columns import ID_NAMES, Columns, choose_columns, fold
from streamlsf.cli.formats.nested import Steps, dotted, nested_columns, take_out
from streamlsf.cli.formats.scalars import is_vector, to_vector
from streamlsf.cli.formats.typed import attach_ids, attach_metadata

# A Parquet column has one type, so `export` writes a mix of integer and text ids as JSON and sets this.
JSON_IDS_KEY = b"streamlsf.json_ids"
METRIC_KEY = b"streamlsf.metric"
_BUFFER_BYTES = 2**20
_SAMPLE_ROWS = 100


def read_arrow(source: Source, *, is_parquet: bool) -> Iterator[Batch]:
    arrow = import_extra("pyarrow", "parquet", f"reading {source.name}")
    try:
        yield from (_read_parquet if is_parquet else _read_ipc)(source, arrow)
    except (arrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise source.error(f"not a readable {'Parquet' if is_parquet else 'Arrow'} file ({error})") from error


def _read_parquet(source: Source, arrow: Any) -> Iterator[Batch]:
    parquet = import_extra("pyarrow.parquet", "parquet", f"reading {source.name}")
    # Without a buffer size, pyarrow holds a whole row group, which may be the whole file.
    # As nanoseconds, Spark's INT96 times would wrap around outside the years 1677 to 2262.
    with parquet.ParquetFile(
        source.path, buffer_size=_BUFFER_BYTES, pre_buffer=False, coerce_int96_timestamp_unit="us"
    ) as file:
        if not (total := file.metadata.num_rows):
            return
        if (head := next(file.iter_batches(_SAMPLE_ROWS, use_threads=False), None)) is None:
            raise source.error("the file is damaged: it promises rows, and gives none")
        uuids = {column.path for column in file.schema if column.logical_type.type == "UUID"}
        reader = _Reader(source, arrow, file.schema_arrow, head, total, uuids)
        # One row group at a time: given several, pyarrow keeps what it has read of them.
        for group in range(file.num_row_groups):
            if reader.passed + (count := file.metadata.row_group(group).num_rows) <= source.start:
                reader.passed += count
                continue
            for part in file.iter_batches(source.batch_rows, [group], use_threads=False):
                yield from reader.batches(arrow.Table.from_batches([part]))
        if reader.passed != total:
            raise source.error(f"the file is damaged: it gives {reader.passed:,} of {total:,} rows")


def _read_ipc(source: Source, arrow: Any) -> Iterator[Batch]:
    """Feather files, and the streams that Hugging Face's `datasets` writes."""

    def parts() -> Iterator[Any]:
        with arrow.OSFile(source.path) as file:
            if (mark := file.read_at(6, 0)).startswith(b"FEA1"):
                raise source.error("this is Feather V1, which is not read; save it as Feather V2 or Parquet")
            if mark == b"ARROW1":
                opened = arrow.ipc.open_file(file)
                yield from map(opened.get_batch, range(opened.num_record_batches))
            else:
                file.seek(0)
                yield from arrow.ipc.open_stream(file)

    def slices(held: list[Any]) -> Iterator[Any]:
        # The parts stay chunks: each may have a dictionary of its own, and not all of those can be merged.
        table = arrow.Table.from_batches(held)
        return (table.slice(first, source.batch_rows) for first in range(0, len(table), source.batch_rows))

    def tables() -> Iterator[Any]:
        """A writer's own batches may be of one row, and each would be a commit."""
        held, rows = [], 0
        for part in parts():
            part.validate(full=True)  # pyarrow trusts the offsets in a file
            held.append(part)
            if (rows := rows + len(part)) >= max(source.batch_rows, _SAMPLE_ROWS):
                yield from slices(held)
                held, rows = [], 0
        if rows:
            yield from slices(held)

    # Counting first also finds a file that is cut short before any of it is stored.
    if total := sum(map(len, parts())):
        head = next(part for part in parts() if len(part)).slice(0, _SAMPLE_ROWS)
        head.validate(full=True)
        uuids = {field.name for field in head.schema if b"arrow.uuid" in (field.metadata or {}).values()}
        reader = _Reader(source, arrow, head.schema, head, total, uuids)
        yield from chain.from_iterable(map(reader.batches, tables()))


class _Reader:
    """Converts the parts of one file, which must come in order."""

    def __init__(
        self, source: Source, arrow: Any, schema: Any, head: Any, total: int, uuids: set[str]
    ) -> None:
        self.passed = 0  # rows
        self._source, self._arrow, self._total = source, arrow, total
        self._uuids = uuids  # columns that older releases of pyarrow give as bare bytes
        self._stacker = Stacker(source.dim)
        self._json_ids = JSON_IDS_KEY in (schema.metadata or {})
        if (metric := (schema.metadata or {}).get(METRIC_KEY)) and not source.labels:
            source.compare_metric(metric.decode(), metric.decode())
        self._range_index = self._named_range_index(schema)
        head = self._with_index(arrow.Table.from_batches([head]), 0)
        self._names: list[str] = head.schema.names
        self._nested: dict[int, Steps] = {}  # by their places in _names, after the real columns
        self._columns = self._choose_columns(head)
        source.note(self._columns.describe(self._names))
        if self._columns.spread:
            source.check_dim(len(self._columns.vector))

    def batches(self, table: Any) -> Iterator[Batch]:
        """The part of the table that an earlier reading has not given, if there is one."""
        first, self.passed = self.passed, self.passed + len(table)
        if rows := range(max(first, self._source.start), self.passed):
            yield self._batch(self._with_index(table.slice(rows.start - first), rows.start), rows)

    def _named_range_index(self, schema: Any) -> dict[str, Any] | None:
        """pandas stores an index of evenly spaced integers as a description, not as a column."""
        for index in (schema.pandas_metadata or {}).get("index_columns", ()):
            name = index.get("name") if isinstance(index, dict) else None
            if isinstance(name, str) and name not in schema.names:
                if len(range(index["start"], index["stop"], index["step"])) == self._total:
                    return dict(index)
                if fold(name) in ID_NAMES:
                    raise self._source.error(
                        f"the pandas index {name!r} does not match the rows of this file"
                    )
        return None

    def _with_index(self, table: Any, first: int) -> Any:
        if (index := self._range_index) is None:
            return table
        values = index["start"] + index["step"] * np.arange(first, first + len(table))
        return table.append_column(index["name"], self._arrow.array(values))

    def _bare_type(self, kind: Any) -> Any:
        if isinstance(kind, self._arrow.BaseExtensionType):
            return kind.storage_type
        return kind.value_type if self._arrow.types.is_dictionary(kind) else kind

    def _numbers(self, column: Any) -> Any:
        """One plain array, from a column of numbers or of lists of them."""
        chunks = column.chunks
        if isinstance(column.type, self._arrow.BaseExtensionType):
            chunks = [chunk.storage for chunk in chunks]
        elif self._arrow.types.is_dictionary(column.type):
            chunks = [chunk.dictionary_decode() for chunk in chunks]
        return chunks[0] if len(chunks) == 1 else self._arrow.concat_arrays(chunks)

    def _choose_columns(self, head: Any) -> Columns:
        kinds = [self._bare_type(kind) for kind in head.schema.types]
        numbers = {c for c, kind in enumerate(kinds) if is_number_type(self._arrow, kind)}
        samples = {c: self._values(head, c) for c in range(len(kinds)) if c not in numbers}
        inner = nested_columns(self._source, ({self._names[c]: v} for c in samples for v in samples[c]))
        for path, values in inner.items():
            self._nested[len(self._names)], samples[len(self._names)] = path, values
            self._names.append(dotted(path))
        lists = {c for c, kind in enumerate(kinds) if is_number_list_type(self._arrow, kind)}
        columns = choose_columns(
            self._source,
            self._names,
            lists=lists | {c for c, values in samples.items() if any(map(is_vector, values))},
            numbers=numbers,
            sample=lambda c: samples[c] if c in samples else self._values(head, c),
            nested=self._nested,
        )
        for column in columns.vector if columns.spread else ():
            if column not in numbers:
                raise self._source.error(f"the vector's column {self._names[column]!r} does not hold numbers")
        return columns

    def _values(self, table: Any, column: int | str) -> list[Any]:
        values = python_values(self._arrow, table.column(column))
        if table.field(column).name in self._uuids:
            return [str(uuid.UUID(bytes=each)) if isinstance(each, bytes) else each for each in values]
        return values

    def _vectors(self, table: Any) -> tuple[NDArray[Any], dict[int, str]]:
        if self._columns.spread:
            arrays = [self._numbers(table.column(column)) for column in self._columns.vector]
            return np.stack([array.to_numpy(zero_copy_only=False) for array in arrays], axis=1), {}
        (column,) = self._columns.vector
        is_list = is_number_list_type(self._arrow, self._bare_type(table.field(column).type))
        if is_list and not (array := self._numbers(table.column(column))).null_count:
            flat = array.flatten().to_numpy(zero_copy_only=False)
            dim = len(flat) // len(array)
            even = self._arrow.types.is_fixed_size_list(array.type) or (np.diff(array.offsets) == dim).all()
            if even and self._stacker.accepts(dim):
                return flat.reshape(len(array), dim), {}
        return self._stack(self._values(table, column))

    def _stack(self, values: list[Any]) -> tuple[NDArray[Any], dict[int, str]]:
        vectors: list[NDArray[Any] | BadRowError] = []
        for value in values:
            try:
                vectors.append(to_vector(value))
            except BadRowError as problem:
                vectors.append(problem)
        return self._stacker.stack(vectors)

    def _batch(self, table: Any, rows: range) -> Batch:
        columns = self._columns
        fields = {self._names[c]: self._values(table, c) for c in columns.metadata}

        def take_nested(column: int) -> list[Any]:
            path = self._nested[column]
            key = str(path[0])
            whole = fields[key] if key in fields else self._values(table, key)
            records = [{key: value} for value in whole]
            taken = [take_out(self._source, record, path) for record in records]
            if key in fields:
                fields[key] = [record.get(key) for record in records]
            return taken

        problems: dict[int, str] = {}
        if not columns.vector:
            vectors = no_vectors(len(rows))
        elif columns.vector[0] in self._nested:
            vectors, problems = self._stack(take_nested(columns.vector[0]))
        else:
            vectors, problems = self._vectors(table)
        fraction = rows.stop / self._total
        batch = Batch(
            vectors=vectors,
            problems=problems,
            places=rows,
            end=rows.stop,
            fraction=fraction,
            total=self._total,
        )
        if columns.id is not None:
            ids = take_nested(columns.id) if columns.id in self._nested else self._values(table, columns.id)
            attach_ids(self._source, batch, [json.loads(text) for text in ids] if self._json_ids else ids)
        attach_metadata(self._source, batch, fields)
        return batch
