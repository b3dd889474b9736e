"""When a query has probed enough."""

from __future__ import annotations

import math
from statistics import NormalDist

from streamlsf import limits
from streamlsf.kernels import native
from streamlsf.search import stop_levels
from streamlsf.storage.state import State
from streamlsf.theory.tensoring import most_passes

_CODES_SHARE = 0.15  # of the allowed misses, set aside for neighbours that a code underestimates
# Real queries are seldom quite like the stored items that calibrate fitted filters, and mostly harder.
_UNLIKE_SHARE = 0.15
_SURE_MARGIN = 4.0  # standard errors at which the codes miss next to nothing


def by_threshold(threshold: float) -> native.Rule:
    return native.Rule(native.BY_THRESHOLD, threshold, _SURE_MARGIN, limits.MAX_PROBES)


def every_bucket(recall: float) -> native.Rule:
    return native.Rule(native.BY_THRESHOLD, -math.inf, _guaranteed_margin(recall), limits.MAX_PROBES)


def for_recall(state: State, recall: float, k: int | None, matches: int | None) -> native.Rule:
    """`k` is None for a range search, and `matches` None without a condition."""
    generation, max_buckets = state.serving, _worth_probing(state)
    plan, target = generation.plan, 1 - (1 - recall) * (1 - _CODES_SHARE)
    if plan.filters == "gaussian":
        return native.Rule(
            native.BY_PROBABILITY,
            target,
            _guaranteed_margin(recall),
            max_buckets,
            update_threshold=plan.update_threshold,
            min_passes=plan.min_passes,
            max_passes=most_passes(plan),
        )

    # The k best of a tenth of the calibrated items lie as far away as the 10·k best of them all.
    thinning = max(generation.calibrated_items / max(state.count if matches is None else matches, 1), 1)
    ks = stop_levels.KS if k is None else (k, k * thinning)
    aim = target + (1 - recall) * _UNLIKE_SHARE
    level = max(stop_levels.level_for(generation.calibration, aim, each) for each in ks)
    scanned = max(state.count + state.deleted_end - generation.deletes_merged, 1)
    if k is None or matches is not None or k * max(thinning / 1.5, 1) > stop_levels.KS[-1] or thinning > 2:
        # No calibration query was like this one, so it also probes until further buckets stop adding hits.
        return native.Rule(
            native.BY_STOP_SCORE,
            level,
            _guaranteed_margin(recall),
            max_buckets,
            items=scanned,
            patience=max((1 - recall) ** -0.4, 2.0),
            tolerance=1 - target,
        )
    # Few of the k best barely beat the k-th, so the codes miss far less than at the boundary.
    margin = max(NormalDist().inv_cdf(recall) - 0.3, 1.0)
    return native.Rule(native.BY_STOP_SCORE, level, margin, max_buckets, items=scanned)


def _guaranteed_margin(recall: float) -> float:
    """Keeps the codes within their share even for a neighbour right on the boundary."""
    return -NormalDist().inv_cdf((1 - recall) * _CODES_SHARE)


def _worth_probing(state: State) -> int:
    """Beyond this many bucket look-ups, scanning every vector is cheaper."""
    plan = state.serving.plan
    return plan.m if plan.eta == 1 else min(state.count // 8 + 64, limits.MAX_PROBES)
