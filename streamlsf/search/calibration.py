"""What recall each stopping level gives under fitted filters, worked out from trial queries.

A query stops once its remoteness (kernels/remoteness.c) reaches a level. The kernel tells which level each
true neighbour of a trial needs, and these give the recall at all levels at once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamlsf.arrays import Floats, Numbers

KS = (1, 10, 100)

_TARGETS = 1 - np.geomspace(1, 1e-4, 120)
_STANDARD_ERRORS = 2.0  # of margin, for the trials being a sample
# Queries may resemble just the old or just the new items. If age makes no difference, the worst of four
# groups is worse than the whole by about those two standard errors, and so this costs little.
_AGE_GROUPS = 4
_LEAST_GROUP = 40
_JUST_ABOVE = 1e-3


class Needs(NamedTuple):
    """For each trial, the level that each of its k nearest needs, and which stored item it is, if any."""

    levels: Floats
    items: Numbers | None


def curves(needs: Sequence[Needs]) -> bytes:
    """For each of KS, the level at which each target is safely reached."""
    table = np.empty((len(KS), len(_TARGETS)), np.float32)
    for row, (levels, items) in zip(table, needs, strict=True):
        # Half a made-up miss among all trials keeps a spotless sample from claiming certainty.
        row[:] = _levels_reaching(levels, _STANDARD_ERRORS, 0.5 * len(levels) / max(len(needs[0].levels), 1))
        if items is not None and len(items) >= _AGE_GROUPS * _LEAST_GROUP:
            for group in np.array_split(levels[np.argsort(items)], _AGE_GROUPS):
                np.maximum(row, _levels_reaching(group, 0, 0), out=row)
    # Where the first bucket alone is enough, any level will do. A finite one can be interpolated.
    lowest = min(levels.min(initial=0, where=np.isfinite(levels)) for levels, _ in needs)
    table[:] = np.maximum(table, lowest) + _JUST_ABOVE
    return table.tobytes()


def _levels_reaching(needed: Floats, standard_errors: float, made_up_miss: float) -> Floats:
    trials, k = needed.shape
    levels = np.sort(needed).ravel()
    order, counts = np.argsort(levels, kind="stable"), np.arange(1, levels.size + 1)
    # Each neighbour found adds 1/k to its trial's recall, and the j-th (2j + 1)/k² to the square of that.
    totals, squares = counts / k, np.cumsum(2 * (order % k) + 1) / k**2
    errors = np.sqrt(np.maximum(squares - totals**2 / trials, 0) + made_up_miss**2)
    safe = np.maximum.accumulate(totals - standard_errors * errors) / trials
    return np.append(levels[order], np.float32(np.inf))[np.searchsorted(safe, _TARGETS)]


def level_for(curves: bytes, recall: float, k: float) -> float:
    """Infinite, so that everything is probed, where the trials cannot vouch for the recall."""
    if not curves or recall > _TARGETS[-1]:
        return math.inf
    table = np.frombuffer(curves, np.float32).reshape(len(KS), -1)
    levels = [_between(recall, _TARGETS, row) for row in table]
    return _between(math.log(min(k, KS[-1])), np.log(KS), np.array(levels))


def _between(x: float, xs: NDArray[np.floating], ys: NDArray[np.floating]) -> float:
    above = min(int(np.searchsorted(xs, x - 1e-12)), len(xs) - 1)
    if not above or math.isclose(x, xs[above]):
        return float(ys[above])
    ends = slice(above - 1, above + 1)
    return math.inf if np.isinf(ys[ends]).any() else float(np.interp(x, xs[ends], ys[ends]))
