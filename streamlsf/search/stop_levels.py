"""A generation's stored calibration: the stop level that reaches each recall target, for a few k or radii."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray

from streamlsf.arrays import Floats

STOP_RULE = 2  # the number of the stop score that the kernel computes
KS = (1, 10, 100)
TARGETS = 1 - np.geomspace(1, 1e-4, 120)
_LOG_MISSES = -np.log(1 - TARGETS)
_LEAST_SLOPE, _LEAST_RANGE_SLOPE = 1.0, 0.2  # of a level, against the logarithm of the misses


@functools.lru_cache(maxsize=256)
def level_for(curves: bytes, recall: float, k: float) -> float:
    """Infinite, so that everything is probed, where there is no calibration."""
    if not curves:
        return math.inf
    levels = [
        _level_in(row, recall, _LEAST_SLOPE) for row in np.frombuffer(curves, np.float32).reshape(len(KS), -1)
    ]
    return _between(math.log(min(k, KS[-1])), np.log(KS), np.array(levels))


@functools.lru_cache(maxsize=256)
def range_level_for(curves: bytes, recall: float, radius: float) -> float | None:
    """Each row of the table is a radius and its levels. None for a radius beyond them."""
    table = np.frombuffer(curves, np.float32).reshape(-1, 1 + len(TARGETS))
    if not len(table) or radius > table[-1, 0]:
        return None
    return _between(
        radius, table[:, 0], np.array([_level_in(row[1:], recall, _LEAST_RANGE_SLOPE) for row in table])
    )


def _level_in(curve: Floats, recall: float, least_slope: float) -> float:
    """A curve's end rests on a handful of misses, and rises steeply to be safe. It is extrapolated."""
    wanted, stretch = -math.log(1 - recall), len(TARGETS) // 8
    measured = _between(wanted, _LOG_MISSES, curve) if wanted <= _LOG_MISSES[-1] else math.inf
    last = int(np.isfinite(curve).sum()) - 1 - stretch
    if last < stretch or wanted <= _LOG_MISSES[last]:
        return measured
    slope = (curve[last] - curve[last - stretch]) / _LOG_MISSES[stretch]
    return min(float(curve[last] + max(slope, least_slope) * (wanted - _LOG_MISSES[last])), measured)


def _between(x: float, xs: NDArray[np.floating], ys: NDArray[np.floating]) -> float:
    above = min(int(np.searchsorted(xs, x - 1e-12)), len(xs) - 1)
    if not above or math.isclose(x, xs[above]):
        return float(ys[above])
    ends = slice(above - 1, above + 1)
    return math.inf if np.isinf(ys[ends]).any() else float(np.interp(x, xs[ends], ys[ends]))
