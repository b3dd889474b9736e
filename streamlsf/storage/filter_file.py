"""A generation's filter matrix as an immutable, checksummed, memory-mapped file."""

from __future__ import annotations

import mmap
import os
import struct
from pathlib import Path
from typing import Any

import numpy as np

from streamlsf.errors import CorruptIndexError
from streamlsf.filters.matrix import FilterMatrix, padded
from streamlsf.kernels import native
from streamlsf.storage.index_folder import FILTER_FILE, UNFINISHED, write_file
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.state import Generation

# The magic, dim, m, score gain, spread and number of tile centres, padded to a cache line.
_HEADER = struct.Struct("<8sIIffI36x")
_MAGIC = b"LSFILTER"


def path_of(folder: Path, generation: int) -> Path:
    return folder / f"filters-{generation}.bin"


def save(folder: Path, generation: int, matrix: FilterMatrix) -> int:
    """Returns the checksum, which the state record keeps."""
    arrays: list[Any] = [matrix.signs, matrix.mean, matrix.scale, matrix.bias, matrix.tiles]
    if centres := matrix.centres:
        arrays += [centres.scale, centres.bias, centres.tiles]
    parts = [
        memoryview(
            _HEADER.pack(
                _MAGIC, matrix.dim, matrix.m, matrix.score_gain, matrix.spread, centres.m if centres else 0
            )
        ),
        *(a.data.cast("B") for a in arrays),
    ]
    write_file(path_of(folder, generation), parts)
    checksum = 0
    for part in parts:
        checksum = native.checksum(part, checksum)
    return checksum


def load(folder: Path, generation: Generation) -> FilterMatrix:
    path = path_of(folder, generation.number)
    advice = "`streamlsf rebuild` makes new filters from the stored vectors"
    try:
        with path.open("rb") as file:
            whole = os.fstat(file.fileno()).st_size > _HEADER.size
            data = memoryview(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) if whole else b"")
    except FileNotFoundError:
        raise CorruptIndexError(f"{path} is missing; {advice}") from None
    if not whole or native.checksum(data) != generation.file_checksum:
        raise CorruptIndexError(f"{path} is cut short or fails its checksum; {advice}")
    _, dim, m, score_gain, spread, tile_count = _HEADER.unpack_from(data)
    sizes = [4 * native.ROTATION_ROUNDS * padded(dim), 4 * padded(dim)]
    for rows in map(padded, (m, tile_count)):
        sizes += [4 * rows, 4 * rows, rows * padded(dim) // 2]
    arrays: list[Any] = np.split(np.frombuffer(data, np.uint8, offset=_HEADER.size), np.cumsum(sizes)[:-1])
    signs, mean, scale, bias, _, centre_scale, centre_bias, _ = (array.view(np.float32) for array in arrays)
    centres = None
    if tile_count:
        centres = FilterMatrix(dim, tile_count, score_gain, signs, mean, centre_scale, centre_bias, arrays[7])
    return FilterMatrix(dim, m, score_gain, signs, mean, scale, bias, arrays[4], spread, centres)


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


def others(folder: Path, kept: list[int]) -> list[Path]:
    """Needs the write lock: only under it is no file on its way to being named by a commit."""
    return [
        folder / name
        for name in os.listdir(folder)
        if (found := FILTER_FILE.fullmatch(name.removesuffix(UNFINISHED)))
        and (int(found[1]) not in kept or name.endswith(UNFINISHED))
    ]
