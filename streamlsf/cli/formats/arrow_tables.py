"""Parquet and Arrow files, through pyarrow."""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamlsf.cli.formats.batch import BadRowError, Batch, Source, Stacker, import_extra, no_vectors
from streamlsf.cli.formats.columns import ID_NAMES, Columns, choose_columns, fold
from streamlsf.cli.formats.nested import Steps, dotted, nested_columns, take_out
from streamlsf.cli.formats.scalars import is_vector, plain, to_vector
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
    with parquet.ParquetFile(source.path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
        if not (total := file.metadata.num_rows):
            return
        if (head := next(file.iter_batches(_SAMPLE_ROWS, use_threads=False), None)) is None:
            raise source.error("the file is damaged: it promises rows, and gives none")
        reader = _Reader(source, arrow, file.schema_arrow, head, total)
        # One row group at a time: given several, pyarrow keeps what it has read of them.
        for group in range(file.num_row_groups):
            if reader.passed + (count := file.metadata.row_group(group).num_rows) <= source.start:
                reader.passed += count
                continue
            for table in file.iter_batches(source.batch_rows, [group], use_threads=False):
                yield from reader.batches(table)
        if reader.passed != total:
            raise source.error(f"the file is damaged: it gives {reader.passed:,} of {total:,} rows")


def _read_ipc(source: Source, arrow: Any) -> Iterator[Batch]:
    """Feather files, and the streams that Hugging Face's `datasets` writes."""

    def parts() -> Iterator[Any]:
        with arrow.OSFile(source.path) as file:
            if file.read_at(6, 0) == b"ARROW1":
                opened = arrow.ipc.open_file(file)
                yield from map(opened.get_batch, range(opened.num_record_batches))
            else:
                file.seek(0)
                yield from arrow.ipc.open_stream(file)

    def tables() -> Iterator[Any]:
        """A writer's own batches may be of one row, and each would be a commit."""
        held, rows = [], 0
        for part in parts():
            part.validate(full=True)  # pyarrow trusts the offsets in a file
            held.append(part)
            if (rows := rows + len(part)) >= max(source.batch_rows, _SAMPLE_ROWS):
                yield from arrow.Table.from_batches(held).combine_chunks().to_batches(source.batch_rows)
                held, rows = [], 0
        if rows:
            yield from arrow.Table.from_batches(held).combine_chunks().to_batches(source.batch_rows)

    # Counting first also finds a file that is cut short before any of it is stored.
    if total := sum(map(len, parts())):
        head = next(part for part in parts() if len(part)).slice(0, _SAMPLE_ROWS)
        head.validate(full=True)
        reader = _Reader(source, arrow, head.schema, head, total)
        yield from chain.from_iterable(map(reader.batches, tables()))


class _Reader:
    """Converts the record batches of one file, which must come in order."""

    def __init__(self, source: Source, arrow: Any, schema: Any, head: Any, total: int) -> None:
        self.passed = 0  # rows
        self._source, self._arrow, self._total = source, arrow, total
        self._stacker = Stacker(source.dim)
        self._json_ids = JSON_IDS_KEY in (schema.metadata or {})
        if (metric := (schema.metadata or {}).get(METRIC_KEY)) and not source.labels:
            source.compare_metric(metric.decode(), metric.decode())
        self._range_index = self._named_range_index(schema)
        head = self._with_index(head, 0)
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
        samples = {c: self._values(array) for c, array in enumerate(arrays) if c not in numbers}
        inner = nested_columns(self._source, ({self._names[c]: v} for c in samples for v in samples[c]))
        for path, values in inner.items():
            self._nested[len(self._names)], samples[len(self._names)] = path, values
            self._names.append(dotted(path))
        lists = {c for c, array in enumerate(arrays) if self._is_number_list(array.type)}
        columns = choose_columns(
            self._source,
            self._names,
            lists=lists | {c for c, values in samples.items() if any(map(is_vector, values))},
            numbers=numbers,
            sample=lambda c: samples[c] if c in samples else self._values(arrays[c]),
            nested=self._nested,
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
        if (
            self._is_number(kind)
            or self._is_number_list(kind)
            or types.is_string(kind)
            or types.is_large_string(kind)
        ):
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
        return self._stack(self._values(array))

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
        fields = {self._names[c]: self._values(table.column(c)) for c in columns.metadata}

        def take_nested(column: int) -> list[Any]:
            path = self._nested[column]
            key = str(path[0])
            whole = fields[key] if key in fields else self._values(table.column(key))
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
            ids = (
                take_nested(columns.id)
                if columns.id in self._nested
                else self._values(table.column(columns.id))
            )
            attach_ids(self._source, batch, [json.loads(text) for text in ids] if self._json_ids else ids)
        attach_metadata(batch, fields)
        return batch
