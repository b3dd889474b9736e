"""The exact neighbours of many queries, gathered in one pass over the items that can stop and go on."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields

import msgpack
import numpy as np

from streamlsf.arrays import Floats, Numbers
from streamlsf.filters.matrix import FilterMatrix, fitted_matrix, padded

NOBODY = np.uint64(2**64 - 1)

_DOUBT = 3.5 * 0.11  # standard errors, times the relative error of a row rounded to 4 bits


@dataclass
class Neighbours:
    """`Neighbours` of neighbours.h. A place that is not filled holds NOBODY."""

    queries: Floats
    own: Numbers
    wanted: Numbers
    numbers: Numbers
    similarities: Floats

    @classmethod
    def of(cls, queries: Floats, own: Numbers, wanted: Numbers) -> Neighbours:
        shape = len(queries), int(wanted.max())
        return cls(queries, own, wanted, np.full(shape, NOBODY), np.full(shape, -2, np.float32))

    @classmethod
    def from_bytes(cls, data: bytearray) -> Neighbours:
        return cls(*(np.frombuffer(raw, dtype).reshape(shape) for dtype, shape, raw in msgpack.unpackb(data)))

    def to_bytes(self) -> bytes:
        arrays = [getattr(self, field.name) for field in fields(self)]
        return bytes(msgpack.packb([(array.dtype.str, array.shape, array.tobytes()) for array in arrays]))

    def gather(self, flat: FilterMatrix, chunks: Iterable[tuple[Numbers, Floats]]) -> None:
        as_filters = fitted_matrix(flat, self.queries).kernel
        spreads = np.linalg.norm(flat.rotate(self.queries) - flat.mean, axis=1)
        doubts = spreads * np.float32(_DOUBT / math.sqrt(padded(flat.dim))) + np.float32(1e-5)
        for numbers, units in chunks:
            found, similarities = as_filters.gather(
                units, numbers, self.queries, doubts, self.own, self.wanted, self.numbers, self.similarities
            )
            self.numbers = np.frombuffer(found, np.uint64).reshape(self.numbers.shape)
            self.similarities = np.frombuffer(similarities, np.float32).reshape(self.numbers.shape)
