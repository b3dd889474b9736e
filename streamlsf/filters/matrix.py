"""The filter matrix: a rotation and m rows of 4-bit values, and the routing of vectors through it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamlsf import limits
from streamlsf.arrays import Floats, Offsets, UInt8s, UInt64s, lengths, unit_rows
from streamlsf.errors import InvalidInputError
from streamlsf.filters.plan import Plan
from streamlsf.kernels import native
from streamlsf.theory.tensoring import most_passes
from streamlsf.threads import in_threads, shares

_SPREAD = 1.5  # SOAR's λ
_TWO_LEVELS_FROM = 1_024  # filters
_SLICE_PRODUCTS = 2**30
_FILTERS_PER_READ = 1_500  # scored in the time of reading, rotating and ranking a vector


def padded(size: int) -> int:
    return -(-size // native.PADDING) * native.PADDING


def entry_bytes(dim: int) -> int:
    return native.entry_size(padded(dim))


@dataclass(frozen=True)
class Signatures:
    """Each vector's filters, best first, one vector after another."""

    filters: NDArray[np.uint32]
    ends: Offsets

    def __getitem__(self, rows: slice) -> Signatures:
        ends = self.ends[rows]
        start = self.ends[rows.start - 1] if rows.start else 0
        return Signatures(self.filters[start : ends[-1]], ends - start)

    def copies(self, eta: int) -> Offsets:
        """The number of buckets that each vector belongs in, cut off just above the limit."""
        sizes = lengths(self.ends)
        table = [min(math.comb(size, eta), limits.MAX_COPIES + 1) for size in range(sizes.max(initial=0) + 1)]
        return np.array(table, np.int64)[sizes]


def buckets_of(signatures: Signatures, plan: Plan) -> tuple[UInt64s, Offsets]:
    """The name of every η-subset of the signatures, and the row that each comes from."""
    names = np.frombuffer(
        native.list_buckets(signatures.filters, signatures.ends, plan.eta, plan.m), np.uint64
    )
    return names, np.repeat(np.arange(len(signatures.ends)), signatures.copies(plan.eta))


class FilterMatrix:
    """The arrays are those of `Filters` in kernels.h, which says how they give a score."""

    def __init__(
        self,
        dim: int,
        m: int,
        score_gain: float,
        signs: Floats,
        mean: Floats,
        scale: Floats,
        bias: Floats,
        tiles: UInt8s,
        spread: float = 0.0,
        centres: FilterMatrix | None = None,
    ) -> None:
        self.dim, self.m, self.score_gain = dim, m, score_gain
        self.signs, self.mean, self.scale, self.bias, self.tiles = signs, mean, scale, bias, tiles
        self.spread, self.centres = spread, centres
        self.kernel: native.Filters = native.Filters(
            dim, m, score_gain, signs, mean, scale, bias, tiles, spread, centres.kernel if centres else None
        )

    def rotate(self, vectors: Floats) -> Floats:
        return np.frombuffer(self.kernel.rotate(vectors), np.float32).reshape(-1, padded(self.dim))

    def route(self, unit_vectors: Floats, plan: Plan, threads: int = 1) -> tuple[Signatures, Floats]:
        """The vectors' signatures and best scores."""
        signatures, best_scores = self._route(
            unit_vectors, (plan.update_threshold, plan.min_passes, most_passes(plan)), threads
        )
        if len(too_many := np.flatnonzero(signatures.copies(plan.eta) > limits.MAX_COPIES)):
            raise InvalidInputError(
                f"row {too_many[0]}: the vector would be stored more than {limits.MAX_COPIES:,} times; "
                "use a plan with max_passes"
            )
        return signatures, best_scores

    def best(self, unit_vectors: Floats, count: int, threads: int) -> tuple[NDArray[np.uint32], Floats]:
        """A row of `count` filters for each vector, and its best score."""
        signatures, best_scores = self._route(unit_vectors, (0.0, count, count), threads)
        return signatures.filters.reshape(-1, count), best_scores

    def _route(
        self, unit_vectors: Floats, bounds: tuple[float, int, int], threads: int
    ) -> tuple[Signatures, Floats]:
        parts = in_threads(
            lambda rows: self.kernel.route(unit_vectors[rows], *bounds),
            shares(len(unit_vectors), threads),
            threads,
        )
        sizes = np.concatenate([lengths(np.frombuffer(part.ends, np.int64)) for part in parts])
        filters = np.frombuffer(b"".join(part.filters for part in parts), np.uint32)
        return Signatures(filters, np.cumsum(sizes)), np.frombuffer(
            b"".join(part.best_scores for part in parts), np.float32
        )

    def encode(
        self,
        unit_vectors: Floats,
        row_ids: UInt64s,
        rows: Offsets,
        buckets: UInt64s,
        eta: int,
        threads: int = 1,
    ) -> UInt8s:
        parts = in_threads(
            lambda part: self.kernel.encode(unit_vectors, row_ids, rows[part], buckets[part], eta),
            shares(len(rows), threads, 1024),
            threads,
        )
        return np.frombuffer(b"".join(parts), np.uint8).reshape(-1, entry_bytes(self.dim))

    def flattened(self) -> FilterMatrix:
        """One filter that says nothing, with the same rotation and mean."""
        return _blank(self.dim, 1, 0.0, self.signs, self.mean)


