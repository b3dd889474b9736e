"""The exact neighbours of many queries, gathered in one pass over the items that can stop and go on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import msgpack
import numpy as np
from numpy.typing import NDArray

from streamlsf.arrays import Floats, UInt64s, row_lengths
from streamlsf.calibration.stand_ins import NO_ROW_ID, Queries
from streamlsf.filters.matrix import FilterMatrix, fitted_matrix, padded, product_matrix
from streamlsf.kernels import native
from streamlsf.threads import in_threads, shares

_ERROR_BOUND = 3.5 * 0.11  # standard errors, times the relative error of a row rounded to 4 bits


def is_centred(own: UInt64s, metric: str) -> NDArray[np.bool_]:
    """Which of these stored items serve as queries with the mean taken off.

    Under dot, items that share a large mean all want the same few answers, and would say little about others.
    """
    return np.asarray((own != NO_ROW_ID) & (own % 2 == 1) & (metric == "dot"))


@dataclass
class GroundTruth:
    """`GroundTruth` of kernels/calibration/ground_truth.h. A place that is not filled holds NO_ROW_ID."""

    queries: Queries
    wanted: UInt64s
    row_ids: UInt64s
    similarities: Floats

    @classmethod
    def of(cls, queries: Queries, wanted: UInt64s) -> GroundTruth:
        shape = len(wanted), int(wanted.max())
        return cls(queries, wanted, np.full(shape, NO_ROW_ID), np.full(shape, -np.inf, np.float32))

    @classmethod
    def from_bytes(cls, data: bytearray) -> GroundTruth:
        *queries, wanted, row_ids, similarities = (
            np.frombuffer(raw, dtype).reshape(shape).copy() for dtype, shape, raw in msgpack.unpackb(data)
        )
        stored = Queries._make(queries)
        return cls(
            stored if len(stored.centres) else stored._replace(centres=stored.vectors),
            wanted,
            row_ids,
            similarities,
        )

    def to_bytes(self) -> bytes:
        queries = self.queries
        if np.array_equal(queries.centres, queries.vectors):  # as under all metrics but dot
            queries = queries._replace(centres=queries.centres[:0])
        arrays = *queries, self.wanted, self.row_ids, self.similarities
        return bytes(msgpack.packb([(array.dtype.str, array.shape, array.tobytes()) for array in arrays]))

    def gatherer(self, flat: FilterMatrix, threads: int) -> Callable[[UInt64s, Floats], None]:
        """A function that offers items to the queries, by their row ids and vectors."""
        dot = flat.metric == "dot"  # its queries have unit length, and are not centred
        queries, own, centres, radii, _ = self.queries
        spreads = np.ones(len(queries), np.float32) if dot else row_lengths(flat.centred(queries))
        error_bounds = spreads * np.float32(_ERROR_BOUND / math.sqrt(padded(flat.dim)))
        error_bounds += np.float32(1e-5 if flat.metric == "cosine" else 1e-30)
        parts = [
            (part, (product_matrix if dot else fitted_matrix)(flat, queries[part]).kernel)
            for part in shares(len(queries), threads, 256)
        ]
        columns = queries, error_bounds, own, centres, radii, self.wanted, self.row_ids, self.similarities

        def gather(row_ids: UInt64s, vectors: Floats) -> None:
            def run(task: tuple[slice, native.Filters]) -> None:
                part, as_filters = task
                found = as_filters.gather(vectors, row_ids, *(column[part] for column in columns))
                self.row_ids[part].ravel()[:] = np.frombuffer(found.row_ids, np.uint64)
                self.similarities[part].ravel()[:] = np.frombuffer(found.similarities, np.float32)

            in_threads(run, parts, threads)

        return gather
