"""When a query has probed enough."""

from __future__ import annotations

import functools
import math
from statistics import NormalDist

from streamlsf import limits
from streamlsf.kernels import native
from streamlsf.search import stop_levels
from streamlsf.storage.state import State
from streamlsf.theory.tensoring import most_passes

NO_FLOOR = -math.inf

_CODES_SHARE = 0.15  # of the allowed misses, set aside for neighbours that a code underestimates
# Real queries are seldom quite like the stored items that calibrate fitted filters, and mostly harder.
_UNLIKE_SHARE = 0.15
# Off the sphere, items that outgrow the filters mislead the stop score until the next calibration.
_LEVEL_PER_DRIFT, _MOST_FOR_DRIFT = 4.0, 0.4
_SURE_MARGIN = 4.0  # standard errors at which the codes miss next to nothing


def by_threshold(threshold: float) -> native.Rule:
    return native.Rule(native.BY_THRESHOLD, threshold, _SURE_MARGIN, limits.MAX_PROBES)


@functools.lru_cache(maxsize=64)
def by_listing(recall: float) -> native.Rule:
    """Only the codes can miss here. They get half of the misses, as their errors are not quite Gaussian."""
    margin = math.inf if recall == 1 else max(-NormalDist().inv_cdf((1 - recall) / 2), 1)
    return native.Rule(native.BY_LISTING, 0, margin, 0)


def for_recall(
    state: State, recall: float, k: int, floor: float, share: float = 1.0, max_entries: int = 2**62
) -> native.Rule:
    """`share` of the items match the condition, if there is one."""
    generation, target = state.serving, 1 - (1 - recall) * (1 - _CODES_SHARE)
    rule = functools.partial(native.Rule, max_buckets=_worth_probing(state), max_entries=max_entries)
    if (plan := generation.plan).filters == "gaussian":
        return rule(
            native.BY_PROBABILITY,
            target,
            _guaranteed_margin(recall),
            update_threshold=plan.update_threshold,
            min_passes=plan.min_passes,
            max_passes=most_passes(plan),
        )

    # The k best of a tenth of the calibrated items lie as far away as the 10·k best of them all.
    thinning = max(generation.calibrated_items / max(state.count * share, 1), 1)
    ks = (k, k * round(thinning, 1)) if floor == NO_FLOOR else stop_levels.KS
    aim = target + (1 - recall) * _UNLIKE_SHARE
    level = max(stop_levels.level_for(generation.calibration, aim, each) for each in ks)
    if state.metric != "cosine":
        level += min(_LEVEL_PER_DRIFT * abs(generation.drift - generation.calibrated_drift), _MOST_FOR_DRIFT)
    scanned = max(state.count + state.deleted_end - generation.deletes_merged, 1)
    if (
        floor == NO_FLOOR
        and share == 1
        and k * max(thinning / 1.5, 1) <= stop_levels.KS[-1]
        and thinning <= 2
    ):
        # Few of the k best barely beat the k-th, so the codes miss far less than at the boundary.
        return rule(native.BY_STOP_SCORE, level, max(NormalDist().inv_cdf(recall) - 0.3, 1.0), items=scanned)

    radius, range_level = _radius(floor, state.metric), None
    if floor != NO_FLOOR:
        range_level = stop_levels.range_level_for(generation.range_calibration, target, radius)
    # No calibration query had such hits, so by its stop score it also probes until buckets stop adding any.
    return rule(
        native.BY_STOP_SCORE,
        level,
        _guaranteed_margin(recall),
        items=scanned,
        patience=max((1 - recall) ** -0.4, 2.0),
        tolerance=1 - target,
        radius=0 if range_level is None else radius,
        range_level=range_level or 0,
    )


def _radius(floor: float, metric: str) -> float:
    """Above 0, which stands for none. The dot product has no calibration for it."""
    return max(math.sqrt(2 - 2 * floor) if metric == "cosine" else -floor, 1e-30)


def _guaranteed_margin(recall: float) -> float:
    """Keeps the codes within their share even for a neighbour right on the boundary."""
    return -NormalDist().inv_cdf((1 - recall) * _CODES_SHARE)


def _worth_probing(state: State) -> int:
    """Beyond this many bucket look-ups, scanning every vector is cheaper."""
    plan = state.serving.plan
    return plan.m if plan.eta == 1 else min(state.count // 8 + 64, limits.MAX_PROBES)
