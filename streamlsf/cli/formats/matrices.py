"""Bare matrices: .npy, the .fvecs family and the .fbin family."""

from __future__ import annotations

import io
import math
import os
import struct
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from streamlsf.cli.formats.batch import Batch, Source, row_ranges
from streamlsf.limits import MAX_DIM

VECS_TYPES = {"fvecs": "<f4", "bvecs": "u1"}
BIN_TYPES = {"fbin": "<f4", "u8bin": "u1", "i8bin": "i1"}


# NumPy itself refuses a longer one.
_MAX_HEADER_BYTES = 10_000
_NARROW_FLOATS = "seems to hold bfloat16 or FP8, whose type NumPy does not save; save it as float32"


@dataclass(frozen=True, kw_only=True)
class StoredArray:
    """An array whose rows are read as they are needed. Not a memory map: that dies if the file shrinks."""

    source: Source
    file: IO[bytes]
    origin: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    by_column: bool = False
    name: str = "it"

    def check_size(self, file_size: int) -> None:
        expected, found = math.prod(self.shape) * self.dtype.itemsize, file_size - self.origin
        if found != expected and not self.dtype.hasobject:
            cause = "is cut short" if found < expected else "holds more than one array"
            raise self.source.error(
                f"the header promises {' by '.join(f'{n:,}' for n in self.shape)} {self.dtype.name}, or "
                f"{expected:,} bytes, but {found:,} follow: the file {cause}, or is of another --format"
            )

    def refuse_narrow_floats(self) -> None:
        if self.dtype.kind == "V" and not self.dtype.names and self.dtype.itemsize <= 2:
            raise self.source.error(f"{self.name} {_NARROW_FLOATS}")

    def read(self, rows: slice) -> NDArray[Any]:
        if self.dtype.hasobject:
            raise self.source.error(
                f"{self.name} holds pickled objects, which are never loaded; "
                "save it as an array of numbers or of fixed-width strings"
            )
        count, width, size = rows.stop - rows.start, math.prod(self.shape[1:]), self.dtype.itemsize
        if not self.by_column:
            array = np.empty((count, *self.shape[1:]), self.dtype)
            _read_into(self.source, self.file, self.origin + rows.start * width * size, array)
            return array
        columns = np.empty((width, count), self.dtype)
        for column in range(width):
            offset = self.origin + (column * self.shape[0] + rows.start) * size
            _read_into(self.source, self.file, offset, columns[column])
        return columns.T


def npy_array(source: Source, file: IO[bytes], file_size: int, name: str) -> StoredArray:
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        field = file.read(2 if old else 4)
        if (length := int.from_bytes(field, "little")) > min(file_size, _MAX_HEADER_BYTES):
            raise ValueError(
                f"its header claims to be {length:,} bytes long; the file has {file_size:,}, "
                f"and the limit for a header is {_MAX_HEADER_BYTES:,}"
            )
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, by_column, dtype = read_header(io.BytesIO(field + file.read(length)))
        if min(shape, default=0) < 0:
            raise ValueError(f"its header gives the shape {shape}")
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        if "'<f1'" in str(error):
            raise source.error(f"{name} {_NARROW_FLOATS}") from error
        raise source.error(f"{name} is not a valid .npy file ({error})") from error
    array = StoredArray(
        source=source,
        file=file,
        origin=file.tell(),
        shape=shape,
        dtype=dtype,
        by_column=by_column and len(shape) > 1,
        name=name,
    )
    array.check_size(file_size)
    return array


def read_npy(source: Source, file: io.BufferedReader) -> Iterator[Batch]:
    array = npy_array(source, file, os.fstat(file.fileno()).st_size, "it")
    shape = array.shape
    array.refuse_narrow_floats()
    if array.dtype.kind not in "fiubO":
        raise source.error(f"it holds values of type {array.dtype}, not real numbers")
    # A single vector counts as one row, and axes of length 1 between rows and components mean nothing.
    if not shape or math.prod(shape[1:-1]) != 1:
        raise source.error(f"it holds an array of shape {shape}, not (rows, dimensions)")
    return _read_matrix(replace(array, shape=(shape[0] if len(shape) > 1 else 1, shape[-1])))


def read_bin(source: Source, file: io.BufferedReader, kind: str) -> Iterator[Batch]:
    header = file.read(8)
    if len(header) < 8:
        raise source.error(f"too short for the header of a .{kind} file")
    shape = struct.unpack("<II", header)
    array = StoredArray(source=source, file=file, origin=8, shape=shape, dtype=np.dtype(BIN_TYPES[kind]))
    array.check_size(os.fstat(file.fileno()).st_size)
    return _read_matrix(array)


def read_vecs(source: Source, file: io.BufferedReader, kind: str) -> Iterator[Batch]:
    size = os.fstat(file.fileno()).st_size
    dim = int.from_bytes(file.read(4), "little", signed=True)
    if not 1 <= dim <= MAX_DIM:
        raise source.error(
            f"not a .{kind} file: it gives {dim:,} as its dimension, and the limit is {MAX_DIM:,}; "
            "check --format"
        )
    source.check_dim(dim)
    record = np.dtype([("dim", "<i4"), ("vector", VECS_TYPES[kind], (dim,))])
    whole, spare = divmod(size, record.itemsize)
    # The wrong element type would make every row but the first look damaged.
    heads = [os.pread(file.fileno(), 4, row * record.itemsize) for row in range(1, min(whole, 9))]
    if len(heads) > 1 and 2 * heads.count(struct.pack("<i", dim)) < len(heads):
        raise source.error(
            f"not a .{kind} file: its rows do not all begin with the dimension; check --format"
        )
    total = whole + bool(spare)
    for rows in row_ranges(source, total):
        records = np.zeros(len(rows), record)
        _read_into(source, file, rows.start * record.itemsize, records[: whole - rows.start])
        problems = {
            slot: f"the row gives {records['dim'][slot]} as its dimension, not {dim}"
            for slot in np.flatnonzero(records["dim"] != dim).tolist()
        }
        if rows.stop > whole:
            problems[len(rows) - 1] = f"the file is cut short: the row has {spare} of {record.itemsize} bytes"
        vectors = np.ascontiguousarray(records["vector"])
        yield Batch(
            vectors=vectors,
            problems=problems,
            places=rows,
            end=rows.stop,
            fraction=rows.stop / total,
            total=total,
        )


def _read_matrix(array: StoredArray) -> Iterator[Batch]:
    total, dim = array.shape
    if total and not array.dtype.hasobject:
        array.source.check_dim(dim)
    for rows in row_ranges(array.source, total):
        vectors = array.read(slice(rows.start, rows.stop))
        if array.dtype.kind == "b":
            vectors = vectors.astype(np.uint8)
        yield Batch(vectors=vectors, places=rows, end=rows.stop, fraction=rows.stop / total, total=total)


def _read_into(source: Source, file: Any, offset: int, array: NDArray[Any]) -> None:
    file.seek(offset)
    if file.readinto(array.reshape(-1).view(np.uint8).data) != array.nbytes:
        raise source.error("the file shrank while it was being read")
