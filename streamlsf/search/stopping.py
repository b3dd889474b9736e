"""When a query has probed enough."""

from __future__ import annotations

import functools
import math
from statistics import NormalDist
from typing import Any

from streamlsf import inputs, limits
from streamlsf.kernels import native
from streamlsf.search import stop_levels
from streamlsf.storage.state import State
from streamlsf.theory.tensoring import most_passes

NO_FLOOR = -math.inf
_NO_LIMIT = 2**62
_MOST_REMEMBERED = 256

_CODES_SHARE = 0.15  # of the allowed misses, set aside for neighbours that a code underestimates
# Real queries are seldom quite like the stored items that calibrate fitted filters, and mostly harder.
_UNLIKE_SHARE = 0.15
_LEVEL_PER_GROWTH = 0.7  # in the logarithm: the filters fit later items worse, and hard queries suffer first
# Off the sphere, items that outgrow the filters mislead the stop score until the next calibration.
_LEVEL_PER_DRIFT, _MOST_FOR_DRIFT = 8.0, 0.8
# The share that the model may predict a query to have missed, against what the target allows on average.
# The first protects queries that are unlike those of the calibration. The second serves alone, until levels
# of an earlier stop score have been replaced.
_MOST_PREDICTED, _MOST_PREDICTED_ALONE = 1.4, 0.4
_MOST_PREDICTED_EXCESS = 0.02  # over what a low target allows
_MOST_PREDICTED_AT_DEFAULT = 0.02  # at which a poor answer is about as rare as calibration makes it
_KS_WITH_POOR_ANSWERS = range(4, 40)  # with fewer, any miss is one; with more, they hardly occur
_LAST_TRACED_LEVEL, _TRACING_MARGIN = 14.0, 3.0
# More candidates than these add up to take longer than a scan of the vectors.
_CANDIDATES_PER_ITEM, _CANDIDATES_PER_HIT, _FEW_CANDIDATES = 1 / 16, 16, 2_000
_SURE_MARGIN = 4.0  # standard errors at which the codes miss next to nothing


def by_threshold(threshold: float) -> native.Rule:
    return native.Rule(native.BY_THRESHOLD, threshold, _SURE_MARGIN, limits.MAX_PROBES)


@functools.lru_cache(maxsize=64)
def by_listing(recall: float, has_floor: bool) -> native.Rule:
    """Only the codes can miss here, and their errors are not quite Gaussian.

    So a range, whose hits may all lie on its boundary, gives them half of the misses. Few of the k best do.
    """
    misses = (1 - recall) / (2 if has_floor else 1)
    margin = math.inf if recall == 1 else max(-NormalDist().inv_cdf(min(misses, 0.5)), 1)
    return native.Rule(native.BY_LISTING, 0, margin, 0)


class Rules(dict[tuple[int, float | None, float], native.Rule]):
    """Makes the rules of an index as it stands, and remembers them by k, recall and floor."""

    def __init__(self, state: State) -> None:
        self._state, plan = state, state.serving.plan
        self.reach_every_item = plan.min_passes >= plan.eta  # each is in some bucket

    def remembered(self, k: int, recall: float | None, floor: float) -> native.Rule:
        if (rule := self.get((k, recall, floor))) is None:
            if len(self) >= _MOST_REMEMBERED:
                self.clear()
            rule = self[k, recall, floor] = self.for_recall(k, inputs.recall_target(recall), floor)
        return rule

    def for_tracing(self, level: float = _LAST_TRACED_LEVEL, most_buckets: int = _NO_LIMIT) -> native.Rule:
        """Goes on far beyond any level that a sample can vouch for, with codes that miss next to nothing."""
        return self._rule(native.BY_STOP_SCORE, level, _TRACING_MARGIN, stop_levels.KS[-1], most_buckets)

    def for_recall(
        self, k: int, recall: float, floor: float, share: float = 1.0, max_entries: int = _NO_LIMIT
    ) -> native.Rule:
        """`share` of the items match the condition, if there is one."""
        state, target = self._state, 1 - (1 - recall) * (1 - _CODES_SHARE)
        generation, plan = state.serving, state.serving.plan
        rule = functools.partial(self._rule, k=k, max_entries=max_entries)
        if plan.filters == "gaussian":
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
        if generation.calibration and generation.stop_rule != stop_levels.STOP_RULE:
            level, predicted = -math.inf, _MOST_PREDICTED_ALONE
        else:
            aim, predicted = target + (1 - recall) * _UNLIKE_SHARE, _MOST_PREDICTED
            level = max(stop_levels.level_for(generation.calibration, aim, each) for each in ks)
        level += _LEVEL_PER_GROWTH * math.log(max(state.count / max(generation.calibrated_items, 1), 1))
        if state.metric != "cosine":
            drift = abs(generation.drift - generation.calibrated_drift)
            level += min(_LEVEL_PER_DRIFT * drift, _MOST_FOR_DRIFT)
        least_confidence = -math.log(min(predicted * (1 - recall), _most_predicted_for(k, recall)))
        rule = functools.partial(rule, native.BY_STOP_SCORE, level, least_confidence=least_confidence)
        if (
            floor == NO_FLOOR
            and share == 1
            and k * max(thinning / 1.5, 1) <= stop_levels.KS[-1]
            and thinning <= 2
        ):
            # Few of the k best barely beat the k-th, so the codes miss far less than at the boundary.
            return rule(max(NormalDist().inv_cdf(recall), 1.0))

        radius, range_level = _radius(floor, state.metric), None
        if floor != NO_FLOOR:
            range_level = stop_levels.range_level_for(generation.range_calibration, target, radius)
        # No calibration query had such hits, so it also probes until buckets stop adding any.
        return rule(
            _guaranteed_margin(recall),
            patience=max((1 - recall) ** -0.4, 2.0),
            tolerance=1 - target,
            radius=0 if range_level is None else radius,
            range_level=range_level or 0,
        )

    def _rule(
        self, kind: int, level: float, margin: float, k: int, most_buckets: int = _NO_LIMIT, **more: Any
    ) -> native.Rule:
        state = self._state
        plan, items = state.serving.plan, state.count
        # Beyond this many bucket look-ups, scanning every vector is cheaper.
        worth_probing = plan.m if plan.eta == 1 else min(items // 8 + 64, limits.MAX_PROBES)
        return native.Rule(
            *(kind, level, margin, min(worth_probing, most_buckets)),
            items=max(items + state.deleted_end - state.serving.deletes_merged, 1),
            copies=plan.max_passes or 3,
            max_candidates=int(_CANDIDATES_PER_ITEM * items)
            + _CANDIDATES_PER_HIT * min(k, items)
            + _FEW_CANDIDATES,
            **more,
        )


def _most_predicted_for(k: int, recall: float) -> float:
    """Like calibration's limit on poor answers, the one that goes with it soon lapses below the default."""
    most = 1 - recall + _MOST_PREDICTED_EXCESS
    if k not in _KS_WITH_POOR_ANSWERS:
        return most
    return min(
        most, _MOST_PREDICTED_AT_DEFAULT * max((1 - recall) / (1 - inputs.recall_target(None)), 1) ** 3
    )


def _radius(floor: float, metric: str) -> float:
    """Above 0, which stands for none. The dot product has no calibration for it."""
    return max(math.sqrt(2 - 2 * floor) if metric == "cosine" else -floor, 1e-30)


def _guaranteed_margin(recall: float) -> float:
    """Keeps the codes within their share even for a neighbour right on the boundary."""
    return -NormalDist().inv_cdf((1 - recall) * _CODES_SHARE)
