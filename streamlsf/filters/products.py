"""What fitted filters need for the dot product, by which an item is not nearest to itself."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from streamlsf.arrays import Floats, Offsets, row_lengths
from streamlsf.filters.matrix import FilterMatrix, tile_centres
from streamlsf.kernels import native

# A bucket's best item exceeds its centre by about so many deviations of the residuals along a query.
_OPTIMISM = 2.0
_OUTLIERS = 256  # the longest items, which every query scans
_HEADROOM = 1.05  # or all new items would be outliers where lengths hardly vary


def with_query_bias(
    matrix: FilterMatrix, centres: Floats, nearest: Offsets, distances: Floats
) -> FilterMatrix:
    """Has queries prefer wide buckets. `nearest` and `distances` are those of a sample of the items."""
    assert matrix.query_bias is not None
    counts = np.bincount(nearest, minlength=matrix.m)
    sums = np.bincount(nearest, distances.astype(np.float64) ** 2, matrix.m)
    variances = np.where(counts, sums / np.maximum(counts, 1), np.median(distances) ** 2) / matrix.dim
    matrix.query_bias[: matrix.m] = _OPTIMISM * np.sqrt(variances)
    if tiles := matrix.centres:
        assert tiles.query_bias is not None
        offsets = centres - tile_centres(centres, matrix.metric).repeat(native.LANES, axis=0)
        variances += row_lengths(offsets) ** 2 / matrix.dim
        tiles.query_bias[: tiles.m] = _OPTIMISM * np.sqrt(variances.reshape(-1, native.LANES).mean(axis=1))
    return matrix


def with_outliers(matrix: FilterMatrix, lengths: Floats, items: int, eta: int) -> FilterMatrix:
    """Keeps recall when items come that are longer than any that the filters were fitted to.

    `lengths` are a sample of the items' distances from the mean.
    """
    rank = min(math.ceil(_OUTLIERS * len(lengths) / items), len(lengths) // 64 + 1)
    radius = _HEADROOM * float(np.sort(lengths)[-rank])
    return dataclasses.replace(matrix, outlier_radius=radius, outlier_filters=eta)
