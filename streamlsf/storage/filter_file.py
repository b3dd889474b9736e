"""A generation's filter matrix as an immutable, checksummed, memory-mapped file."""

from __future__ import annotations

import dataclasses
import mmap
import os
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from streamlsf.descriptors import Descriptor
from streamlsf.errors import CorruptIndexError
from streamlsf.filters.matrix import FilterMatrix, padded
from streamlsf.kernels import native
from streamlsf.storage.index_folder import FILTER_FILE, UNFINISHED, write_file
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.state import Generation

# The magic, dim, m, score gain, spread, number of tile centres, metric, outlier radius and outlier filters,
# padded to a cache line.
_HEADER = struct.Struct("<8sIIffIIfI24x")
_METRICS = ("cosine", "dot", "euclidean")
_MAGIC = b"LSFILTER"
_LEAST_MAPPED = 2**16  # bytes: a mapping holds a descriptor, and small indexes come in thousands


def _name_of(generation: int) -> str:
    return f"filters-{generation}.bin"


def path_of(folder: Path, generation: int) -> Path:
    return folder / _name_of(generation)


def save(folder: Descriptor, generation: int, matrix: FilterMatrix) -> int:
    """Returns the checksum, which the state record keeps."""
    arrays: list[Any] = [matrix.signs, matrix.mean]
    for level in filter(None, (matrix, matrix.centres)):
        arrays += [level.scale, level.bias, level.tiles]
        if level.query_bias is not None:
            arrays.append(level.query_bias)
    header = _HEADER.pack(
        _MAGIC,
        matrix.dim,
        matrix.m,
        matrix.score_gain,
        matrix.spread,
        matrix.centres.m if matrix.centres else 0,
        _METRICS.index(matrix.metric),
        matrix.outlier_radius,
        matrix.outlier_filters,
    )
    parts = [memoryview(header), *(array.data.cast("B") for array in arrays)]
    write_file(folder, _name_of(generation), parts)
    checksum = 0
    for part in parts:
        checksum = native.checksum(part, checksum)
    return checksum


def _read(file: BinaryIO, size: int) -> memoryview:
    """To the start of a cache line, like a mapped file."""
    room = np.zeros(size + _HEADER.size, np.uint8)
    aligned = room[-room.ctypes.data % _HEADER.size :][:size]
    aligned[:] = np.frombuffer(file.read(size).ljust(size), np.uint8)
    return aligned.data.toreadonly()


def load(folder: Path, generation: Generation) -> FilterMatrix:
    path = path_of(folder, generation.number)
    advice = "`streamlsf rebuild` makes new filters from the stored vectors"
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = memoryview(
                mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
                if size >= _LEAST_MAPPED
                else _read(file, size)
            )
    except FileNotFoundError:
        raise CorruptIndexError(f"{path} is missing; {advice}") from None
    if size <= _HEADER.size or native.checksum(data) != generation.file_checksum:
        raise CorruptIndexError(f"{path} is cut short or fails its checksum; {advice}")
    return _matrix_in(data)


def _matrix_in(data: memoryview) -> FilterMatrix:
    _, dim, m, score_gain, spread, tile_count, metric_number, radius, outlier_filters = _HEADER.unpack_from(
        data
    )
    offset, metric = _HEADER.size, _METRICS[metric_number]

    def take(count: int, dtype: type = np.float32) -> Any:
        nonlocal offset
        array: Any = np.frombuffer(data, dtype, count, offset)
        offset += array.nbytes
        return array

    def take_level(count: int) -> FilterMatrix:
        rows = padded(count)
        scale, bias, tiles = take(rows), take(rows), take(rows * padded(dim) // 2, np.uint8)
        query_bias = take(rows) if metric == "dot" else None
        return FilterMatrix(
            dim, count, score_gain, signs, mean, scale, bias, tiles, metric=metric, query_bias=query_bias
        )

    signs, mean = take(native.ROTATION_ROUNDS * padded(dim)), take(padded(dim))
    return dataclasses.replace(
        take_level(m),
        spread=spread,
        centres=take_level(tile_count) if tile_count else None,
        outlier_radius=radius,
        outlier_filters=outlier_filters,
    )


class _MappedMatrices:
    def __init__(self) -> None:
        self.by_file: dict[tuple[int, int], FilterMatrix] = {}


def matrix_of(environment: Environment, generation: Generation) -> FilterMatrix:
    """Mapped once in each process. The two latest stay: the serving one, and the one being built."""
    mapped, name = environment.cache.of(_MappedMatrices), (generation.number, generation.file_checksum)
    if (matrix := mapped.by_file.get(name)) is None:
        matrix = load(environment.path, generation)
        mapped.by_file = dict([*list(mapped.by_file.items())[-1:], (name, matrix)])
    return matrix


def others(folder: Descriptor, kept: list[int]) -> list[str]:
    """Needs the write lock: only under it is no file on its way to being named by a commit."""
    return [
        name
        for name in os.listdir(folder.fileno())
        if (found := FILTER_FILE.fullmatch(name.removesuffix(UNFINISHED)))
        and (int(found[1]) not in kept or name.endswith(UNFINISHED))
    ]
