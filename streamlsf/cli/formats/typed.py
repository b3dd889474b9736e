"""Typed columns to ids and metadata, for Parquet, Arrow and the files of named arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from streamlsf.cli.formats.batch import BadRowError, Batch, Source
from streamlsf.cli.formats.columns import fold
from streamlsf.cli.formats.scalars import to_id, to_metadata
from streamlsf.cli.formats.time_values import times_as_text


def attach_ids(source: Source, batch: Batch, values: list[Any]) -> None:
    batch.ids = values
    if source.options.id_type is None and set(map(type, values)) <= {int, str}:
        return
    for slot, value in enumerate(values):
        try:
            values[slot] = to_id(value, source.options.id_type)
        except BadRowError as problem:
            batch.problems.setdefault(slot, str(problem))


def attach_metadata(source: Source, batch: Batch, columns: Mapping[str, list[Any]]) -> None:
    """A null is a field that the row does not have."""
    if not columns:
        return
    as_text = set(map(fold, source.options.text_columns))
    columns = {key: times_as_text(cells) if fold(key) in as_text else cells for key, cells in columns.items()}
    batch.metadata = []
    for slot, values in enumerate(zip(*columns.values(), strict=True)):
        try:
            fields = {key: value for key, value in zip(columns, values, strict=True) if value is not None}
            for key, value in fields.items():
                if isinstance(value, BadRowError):
                    raise BadRowError(f"{key!r} holds {value}")
            batch.metadata.append(to_metadata(fields))
        except BadRowError as problem:
            batch.metadata.append(None)
            batch.problems.setdefault(slot, str(problem))
