"""The filter matrix: a rotation and m rows of 4-bit values, and the routing of vectors through it."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamlsf import limits
from streamlsf.arrays import Floats, Offsets, UInt8s, UInt64s, lengths, mean_of, unit_rows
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

    def take(self, rows: Offsets) -> Signatures:
        sizes = lengths(self.ends)[rows]
        ends = np.cumsum(sizes)
        return Signatures(
            self.filters[np.arange(sizes.sum()) + np.repeat(self.ends[rows] - ends, sizes)], ends
        )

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


@dataclass(eq=False)
class FilterMatrix:
    """The fields are those of `Filters` in kernels.h, which says how they give a score."""

    dim: int
    m: int
    score_gain: float
    signs: Floats
    mean: Floats
    scale: Floats
    bias: Floats
    tiles: UInt8s
    spread: float = 0.0
    centres: FilterMatrix | None = None
    metric: str = "cosine"
    query_bias: Floats | None = None  # under dot, where queries rank the filters otherwise than items do
    outlier_radius: float = 0.0
    outlier_filters: int = 0

    def __post_init__(self) -> None:
        self.kernel: native.Filters = self._kernel(
            self.bias, self.centres.kernel if self.centres else None, False
        )
        self.query_kernel: native.Filters = self.kernel
        if self.query_bias is not None:
            self.query_kernel = self._kernel(
                self.query_bias, self.centres.query_kernel if self.centres else None, True
            )

    def _kernel(self, bias: Floats, centres: native.Filters | None, ranks_by_product: bool) -> native.Filters:
        return native.Filters(
            *(self.dim, self.m, self.score_gain, self.signs, self.mean, self.scale, bias, self.tiles),
            *(self.spread, centres, self.metric, ranks_by_product, self.outlier_radius, self.outlier_filters),
        )

    def centred(self, vectors: Floats) -> Floats:
        """Rotated, and less the mean."""
        if self.metric == "cosine":
            return self.rotate(vectors) - self.mean
        return self.rotate(vectors - self.mean[: self.dim])

    def distances(self, scores: Floats) -> Floats:
        """From items to the fitted filters that they have these scores with: 1 − cosine, or Euclidean."""
        if self.metric == "cosine":
            return np.maximum(1 - scores / np.float32(self.score_gain), np.float32(0))
        return np.sqrt(np.maximum(-2 * scores, np.float32(0)))

    def rotate(self, vectors: Floats) -> Floats:
        return np.frombuffer(self.kernel.rotate(vectors), np.float32).reshape(-1, padded(self.dim))

    def bounds_for(self, plan: Plan) -> tuple[float, int, int]:
        """The score that an item's filters must reach, and how many of them it has at least and at most."""
        threshold = plan.update_threshold
        if self.metric != "cosine":  # it is minus a distance
            threshold *= abs(threshold) / 2
        return threshold, plan.min_passes, most_passes(plan)

    def route(self, vectors: Floats, plan: Plan, threads: int = 1) -> tuple[Signatures, Floats]:
        """The vectors' signatures and best scores."""
        signatures, best_scores = self._route(vectors, self.bounds_for(plan), threads)
        if len(too_many := np.flatnonzero(signatures.copies(plan.eta) > limits.MAX_COPIES)):
            raise InvalidInputError(
                f"row {too_many[0]}: the vector would be stored more than {limits.MAX_COPIES:,} times; "
                "use a plan with max_passes"
            )
        return signatures, best_scores

    def best(self, vectors: Floats, count: int, threads: int) -> tuple[NDArray[np.uint32], Floats]:
        """A row of `count` filters for each vector, and its best score."""
        signatures, best_scores = self._route(vectors, (0.0, count, count), threads)
        return signatures.filters.reshape(-1, count), best_scores

    def _route(
        self, vectors: Floats, bounds: tuple[float, int, int], threads: int
    ) -> tuple[Signatures, Floats]:
        parts = in_threads(
            lambda rows: self.kernel.route(vectors[rows], *bounds),
            shares(len(vectors), threads),
            threads,
        )
        sizes = np.concatenate([lengths(np.frombuffer(part.ends, np.int64)) for part in parts])
        filters = np.frombuffer(b"".join(part.filters for part in parts), np.uint32)
        return Signatures(filters, np.cumsum(sizes)), np.frombuffer(
            b"".join(part.best_scores for part in parts), np.float32
        )

    def encode(
        self,
        vectors: Floats,
        row_ids: UInt64s,
        rows: Offsets,
        buckets: UInt64s,
        eta: int,
        threads: int = 1,
    ) -> UInt8s:
        parts = in_threads(
            lambda part: self.kernel.encode(vectors, row_ids, rows[part], buckets[part], eta),
            shares(len(rows), threads, 1024),
            threads,
        )
        return np.frombuffer(b"".join(parts), np.uint8).reshape(-1, entry_bytes(self.dim))

    def flattened(self) -> FilterMatrix:
        """One filter that says nothing, with the same rotation and mean."""
        return _blank(self.dim, 1, 0.0, self.signs, self.mean, self.metric)


