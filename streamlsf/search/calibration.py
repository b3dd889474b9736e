"""What recall each stopping level gives under fitted filters, worked out from trial queries.

A query stops once its `remoteness` passes a level. Remoteness only grows as a query goes on, so a true
neighbour is found at every level above the remoteness at which its first bucket comes up. The trials'
exact neighbours and their signatures thus tell the recall at all levels at once.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from streamlsf.arrays import Floats, Offsets

KS = (1, 10, 100)
BUCKET_EFFORT = 100  # what coming to one more filter costs, in entries
EFFORT_WEIGHT = 0.1

_LEVELS = np.linspace(-4, 8, 2401)
_TARGETS = 1 - np.geomspace(1, 1e-4, 120)
_STANDARD_ERRORS = 2.0  # of margin, for the trials being a sample


def remoteness(
    cosine: Floats, best_cosine: float, kth: Floats, effort: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Of the next filter. `remoteness` in search.c is the same, and says why."""
    to_filter, to_hit = np.maximum(1 - cosine, 1e-7), np.maximum(1 - kth, 1e-7)
    to_best = np.maximum(1 - best_cosine, to_hit / 2)
    ratio = to_filter * np.sqrt(np.maximum(kth, 0.05) / (to_hit * to_best))
    return np.log(ratio) + EFFORT_WEIGHT * np.log(effort)  # type: ignore[no-any-return]


class Tally:
    """For each k and trial, the level that each true neighbour needs."""

    def __init__(self) -> None:
        self._needed: dict[int, list[NDArray[np.float64]]] = {k: [] for k in KS}

    def add(
        self, similarities: Floats, steps: Offsets, cosines: Floats, efforts: NDArray[np.float64]
    ) -> None:
        """Counts one query.

        Its neighbours come best first, each with the number of filters probed before the one that finds
        it. `cosines` are its filters', best first, and `efforts` what it has spent before each.
        """
        if not (ks := [k for k in KS if k <= len(steps)]):
            return
        own = steps[: ks[-1]]
        found_before = np.cumsum(steps < own[:, None], axis=1, dtype=np.int16)
        # Until k of the known neighbours are found, the k-th hit is no better than the last of them.
        kth = similarities.take((found_before < np.array(ks)[:, None, None]).sum(axis=2), mode="clip")
        needed = np.where(own > 0, remoteness(cosines[own], cosines[0], kth, efforts[own]), -np.inf)
        for k, levels in zip(ks, needed, strict=True):
            self._needed[k].append(levels[:k])

    def curves(self) -> bytes:
        """For each k, the level at which each target is safely reached."""
        levels = np.full((len(KS), len(_TARGETS)), np.inf, np.float32)
        for row, (k, needed) in zip(levels, self._needed.items(), strict=True):
            if trials := len(needed):
                # Each neighbour found adds 1/k to a trial's recall, and the j-th (2j + 1)/k² to its square.
                cells = np.searchsorted(_LEVELS, np.sort(needed).ravel(), "right")
                total, squares = (
                    np.bincount(cells, np.tile(gains, trials), len(_LEVELS) + 1).cumsum()[:-1]
                    for gains in (np.full(k, 1 / k), (2 * np.arange(k) + 1) / k**2)
                )
                # Half a made-up miss keeps a spotless sample from claiming certainty.
                error = np.sqrt(np.maximum(squares - total**2 / trials, 0) + 0.25)
                safe = np.maximum.accumulate(total - _STANDARD_ERRORS * error) / trials
                row[:] = np.append(_LEVELS, np.inf)[np.searchsorted(safe, _TARGETS)]
        return levels.tobytes()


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
