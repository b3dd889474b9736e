"""Writing a Ray Dataset from the workers that hold its blocks."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamlsf.errors import Error, InvalidInputError


def ingest(
    dataset: Any,
    upsert: Callable[..., None],
    id_column: str,
    vector_column: str,
    metadata_columns: Sequence[str] | None,
    batch_size: int,
) -> int:
    def write(table: Any) -> int:
        ids, vectors, metadata = _rows(table, id_column, vector_column, metadata_columns)
        try:
            upsert(ids, vectors, metadata)
        except InvalidInputError as error:
            # Blocks have no fixed order, so a row number means something only within its batch.
            raise InvalidInputError(f"in the batch from id {ids[0]!r}: {error}") from None
        return len(ids)

    def report(table: Any) -> dict[str, Any]:
        # Our errors travel as values, because Ray Data turns whatever is raised into an error of its own.
        try:
            outcome: int | Error = write(table)
        except Error as error:
            outcome = error
        return {"outcome": np.array([pickle.dumps(outcome)], object)}

    written = 0
    for row in dataset.map_batches(report, batch_size=batch_size, batch_format="pyarrow").iter_rows():
        outcome = pickle.loads(row["outcome"])
        if isinstance(outcome, Error):
            raise outcome
        written += outcome
    return written


def _rows(
    table: Any, id_column: str, vector_column: str, metadata_columns: Sequence[str] | None
) -> tuple[Any, ...]:
    if metadata_columns is None:
        metadata_columns = [name for name in table.column_names if name not in (id_column, vector_column)]
    for name in (id_column, vector_column, *metadata_columns):
        if name not in table.column_names:
            raise InvalidInputError(f"the dataset has no column {name!r}, only {table.column_names}")
    # Tensor columns are extension types stored as lists, so every kind of column becomes a list of rows.
    vectors = [
        vector
        for chunk in table[vector_column].chunks
        for vector in getattr(chunk, "storage", chunk).to_numpy(zero_copy_only=False)
    ]
    metadata = None
    if metadata_columns:
        rows = table.select(list(metadata_columns)).to_pylist()
        metadata = [{name: value for name, value in row.items() if value is not None} for row in rows]
    return table[id_column].to_pylist(), vectors, metadata