def _blank(dim: int, m: int, score_gain: float, signs: Floats, mean: Floats) -> FilterMatrix:
    scale, bias = np.zeros((2, padded(m)), np.float32)
    return FilterMatrix(
        dim, m, score_gain, signs, mean, scale, bias, np.zeros(padded(m) * padded(dim) // 2, np.uint8)
    )


def random_signs(dim: int, rng: np.random.Generator) -> Floats:
    return rng.choice(np.array([-1, 1], np.float32), (native.ROTATION_ROUNDS, padded(dim)))


def flat_matrix(dim: int, signs: Floats, mean: Floats) -> FilterMatrix:
    """`mean` is the origin that codes are taken from. It shifts no score."""
    rotation = _blank(dim, 1, 0.0, signs, np.zeros(padded(dim), np.float32))
    return _blank(dim, 1, 0.0, signs, rotation.rotate(mean)[0])


def gaussian_matrix(flat: FilterMatrix, m: int, rng: np.random.Generator) -> FilterMatrix:
    """Rows that score any unit vector as N(0, 1). They depend on no data."""
    matrix = _blank(flat.dim, m, 0.0, flat.signs, flat.mean)
    for rows in _chunks(matrix):
        drawn = rng.standard_normal((rows.stop - rows.start, padded(flat.dim)), np.float32)
        levels = _set_levels(matrix, rows, drawn)
        matrix.scale[rows] = np.sqrt(_row_dots(drawn, drawn) / _row_dots(levels, levels))
        matrix.bias[rows] = matrix.scale[rows] * (levels @ flat.mean)
    return matrix


def fitted_matrix(flat: FilterMatrix, centres: Floats) -> FilterMatrix:
    """Rows that score √d times the cosine with each unit centre.

    Only a centre's offset from the mean is rounded, so data in a narrow cone keeps its detail.
    """
    gain = math.sqrt(flat.dim)
    matrix = _blank(flat.dim, len(centres), gain, flat.signs, flat.mean)
    for rows in _chunks(matrix):
        offsets = flat.rotate(centres[rows]) - flat.mean
        levels = _set_levels(matrix, rows, offsets)
        matrix.scale[rows] = (
            gain * _row_dots(offsets, offsets) / np.maximum(_row_dots(offsets, levels), 1e-30)
        )
        matrix.bias[rows] = gain * (offsets @ flat.mean)
    return matrix


def routing_matrix(flat: FilterMatrix, directions: Floats, plan: Plan) -> FilterMatrix:
    """Fitted filters for this plan. If it takes two levels, similar ones must share their tiles."""
    rows = fitted_matrix(flat, directions)
    centres = fitted_matrix(flat, tile_centres(directions)) if has_two_levels(plan) else None
    spread = _SPREAD if _has_fixed_copies(plan) else 0.0
    return FilterMatrix(
        rows.dim,
        rows.m,
        rows.score_gain,
        rows.signs,
        rows.mean,
        rows.scale,
        rows.bias,
        rows.tiles,
        spread,
        centres,
    )


def _has_fixed_copies(plan: Plan) -> bool:
    return (
        plan.eta == 1 and plan.min_passes == plan.max_passes and plan.min_passes <= limits.MAX_PLANNED_COPIES
    )


def has_two_levels(plan: Plan) -> bool:
    return _has_fixed_copies(plan) and plan.m >= _TWO_LEVELS_FROM and plan.m % native.LANES == 0


def slice_rows(matrix: FilterMatrix) -> int:
    """About as many vectors as are routed in ten milliseconds."""
    scored = 2 * matrix.centres.m if matrix.centres else matrix.m
    return max(_SLICE_PRODUCTS // ((scored + _FILTERS_PER_READ) * padded(matrix.dim)), 64)


def tile_centres(directions: Floats) -> Floats:
    return unit_rows(directions.reshape(-1, native.LANES, directions.shape[1]).sum(axis=1))


def _chunks(matrix: FilterMatrix) -> list[slice]:
    size = padded(2**17 // matrix.dim)
    return [slice(start, min(start + size, matrix.m)) for start in range(0, matrix.m, size)]


def _row_dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)  # type: ignore[no-any-return]


def _set_levels(matrix: FilterMatrix, rows: slice, values: Floats) -> Floats:
    """Rounds the rows to 16 levels, packs them into their tiles, and returns the levels."""
    count, width = values.shape
    steps = native.FINE_STEP * np.sqrt(_row_dots(values, values) / width)
    codes = np.zeros((padded(count), width), np.uint8)
    codes[:count] = np.clip(values / np.maximum(steps, 1e-30)[:, None] + 8, 0, 15)
    tiles = np.frombuffer(native.pack_tiles(codes, width), np.uint8)
    matrix.tiles[rows.start * width // 2 :][: len(tiles)] = tiles
    return codes[:count] - np.float32(7.5)
