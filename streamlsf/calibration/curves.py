"""What recall each stop level gives under fitted filters, worked out from the calibration queries.

A query stops once its stop score (kernels/search/stop_score.c) reaches a level. Its trace tells which level
each of its true neighbours requires, and these give the recall at all levels at once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamlsf.arrays import Floats, UInt64s
from streamlsf.calibration import stand_ins
from streamlsf.search.stop_levels import KS, TARGETS

_STANDARD_ERRORS = 2.0  # of margin, for the queries being a sample
# Queries may resemble just the old or just the new items. If age makes no difference, the worst of four
# groups is worse than the whole by about those two standard errors, and so this costs little.
_AGE_GROUPS = 4
_LEAST_GROUP = 40
# The share of queries that may miss so many of their neighbours, at the default target and at any other.
# The limit tightens slowly above that target, and soon lapses below it.
_POOR_LOSS, _POOR_AT_DEFAULT, _DEFAULT_MISSES = 0.3, 0.0015, 0.035
_POOR_SHARES = _POOR_AT_DEFAULT * ((1 - TARGETS) / _DEFAULT_MISSES) ** np.where(
    1 - TARGETS > _DEFAULT_MISSES, 4, 0.5
)
# The mean levels that two bands of hard queries need show how those of still harder ones go on. Their slope,
# against the logarithm of the share, is kept within a usual range, since one sample shows it poorly.
_HARDEST_BAND, _HARD_BAND = (0.01, 0.1), (0.1, 0.3)
_LEAST_TAIL_SLOPE, _MOST_TAIL_SLOPE = 0.6, 0.8
_JUST_ABOVE = np.float32(1e-3)
_LEAST_RANGE_LEVEL = np.float32(-3)  # a filter that all but ties with the best one is always probed


class RequiredLevels(NamedTuple):
    """For each query, the level that each of its k nearest requires, and what kind of query it is."""

    levels: Floats
    own: UInt64s
    inside: NDArray[np.bool_]
    centred: NDArray[np.bool_]


def stop_levels(required: Sequence[RequiredLevels]) -> bytes:
    """For each of KS, the level at which each target is safely reached."""
    table = np.empty((len(KS), len(TARGETS)), np.float32)
    for row, (levels, own, inside, centred) in zip(table, required, strict=True):
        # Half a made-up miss among all queries keeps a spotless sample from claiming certainty.
        made_up_miss = 0.5 * len(levels) / max(len(required[0].levels), 1)
        kinds = stand_ins.kinds(inside)
        row[:] = -np.inf
        for kind in kinds:
            np.maximum(row, _levels_reaching(levels[kind], _STANDARD_ERRORS, made_up_miss), out=row)
            np.maximum(row, _levels_for_the_tail(levels[kind]), out=row)
        levels, own, centred = levels[kinds[0]], own[kinds[0]], centred[kinds[0]]
        if len(own) >= _AGE_GROUPS * _LEAST_GROUP and own[0] != stand_ins.NO_ROW_ID:
            for group in np.array_split(levels[np.argsort(own, kind="stable")], _AGE_GROUPS):
                np.maximum(row, _levels_reaching(group, 0, 0), out=row)
        if _LEAST_GROUP <= centred.sum() <= len(centred) - _LEAST_GROUP:
            for group in (levels[centred], levels[~centred]):
                np.maximum(row, _levels_reaching(group, _STANDARD_ERRORS, 0), out=row)
    # Where the first bucket alone is enough, any level will do. A finite one can be interpolated.
    lowest = min(each.levels.min(initial=0, where=np.isfinite(each.levels)) for each in required)
    table[:] = np.maximum(table, lowest) + _JUST_ABOVE
    return table.tobytes()


def range_curve(required: Floats) -> Floats:
    """The range score at which each target is safely reached, from what each query's neighbour requires."""
    return (
        np.maximum(_levels_reaching(required[:, None], _STANDARD_ERRORS, 0.5), _LEAST_RANGE_LEVEL)
        + _JUST_ABOVE
    )


def _levels_for_the_tail(required: Floats) -> Floats:
    """For each target, the level at which few enough queries get a poor answer.

    A sample holds too few such queries to count them, so their share is taken to fall off exponentially.
    """
    queries, k = required.shape
    if not (allowed := math.ceil(_POOR_LOSS * k) - 1) or queries < _LEAST_GROUP:
        return np.full(len(TARGETS), -np.inf, np.float32)
    needs = -np.sort(-np.sort(required)[:, k - 1 - allowed])
    counted = np.append(needs, -np.inf)[np.minimum(_POOR_SHARES * queries, queries).astype(int)]
    # Any level will do for a query that is done with its first bucket. A finite one can be averaged.
    needs = np.maximum(needs, needs.min(initial=0, where=np.isfinite(needs)))
    points = np.stack([needs, -np.log((np.arange(queries) + 0.5) / queries)])
    hardest, hard = (
        points[:, int(low * queries) : int(high * queries)].mean(axis=1)
        for low, high in (_HARDEST_BAND, _HARD_BAND)
    )
    slope = np.clip(np.divide(*(hardest - hard)), _LEAST_TAIL_SLOPE, _MOST_TAIL_SLOPE)
    beyond = hardest[0] + slope * (-np.log(_POOR_SHARES) - hardest[1])
    levels = np.where(np.less(_POOR_SHARES, _HARDEST_BAND[1]), beyond, counted)
    return np.asarray(np.maximum.accumulate(levels), np.float32)


def _levels_reaching(required: Floats, standard_errors: float, made_up_miss: float) -> Floats:
    queries, k = required.shape
    levels = np.sort(required).ravel()
    order, counts = np.argsort(levels, kind="stable"), np.arange(1, levels.size + 1)
    # Each neighbour found adds 1/k to its query's recall, and the j-th (2j + 1)/k² to the square of that.
    totals, squares = counts / k, np.cumsum(2 * (order % k) + 1) / k**2
    errors = np.sqrt(np.maximum(squares - totals**2 / queries, 0) + made_up_miss**2)
    safe = np.maximum.accumulate(totals - standard_errors * errors) / queries
    return np.append(levels[order], np.float32(np.inf))[np.searchsorted(safe, TARGETS)]
