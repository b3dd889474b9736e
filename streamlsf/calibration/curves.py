"""What recall each stop level gives under fitted filters, worked out from the calibration queries.

A query stops once its stop score (kernels/search/stop_score.c) reaches a level. The kernel tells which level
each true neighbour of a query requires, and these give the recall at all levels at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamlsf.arrays import Floats, UInt64s
from streamlsf.search.stop_levels import KS, TARGETS

_STANDARD_ERRORS = 2.0  # of margin, for the queries being a sample
# Queries may resemble just the old or just the new items. If age makes no difference, the worst of four
# groups is worse than the whole by about those two standard errors, and so this costs little.
_AGE_GROUPS = 4
_LEAST_GROUP = 40
_JUST_ABOVE = np.float32(1e-3)
_LEAST_RANGE_LEVEL = np.float32(-3)  # a filter that all but ties with the best one is always probed


class RequiredLevels(NamedTuple):
    """For each query, the level that each of its k nearest requires, and which stored item it is, if any,
    and whether the mean was taken off it.
    """

    levels: Floats
    items: UInt64s | None
    centred: NDArray[np.bool_]


def stop_levels(required: Sequence[RequiredLevels]) -> bytes:
    """For each of KS, the level at which each target is safely reached."""
    table = np.empty((len(KS), len(TARGETS)), np.float32)
    for row, (levels, items, centred) in zip(table, required, strict=True):
        # Half a made-up miss among all queries keeps a spotless sample from claiming certainty.
        row[:] = _levels_reaching(
            levels, _STANDARD_ERRORS, 0.5 * len(levels) / max(len(required[0].levels), 1)
        )
        if items is not None and len(items) >= _AGE_GROUPS * _LEAST_GROUP:
            for group in np.array_split(levels[np.argsort(items, kind="stable")], _AGE_GROUPS):
                np.maximum(row, _levels_reaching(group, 0, 0), out=row)
        if _LEAST_GROUP <= centred.sum() <= len(centred) - _LEAST_GROUP:
            for group in (levels[centred], levels[~centred]):
                np.maximum(row, _levels_reaching(group, _STANDARD_ERRORS, 0), out=row)
    # Where the first bucket alone is enough, any level will do. A finite one can be interpolated.
    lowest = min(levels.min(initial=0, where=np.isfinite(levels)) for levels, _, _ in required)
    table[:] = np.maximum(table, lowest) + _JUST_ABOVE
    return table.tobytes()


def range_curve(required: Floats) -> Floats:
    """The range score at which each target is safely reached, from what each query's neighbour requires."""
    return (
        np.maximum(_levels_reaching(required[:, None], _STANDARD_ERRORS, 0.5), _LEAST_RANGE_LEVEL)
        + _JUST_ABOVE
    )


def _levels_reaching(required: Floats, standard_errors: float, made_up_miss: float) -> Floats:
    queries, k = required.shape
    levels = np.sort(required).ravel()
    order, counts = np.argsort(levels, kind="stable"), np.arange(1, levels.size + 1)
    # Each neighbour found adds 1/k to its query's recall, and the j-th (2j + 1)/k² to the square of that.
    totals, squares = counts / k, np.cumsum(2 * (order % k) + 1) / k**2
    errors = np.sqrt(np.maximum(squares - totals**2 / queries, 0) + made_up_miss**2)
    safe = np.maximum.accumulate(totals - standard_errors * errors) / queries
    return np.append(levels[order], np.float32(np.inf))[np.searchsorted(safe, TARGETS)]
