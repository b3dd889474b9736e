"""Bare matrices: .npy, the .fvecs family and the .fbin family."""

from __future__ import annotations

import io
import math
import os
import struct
import tokenize
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamlsf.cli.formats.batch import Batch, Source, row_ranges
from streamlsf.limits import MAX_DIM

VECS_TYPES = {"fvecs": "<f4", "bvecs": "u1"}
BIN_TYPES = {"fbin": "<f4", "u8bin": "u1", "i8bin": "i1"}


def read_npy(source: Source, file: io.BufferedReader) -> Iterator[Batch]:
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, by_column, dtype = read_header(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise source.error(f"not a valid .npy file ({error})") from error
    if dtype.hasobject:
        raise source.error("it holds pickled objects, which are never loaded; save numpy.stack(rows) instead")
    if dtype.kind not in "fiub":
        raise source.error(f"it holds values of type {dtype}, not real numbers")
    # A single vector counts as one row, and axes of length 1 between rows and components mean nothing.
    if not shape or min(shape) < 0 or math.prod(shape[1:-1]) != 1:
        raise source.error(f"it holds an array of shape {shape}, not (rows, dimensions)")
    total = shape[0] if len(shape) > 1 else 1
    return _read_matrix(source, file, total, shape[-1], dtype, by_column=by_column)


def read_bin(source: Source, file: io.BufferedReader, kind: str) -> Iterator[Batch]:
    header = file.read(8)
    if len(header) < 8:
        raise source.error(f"too short for the header of a .{kind} file")
    total, dim = struct.unpack("<II", header)
    return _read_matrix(source, file, total, dim, np.dtype(BIN_TYPES[kind]), by_column=False)


def read_vecs(source: Source, file: io.BufferedReader, kind: str) -> Iterator[Batch]:
    size = os.fstat(file.fileno()).st_size
    dim = int.from_bytes(file.read(4), "little", signed=True)
    if not 1 <= dim <= MAX_DIM:
        raise source.error(f"not a .{kind} file: it gives {dim:,} as its dimension; check --format")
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
            vectors=vectors, problems=problems, places=rows, end=rows.stop, fraction=rows.stop / total
        )


def _read_matrix(
    source: Source, file: io.BufferedReader, total: int, dim: int, dtype: np.dtype[Any], *, by_column: bool
) -> Iterator[Batch]:
    origin = file.tell()
    expected, found = total * dim * dtype.itemsize, os.fstat(file.fileno()).st_size - origin
    if found != expected:
        cause = "is cut short" if found < expected else "holds more than one array"
        raise source.error(
            f"the header promises {total:,} rows of {dim:,} {dtype.name}, or {expected:,} bytes, "
            f"but {found:,} follow: the file {cause}, or is of another --format"
        )
    if total:
        source.check_dim(dim)
    for rows in row_ranges(source, total):
        if by_column:
            vectors = np.empty((dim, len(rows)), dtype).T
            for column in range(dim):
                _read_into(
                    source, file, origin + (column * total + rows.start) * dtype.itemsize, vectors[:, column]
                )
        else:
            vectors = np.empty((len(rows), dim), dtype)
            _read_into(source, file, origin + rows.start * dim * dtype.itemsize, vectors)
        if dtype.kind == "b":
            vectors = vectors.astype(np.uint8)
        yield Batch(vectors=vectors, places=rows, end=rows.stop, fraction=rows.stop / total)


def _read_into(source: Source, file: io.BufferedReader, offset: int, array: NDArray[Any]) -> None:
    # Not a memory map: a file that shrinks under one kills the process.
    file.seek(offset)
    if file.readinto(array.reshape(-1).view(np.uint8).data) != array.nbytes:
        raise source.error("the file shrank while it was being read")
