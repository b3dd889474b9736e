"""HDF5 as ann-benchmarks writes it, and any other with a matrix and columns beside it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from streamlsf.cli.formats.batch import Batch, Source, import_extra, row_ranges
from streamlsf.cli.formats.columns import VECTOR_NAMES, choose_columns, find_column, fold, listing
from streamlsf.cli.formats.scalars import plain
from streamlsf.cli.formats.typed import attach_ids, attach_metadata

# Holds the compressed chunks that one batch cuts through, so that the next need not inflate them again.
_CHUNK_CACHE_BYTES = 2**26


def read_hdf5(source: Source) -> Iterator[Batch]:
    h5py = import_extra("h5py", "hdf5", f"reading {source.name}")
    try:
        with h5py.File(source.path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES, rdcc_nslots=10_007) as file:
            datasets: dict[str, Any] = {}
            file.visititems(
                lambda name, node: datasets.update({name: node} if hasattr(node, "shape") else {})
            )
            _check_kind(source, file)
            yield from _read(source, datasets)
    except (OSError, RuntimeError) as error:
        raise source.error(f"not a readable HDF5 file ({error})") from error


def _check_kind(source: Source, file: Any) -> None:
    if "PYTABLES_FORMAT_VERSION" in file.attrs and any("pandas_type" in node.attrs for node in file.values()):
        raise source.error(
            "pandas wrote this file, partly as pickles, which are never loaded; use to_parquet"
        )
    distance = _text(file.attrs.get("distance", "angular"))
    if isinstance(distance, str) and distance not in ("angular", "cosine"):
        source.note(f"warning: this set is meant for {distance} distance, and the index ranks by cosine")


def _text(value: Any) -> Any:
    """HDF5 gives its strings as bytes."""
    try:
        return value.decode() if isinstance(value, bytes) else plain(value)
    except UnicodeDecodeError:
        return plain(value)


def _choose_matrix(source: Source, datasets: dict[str, Any]) -> str:
    matrices = [name for name, data in datasets.items() if data.ndim == 2 and data.dtype.kind in "fiu"]
    if (wanted := source.options.vector_column) is not None:
        name = list(datasets)[find_column(source, list(datasets), wanted.lstrip("/"), "--vector-column")]
        if name not in matrices:
            raise source.error(f"the dataset {name!r} is not a matrix of numbers")
        return name
    usual = [name for name in matrices if fold(name) == ("test" if source.queries else "train")]
    named = [name for name in matrices if fold(name) in VECTOR_NAMES]
    found = usual or named or [name for name in matrices if fold(name) not in ("neighbors", "distances")]
    if not found:
        raise source.error("it holds no two-dimensional dataset of vectors")
    if len(found) > 1:
        raise source.error(
            f"the vectors could be in {listing([*map(repr, found)])}; choose with --vector-column"
        )
    return found[0]


def _read(source: Source, datasets: dict[str, Any]) -> Iterator[Batch]:
    matrix = _choose_matrix(source, datasets)
    total, dim = datasets[matrix].shape
    source.check_dim(dim)
    group, _, matrix_name = matrix.rpartition("/")
    beside = {
        name.rpartition("/")[2]: data for name, data in datasets.items() if name.rpartition("/")[0] == group
    }
    names = [matrix_name, *(name for name, data in beside.items() if data.shape == (total,))]
    columns = choose_columns(
        replace(source, options=replace(source.options, vector_column=matrix_name)),
        names,
        lists={0},
        numbers=(),
        sample=lambda column: beside[names[column]][:100].tolist(),
    )
    unread = [repr(name) for name, data in beside.items() if name not in names and data.ndim == 1]
    if unread and not source.queries:
        source.note(f"warning: {listing(unread)} left out, for not having {total:,} rows like the vectors")
    source.note(columns.describe(names))

    def values(column: int, rows: range) -> list[Any]:
        data = beside[names[column]][rows.start : rows.stop]
        found: list[Any] = data.tolist()
        return found if data.dtype.kind in "fiub" else [_text(value) for value in found]

    for rows in row_ranges(source, total):
        vectors = datasets[matrix][rows.start : rows.stop]
        batch = Batch(vectors=vectors, places=rows, end=rows.stop, fraction=rows.stop / total)
        if columns.id is not None:
            attach_ids(source, batch, values(columns.id, rows))
        attach_metadata(batch, {names[column]: values(column, rows) for column in columns.metadata})
        yield batch
