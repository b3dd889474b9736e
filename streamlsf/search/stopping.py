"""When a query has probed enough."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

from streamlsf import limits
from streamlsf.search import calibration
from streamlsf.storage.state import Generation, State

_BY_THRESHOLD, _BY_CHANCE, _BY_DISTANCE = range(3)
_CODES_SHARE = 0.15  # of the allowed misses, set aside for neighbours that a code underestimates
_SURE_MARGIN = 4.0  # standard errors at which the codes miss next to nothing


class Rule(NamedTuple):
    """`Rule` of search.h."""

    kind: int
    level: float
    margin: float
    patience: float = 0.0
    min_steps: int = 0
    max_buckets: int = limits.MAX_PROBES
    update_threshold: float = 0.0
    min_passes: int = 0
    max_passes: int = 0


def by_threshold(threshold: float) -> Rule:
    return Rule(_BY_THRESHOLD, threshold, _SURE_MARGIN)


def every_bucket(recall: float) -> Rule:
    return Rule(_BY_THRESHOLD, -math.inf, _margin(recall))


def for_recall(state: State, recall: float, k: int | None, *, filtered: bool = False) -> Rule:
    """`k` is None for a range search."""
    generation = state.serving
    plan, target = generation.plan, 1 - (1 - recall) * (1 - _CODES_SHARE)
    rule = Rule(_BY_CHANCE, target, _margin(recall), max_buckets=_worth_probing(state, generation))
    if plan.filters == "gaussian":
        most = min(plan.max_passes or plan.m, plan.m)
        return rule._replace(
            update_threshold=plan.update_threshold, min_passes=plan.min_passes, max_passes=most
        )
    level = calibration.level_for(generation.calibration, target, k)
    # Calibration knows nothing of where a filter's matches lie, so such a query also has to run dry.
    patience = (1 - recall) ** -0.4 if filtered else 0.0
    return rule._replace(kind=_BY_DISTANCE, level=level, patience=patience)


def until_dry(state: State, generation: Generation) -> Rule:
    """Probes so far beyond the last find that calibration can take the result for the truth."""
    return Rule(
        _BY_DISTANCE,
        -math.inf,
        2.5,
        patience=3.0,
        min_steps=48,
        max_buckets=_worth_probing(state, generation),
    )


def _margin(recall: float) -> float:
    """Only neighbours that barely beat the k-th are at risk, so the codes miss far less than this tail."""
    return max(NormalDist().inv_cdf(max(recall, 0.5)), 1.0)


def _worth_probing(state: State, generation: Generation) -> int:
    """Beyond this many bucket look-ups, scanning every vector is cheaper."""
    return generation.plan.m if generation.plan.eta == 1 else min(state.count // 8 + 64, limits.MAX_PROBES)
