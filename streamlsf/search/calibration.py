"""What recall each stopping level gives under fitted filters, measured on trial queries.

A query stops once its next filter is far enough, against its k-th hit so far. A trial probes much
further than that, so one trial tells the recall at every level.
"""

from __future__ import annotations

import heapq
import math

import numpy as np
from numpy.typing import NDArray

from streamlsf.arrays import Floats

KS = (1, 10, 100)
LEVELS = np.linspace(-2, 6, 801)
_STANDARD_ERRORS = 2.0  # of margin, for the trials being a sample

_CANDIDATE = np.dtype([("number", "u8"), ("estimate", "f4"), ("mul", "f4"), ("step", "u4")], align=True)
_PROBED = np.dtype([("filter", "u4"), ("score", "f4")])


class Tally:
    """For each k and level: the trials, and the sums of their recalls and squared recalls."""

    def __init__(self, saved: bytearray | None = None) -> None:
        shape = (len(KS), 3, len(LEVELS))
        self.sums: NDArray[np.float64] = np.frombuffer(saved).reshape(shape) if saved else np.zeros(shape)

    def add(self, candidates: bytes, probed: bytes, gain: float, depth: int, *, cut_short: bool) -> None:
        """Counts one traced query, which sought `depth` hits. One cut short has not seen the truth."""
        found = np.frombuffer(candidates, _CANDIDATE)
        cosines = np.frombuffer(probed, _PROBED)["score"] / gain
        for sums, k in zip(self.sums, KS, strict=True):
            if k <= depth and len(found) >= k:
                # To get to a step, a query must have gone on at every one before.
                needed = np.maximum.accumulate(
                    _distances(cosines, _kth_before_each_step(found, k, len(cosines)))
                )
                steps = found["step"][np.argsort(-found["estimate"], kind="stable")[:k]]
                recalls = np.searchsorted(np.sort(needed[steps]), LEVELS) / k
                if cut_short:  # only levels at which it would have gone on to a full scan are safe
                    recalls = (needed[-1] < LEVELS) * 1.0
                sums[0] += 1
                sums[1] += recalls
                sums[2] += recalls**2

    def curves(self) -> bytes:
        """For each k, the level at which each of `_TARGETS` is safely reached."""
        levels = np.full((len(KS), len(_TARGETS)), np.inf, np.float32)
        for row, (trials, total, squares) in zip(levels, self.sums, strict=True):
            if trials[0]:
                mean = total / trials
                # One made-up miss keeps a spotless sample from claiming certainty.
                error = np.sqrt((np.maximum(squares - total * mean, 0) + 0.25) / trials**2)
                safe = np.maximum.accumulate(mean - _STANDARD_ERRORS * error)
                row[:] = np.append(LEVELS, np.inf)[np.searchsorted(safe, _TARGETS)]
        return levels.tobytes()


_TARGETS = 1 - np.geomspace(1, 1e-4, 120)


def _distances(cosines: Floats, kth: Floats) -> Floats:
    """`distance` of search.c. With fewer than k hits, it is -inf: no query stops there."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(1 - cosines, 1e-7) / np.maximum(1 - kth, 1e-7))


def _kth_before_each_step(found: NDArray[np.void], k: int, steps: int) -> Floats:
    kth = np.full(steps + 1, -np.inf, np.float32)
    best = [-math.inf] * k
    for estimate, step in zip(found["estimate"].tolist(), found["step"].tolist(), strict=True):
        if estimate > best[0]:
            heapq.heapreplace(best, estimate)
            kth[step + 1] = best[0]
    return np.maximum.accumulate(kth)[:steps]


def level_for(curves: bytes, recall: float, k: int | None) -> float:
    """Infinite, so that everything is probed, where the trials cannot vouch for the recall."""
    if not curves or recall > _TARGETS[-1]:
        return math.inf
    table = np.frombuffer(curves, np.float32).reshape(len(KS), -1)
    levels = [_between(recall, _TARGETS, row) for row in table]
    if k is None:
        return max(levels)
    return _between(math.log(min(k, KS[-1])), np.log(KS), np.array(levels))


def _between(x: float, xs: NDArray[np.floating], ys: NDArray[np.floating]) -> float:
    above = min(int(np.searchsorted(xs, x - 1e-12)), len(xs) - 1)
    if not above or math.isclose(x, xs[above]):
        return float(ys[above])
    ends = slice(above - 1, above + 1)
    return math.inf if np.isinf(ys[ends]).any() else float(np.interp(x, xs[ends], ys[ends]))
