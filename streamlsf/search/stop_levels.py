"""A generation's stored calibration: the stop level that reaches each recall target, for a few k."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

KS = (1, 10, 100)
TARGETS = 1 - np.geomspace(1, 1e-4, 120)


def level_for(curves: bytes, recall: float, k: float) -> float:
    """Infinite, so that everything is probed, where the calibration cannot vouch for the recall."""
    if not curves or recall > TARGETS[-1]:
        return math.inf
    table = np.frombuffer(curves, np.float32).reshape(len(KS), -1)
    levels = [_between(recall, TARGETS, row) for row in table]
    return _between(math.log(min(k, KS[-1])), np.log(KS), np.array(levels))


def _between(x: float, xs: NDArray[np.floating], ys: NDArray[np.floating]) -> float:
    above = min(int(np.searchsorted(xs, x - 1e-12)), len(xs) - 1)
    if not above or math.isclose(x, xs[above]):
        return float(ys[above])
    ends = slice(above - 1, above + 1)
    return math.inf if np.isinf(ys[ends]).any() else float(np.interp(x, xs[ends], ys[ends]))