def _blank(dim: int, m: int, score_gain: float, signs: Floats, mean: Floats, metric: str) -> FilterMatrix:
    scale, bias, query_bias = np.zeros((3, padded(m)), np.float32)
    tiles = np.zeros(padded(m) * padded(dim) // 2, np.uint8)
    return FilterMatrix(
        *(dim, m, score_gain, signs, mean, scale, bias, tiles),
        metric=metric,
        query_bias=query_bias if metric == "dot" else None,
    )


def random_signs(dim: int, rng: np.random.Generator) -> Floats:
    return rng.choice(np.array([-1, 1], np.float32), (native.ROTATION_ROUNDS, padded(dim)))


def flat_matrix(dim: int, signs: Floats, mean: Floats, metric: str = "cosine") -> FilterMatrix:
    """`mean` is the origin that codes are taken from. It shifts no similarity."""
    if metric != "cosine":
        return _blank(dim, 1, 0.0, signs, np.pad(mean, (0, padded(dim) - dim)), metric)
    rotation = _blank(dim, 1, 0.0, signs, np.zeros(padded(dim), np.float32), metric)
    return _blank(dim, 1, 0.0, signs, rotation.rotate(mean)[0], metric)


def gaussian_matrix(flat: FilterMatrix, m: int, rng: np.random.Generator) -> FilterMatrix:
    """Rows that score any unit vector as N(0, 1). They depend on no data."""
    matrix = _blank(flat.dim, m, 0.0, flat.signs, flat.mean, flat.metric)
    for rows in _chunks(matrix):
        drawn = rng.standard_normal((rows.stop - rows.start, padded(flat.dim)), np.float32)
        levels = _set_levels(matrix, rows, drawn)
        matrix.scale[rows] = np.sqrt(_row_dots(drawn, drawn) / _row_dots(levels, levels))
        matrix.bias[rows] = matrix.scale[rows] * (levels @ flat.mean)
    return matrix


def fitted_matrix(flat: FilterMatrix, centres: Floats) -> FilterMatrix:
    """Rows that score √d times the cosine with each unit centre, or else minus half the squared distance.

    Only a centre's offset from the mean is rounded, so data in a narrow cone keeps its detail.
    """
    cosine = flat.metric == "cosine"
    gain = math.sqrt(flat.dim) if cosine else 1.0
    matrix = _blank(flat.dim, len(centres), gain, flat.signs, flat.mean, flat.metric)
    for rows in _chunks(matrix):
        offsets = flat.centred(centres[rows])
        energies = _set_offsets(matrix, rows, offsets)
        matrix.bias[rows] = gain * (offsets @ flat.mean) if cosine else -energies / 2
    return matrix


def product_matrix(flat: FilterMatrix, unit_vectors: Floats) -> FilterMatrix:
    """Rows that score an item's product with each vector, plus its base."""
    matrix = _blank(flat.dim, len(unit_vectors), 1.0, flat.signs, flat.mean, flat.metric)
    for rows in _chunks(matrix):
        _set_offsets(matrix, rows, flat.rotate(unit_vectors[rows]))
        matrix.bias[rows] = unit_vectors[rows] @ flat.mean[: flat.dim].astype(np.float64)
    return matrix


def routing_matrix(flat: FilterMatrix, centres: Floats, plan: Plan) -> FilterMatrix:
    """Fitted filters for this plan. If it takes two levels, similar ones must share their tiles."""
    return dataclasses.replace(
        fitted_matrix(flat, centres),
        spread=_SPREAD if _has_fixed_copies(plan) else 0.0,
        centres=fitted_matrix(flat, tile_centres(centres, flat.metric)) if has_two_levels(plan) else None,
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


def tile_centres(centres: Floats, metric: str) -> Floats:
    tiled = centres.reshape(-1, native.LANES, centres.shape[1])
    return unit_rows(tiled.sum(axis=1)) if metric == "cosine" else mean_of(tiled, axis=1)


def _chunks(matrix: FilterMatrix) -> list[slice]:
    size = padded(2**17 // matrix.dim)
    return [slice(start, min(start + size, matrix.m)) for start in range(0, matrix.m, size)]


def _row_dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)  # type: ignore[no-any-return]


def _set_offsets(matrix: FilterMatrix, rows: slice, offsets: Floats) -> Floats:
    """Scales each rounded row so that its product with the offset is exact, and returns their energies."""
    energies, levels = _row_dots(offsets, offsets), _set_levels(matrix, rows, offsets)
    matrix.scale[rows] = matrix.score_gain * energies / np.maximum(_row_dots(offsets, levels), 1e-30)
    return energies


def _set_levels(matrix: FilterMatrix, rows: slice, values: Floats) -> Floats:
    """Rounds the rows to 16 levels, packs them into their tiles, and returns the levels."""
    count, width = values.shape
    steps = native.FINE_STEP * np.sqrt(_row_dots(values, values) / width)
    codes = np.zeros((padded(count), width), np.uint8)
    codes[:count] = np.clip(values / np.maximum(steps, 1e-30)[:, None] + 8, 0, 15)
    tiles = np.frombuffer(native.pack_tiles(codes, width), np.uint8)
    matrix.tiles[rows.start * width // 2 :][: len(tiles)] = tiles
    return codes[:count] - np.float32(7.5)
