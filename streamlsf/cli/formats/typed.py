"""Typed columns to ids and metadata, for Parquet and HDF5."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from streamlsf.cli.formats.batch import BadRowError, Batch, Source
from streamlsf.cli.formats.scalars import to_id, to_metadata


def attach_ids(source: Source, batch: Batch, values: list[Any]) -> None:
    batch.ids = values
    if source.options.id_type is None and set(map(type, values)) <= {int, str}:
        return
    for slot, value in enumerate(values):
        try:
            values[slot] = to_id(value, source.options.id_type)
        except BadRowError as problem:
            batch.problems.setdefault(slot, str(problem))


def attach_metadata(batch: Batch, columns: Mapping[str, Sequence[Any]]) -> None:
    """A null is a field that the row does not have."""
    if not columns:
        return
    batch.metadata = []
    for slot, values in enumerate(zip(*columns.values(), strict=True)):
        try:
            fields = {key: value for key, value in zip(columns, values, strict=True) if value is not None}
            batch.metadata.append(to_metadata(fields))
        except BadRowError as problem:
            batch.metadata.append(None)
            batch.problems.setdefault(slot, str(problem))
