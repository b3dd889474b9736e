"""Writes items so that they read back equal."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from streamlsf.cli.formats.batch import import_extra
from streamlsf.cli.formats.parquet import JSON_IDS_KEY
from streamlsf.cli.formats.tagged_json import metadata_to_json
from streamlsf.results import Id, Item


class ByteSink(Protocol):
    def write(self, data: bytes, /) -> object: ...


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def write_jsonl(file: ByteSink, chunks: Iterable[Sequence[Item]], dim: int) -> None:
    components = ",".join(["%.9g"] * dim)  # nine digits pin down any float32
    for chunk in chunks:
        lines = []
        for item in chunk:
            metadata = (
                "" if item.metadata is None else f', "metadata": {_json(metadata_to_json(item.metadata))}'
            )
            vector = components % tuple(item.vector.tolist())
            lines.append(f'{{"id": {_json(item.id)}, "vector": [{vector}]{metadata}}}\n')
        file.write("".join(lines).encode())


def write_parquet(file: ByteSink, chunks: Iterable[Sequence[Item]], dim: int, ids: Iterable[Id]) -> None:
    """`ids` are those of all the chunks, and decide the type of the id column."""
    arrow = import_extra("pyarrow", "parquet", "writing Parquet")
    parquet = import_extra("pyarrow.parquet", "parquet", "writing Parquet")
    id_types = set(map(type, ids))
    mixed = len(id_types) > 1
    schema = arrow.schema(
        {
            "id": arrow.string() if str in id_types else arrow.int64(),
            "vector": arrow.list_(arrow.float32(), dim),
            "metadata": arrow.large_string(),
        },
        metadata={JSON_IDS_KEY: b"true"} if mixed else None,
    )
    with parquet.ParquetWriter(file, schema, use_dictionary=False) as writer:
        for chunk in chunks:
            columns = [
                [_json(item.id) if mixed else item.id for item in chunk],
                arrow.FixedSizeListArray.from_arrays(np.concatenate([item.vector for item in chunk]), dim),
                [None if item.metadata is None else _json(metadata_to_json(item.metadata)) for item in chunk],
            ]
            writer.write_table(arrow.table(columns, schema=schema))
