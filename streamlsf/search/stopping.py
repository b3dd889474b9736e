"""When a query has probed enough."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

from streamlsf import limits
from streamlsf.search import calibration
from streamlsf.storage.state import State
from streamlsf.theory.tensoring import most_passes

_BY_THRESHOLD, _BY_CHANCE, _BY_REMOTENESS = range(3)
_CODES_SHARE = 0.15  # of the allowed misses, set aside for neighbours that a code underestimates
# Real queries are seldom quite like the stored items that calibrate fitted filters, and mostly harder.
_UNLIKE_SHARE = 0.15
_SURE_MARGIN = 4.0  # standard errors at which the codes miss next to nothing


class Rule(NamedTuple):
    """`Rule` of search.h."""

    kind: int
    level: float
    margin: float
    patience: float = 0.0
    tolerance: float = 0.0
    max_buckets: int = limits.MAX_PROBES
    update_threshold: float = 0.0
    min_passes: int = 0
    max_passes: int = 0
    items: float = 1.0


def by_threshold(threshold: float) -> Rule:
    return Rule(_BY_THRESHOLD, threshold, _SURE_MARGIN)


def every_bucket(recall: float) -> Rule:
    return Rule(_BY_THRESHOLD, -math.inf, _guaranteed_margin(recall))


def for_recall(state: State, recall: float, k: int | None, matches: int | None) -> Rule:
    """`k` is None for a range search, and `matches` None without a filter."""
    generation = state.serving
    plan, target = generation.plan, 1 - (1 - recall) * (1 - _CODES_SHARE)
    rule = Rule(_BY_CHANCE, target, _guaranteed_margin(recall), max_buckets=_worth_probing(state))
    if plan.filters == "gaussian":
        return rule._replace(
            update_threshold=plan.update_threshold, min_passes=plan.min_passes, max_passes=most_passes(plan)
        )

    # The k best of a tenth of the calibrated items lie as far away as the 10·k best of them all.
    thinning = max(generation.calibrated_items / max(state.count if matches is None else matches, 1), 1)
    ks = calibration.KS if k is None else (k, k * thinning)
    aim = target + (1 - recall) * _UNLIKE_SHARE
    level = max(calibration.level_for(generation.calibration, aim, each) for each in ks)
    scanned = state.count + state.deleted_end - generation.deletes_folded
    rule = rule._replace(kind=_BY_REMOTENESS, level=level, items=max(scanned, 1))
    if k is None or matches is not None or k * max(thinning / 1.5, 1) > calibration.KS[-1] or thinning > 2:
        # No trial was like this query, so it also has to see for itself that the finds have dried up.
        return rule._replace(patience=max((1 - recall) ** -0.4, 2.0), tolerance=1 - target)
    # Few of the k best barely beat the k-th, so the codes miss far less than at the boundary.
    return rule._replace(margin=max(NormalDist().inv_cdf(recall) - 0.3, 1.0))


def _guaranteed_margin(recall: float) -> float:
    """Keeps the codes within their share even for a neighbour right on the boundary."""
    return -NormalDist().inv_cdf((1 - recall) * _CODES_SHARE)


def _worth_probing(state: State) -> int:
    """Beyond this many bucket look-ups, scanning every vector is cheaper."""
    plan = state.serving.plan
    return plan.m if plan.eta == 1 else min(state.count // 8 + 64, limits.MAX_PROBES)
