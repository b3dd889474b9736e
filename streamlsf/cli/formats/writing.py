"""Writes items so that they read back equal."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from streamlsf.cli.formats.arrow_tables import JSON_IDS_KEY, METRIC_KEY
from streamlsf.cli.formats.batch import import_extra
from streamlsf.cli.formats.tagged_json import metadata_to_json, printable_json
from streamlsf.results import Id, Item


class ByteSink(Protocol):
    def write(self, data: bytes, /) -> object: ...


def write_jsonl(file: ByteSink, chunks: Iterable[Sequence[Item]], dim: int) -> None:
    components = ",".join(["%.9g"] * dim)  # nine digits pin down any float32
    for chunk in chunks:
        lines = []
        for item in chunk:
            metadata = (
                ""
                if item.metadata is None
                else f', "metadata": {printable_json(metadata_to_json(item.metadata))}'
            )
            vector = components % tuple(item.vector.tolist())
            lines.append(f'{{"id": {printable_json(item.id)}, "vector": [{vector}]{metadata}}}\n')
        file.write("".join(lines).encode())


def write_parquet(
    file: ByteSink, chunks: Iterable[Sequence[Item]], dim: int, ids: Iterable[Id], metric: str
) -> None:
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
        metadata={METRIC_KEY: metric} | ({JSON_IDS_KEY: "true"} if mixed else {}),
    )
    with parquet.ParquetWriter(file, schema, use_dictionary=False) as writer:
        for chunk in chunks:
            columns = [
                [printable_json(item.id) if mixed else item.id for item in chunk],
                arrow.FixedSizeListArray.from_arrays(np.concatenate([item.vector for item in chunk]), dim),
                [
                    None if item.metadata is None else printable_json(metadata_to_json(item.metadata))
                    for item in chunk
                ],
            ]
            writer.write_table(arrow.table(columns, schema=schema))
