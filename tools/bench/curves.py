"""Recall against time: the best points of a sweep, and the time that a given recall takes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

TARGET = 0.95
REPORTED = (TARGET, 0.99)
_LEAST_MISS = 1e-3  # keeps the logarithm finite at recall 1


class Point(NamedTuple):
    recall: float
    seconds: float
    setting: str = ""


def frontier(points: Iterable[Point]) -> list[Point]:
    """The points that no other beats in both recall and time, fastest first."""
    best: list[Point] = []
    for point in sorted(points, key=lambda point: (point.seconds, -point.recall)):
        if not best or point.recall > best[-1].recall:
            best.append(point)
    return best


def first_reaching(points: Iterable[Point], recall: float) -> Point | None:
    return next((point for point in frontier(points) if point.recall >= recall), None)


def time_at(points: Iterable[Point], recall: float = TARGET) -> float:
    """Seconds at `recall`, or infinity if no point reaches it. Never extrapolates.

    Between two points, log time is taken as linear in the log of the share missed, which is close to
    how such sweeps run. If even the fastest point delivers more than `recall`, its own time counts.
    """
    best = frontier(points)
    above = first_reaching(best, recall)
    if above is None:
        return math.inf
    if above is best[0]:
        return above.seconds
    below = best[best.index(above) - 1]
    low, wanted, high = (math.log(max(1 - r, _LEAST_MISS)) for r in (below.recall, recall, above.recall))
    share = (wanted - low) / (high - low) if high < low else 1.0
    return below.seconds * (above.seconds / below.seconds) ** share
