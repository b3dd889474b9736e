"""A generation's filter matrix as an immutable, checksummed, memory-mapped file."""

from __future__ import annotations

import mmap
import os
import struct
from pathlib import Path

import numpy as np

from streamlsf.errors import CorruptIndexError
from streamlsf.filters.matrix import FilterMatrix, padded
from streamlsf.kernels import native
from streamlsf.storage.index_folder import FILTER_FILE, UNFINISHED, write_file
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.state import Generation

_HEADER = struct.Struct(
    "<8sIIf44x"
)  # magic, dim, m, score_gain; padded so that the arrays start on a cache line
_MAGIC = b"LSFILTER"


def path_of(folder: Path, generation: int) -> Path:
    return folder / f"filters-{generation}.bin"


def save(folder: Path, generation: int, matrix: FilterMatrix) -> int:
    """Returns the checksum, which the state record keeps."""
    arrays = (matrix.signs, matrix.mean, matrix.scale, matrix.bias, matrix.tiles)
    parts = [
        memoryview(_HEADER.pack(_MAGIC, matrix.dim, matrix.m, matrix.score_gain)),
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
    _, dim, m, score_gain = _HEADER.unpack_from(data)
    ends = np.cumsum([native.ROTATION_ROUNDS * padded(dim), padded(dim), padded(m), padded(m)])
    signs, mean, scale, bias = np.split(np.frombuffer(data, np.float32, ends[-1], _HEADER.size), ends[:-1])
    tiles = np.frombuffer(data, np.uint8, offset=_HEADER.size + 4 * int(ends[-1]))
    return FilterMatrix(dim, m, score_gain, signs, mean, scale, bias, tiles)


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
