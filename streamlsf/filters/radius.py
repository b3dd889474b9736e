"""The numeric search behind `Plan.for_radius`.

Given η and m, the recall fixes the chance p₁ with which one filter must pass a near pair. Given the
update threshold too, p₁ fixes the query threshold. That leaves two nested searches for each η.

The paper costs a plan in the worst case, with every other item at exactly cγ. At small angles no
affordable plan beats a plain scan there, though many are a hundred times faster on ordinary data.
So the cost minimised is the geometric mean of two query times: that worst case, and uniform items.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from streamlsf import limits
from streamlsf.errors import InvalidInputError
from streamlsf.kernels import native
from streamlsf.theory import checks
from streamlsf.theory.gaussian import (
    inverse_tail,
    joint_among_uniform,
    log_density,
    log_joint,
    log_pass_given_score,
    tail,
)
from streamlsf.theory.numerics import binomial_tail, exp, expected_subsets

# Query time in nanoseconds. Only the ratios matter; tools/theory/radius_scaling.py measures them.
FILTER_NS_PER_DIM = 0.015
BUCKET_NS = 500.0
ENTRY_NS = 4.5
ENTRY_NS_PER_DIM = 0.025

DEFAULT_MAX_COPIES = 32
ETAS = (1, 2, 3, 4)

_ALMOST_CERTAIN = 1 - 1e-15
_MARGIN = 1e-9  # keeps rounding from carrying a plan across a bound
_NEWTON_STEPS = 40
_LONGEST_STEP = 2.0
_GOLDEN = (math.sqrt(5) - 1) / 2


class Choice(NamedTuple):
    cost: float
    m: int = 0
    eta: int = 0
    t_update: float = 0.0
    t_query: float = 0.0


_IMPOSSIBLE = Choice(math.inf)


def query_cost(dim: int, m: int, probes: float, entries: float) -> float:
    """The nanoseconds that a query spends on filters, buckets and entries."""
    padded = math.ceil(dim / native.PADDING) * native.PADDING
    return m * padded * FILTER_NS_PER_DIM + probes * BUCKET_NS + entries * (ENTRY_NS + dim * ENTRY_NS_PER_DIM)


def entries_among_uniform(n: int, dim: int, m: int, eta: int, t_query: float, t_update: float) -> float:
    """The entries that a query scans among uniformly random items: more than at right angles exactly."""
    joint, shares = joint_among_uniform(dim, t_query, t_update)
    return n * math.comb(m, eta) * float(joint**eta @ shares)


def solve(
    n: int,
    dim: int,
    angle: float,
    c: float,
    recall: float,
    max_copies: float | None,
    etas: tuple[int, ...] = ETAS,
) -> Choice:
    near = checks.above("angle", checks.radians(angle), 0)
    budget = DEFAULT_MAX_COPIES if max_copies is None else checks.above("max_copies", max_copies, 0)
    problem = _Problem(
        n=checks.integer("n", n, 1),
        dim=checks.integer("dim", dim, 1, limits.MAX_DIM),
        near=near,
        far=min(near * checks.above("c", c, 1), math.pi),
        recall=checks.probability("recall", recall),
        max_copies=min(budget, limits.MAX_EXPECTED_COPIES),
    )
    best = min(map(problem.best_for_eta, etas))
    if best.cost == math.inf:
        raise InvalidInputError(
            f"no plan reaches recall={recall} with max_copies={budget:g}; raise max_copies or lower recall"
        )
    return best


@dataclass(frozen=True, kw_only=True)
class _Problem:
    n: int
    dim: int
    near: float
    far: float
    recall: float
    max_copies: float

    def best_for_eta(self, eta: int) -> Choice:
        most = min(limits.MAX_FILTERS, limits.MAX_FILTER_CELLS // self.dim, int(2 ** (64 / eta)) - 1)
        for_m = functools.cache(lambda m: self._best_for_m(eta, m))

        def at(log_m: float) -> Choice:
            return for_m(round(math.exp(log_m)))

        # The cost can have a second dip at the fewest filters (a plain scan), so look all over first.
        low, high = math.log(eta), math.log(most)
        step = (high - low) / 8
        best = min(at(low + i * step) for i in range(9))
        if best.cost == math.inf:
            return best
        centre = math.log(best.m)
        return min(best, _minimum(at, max(centre - step, low), min(centre + step, high), tolerance=0.05))

    def _best_for_m(self, eta: int, m: int) -> Choice:
        p_near = _needed_joint(m, eta, self.recall)
        p_update = min((self.max_copies * (1 - _MARGIN) / math.comb(m, eta)) ** (1 / eta), _ALMOST_CERTAIN)
        if p_update <= p_near:
            return _IMPOSSIBLE

        def at(t_update: float) -> Choice:
            return self._choice(eta, m, t_update, p_near)

        # Copies fall as the threshold rises. Usually the whole budget is worth spending.
        low, high = inverse_tail(p_update), inverse_tail(p_near)
        fullest = at(low)
        if p_update < _ALMOST_CERTAIN and fullest.cost <= at(low + (high - low) / 100).cost:
            return fullest
        return min(fullest, _minimum(at, low, high, tolerance=0.02))

    def _choice(self, eta: int, m: int, t_update: float, p_near: float) -> Choice:
        t_query = _query_threshold(self.near, t_update, p_near)
        if t_query is None:
            return _IMPOSSIBLE
        probes = expected_subsets(m, tail(t_query), eta)
        if probes > limits.MAX_PROBES:
            return _IMPOSSIBLE
        uniform = entries_among_uniform(self.n, self.dim, m, eta, t_query, t_update)
        at_far = self.n * expected_subsets(m, math.exp(log_joint(self.far, t_query, t_update)), eta)
        usual, worst = (
            query_cost(self.dim, m, probes, entries) for entries in (uniform, max(uniform, at_far))
        )
        return Choice(math.sqrt(usual * worst), m, eta, t_update, t_query)


def _needed_joint(m: int, eta: int, recall: float) -> float:
    """The least p with P(Bin(m, p) ≥ η) ≥ recall, rounded up."""
    low, high = math.log(recall) - math.log(m), 0.0
    while high - low > _MARGIN * -low and low < (middle := (low + high) / 2) < high:
        if binomial_tail(m, math.exp(middle), eta) >= recall:
            high = middle
        else:
            low = middle
    return math.exp(high)


def _query_threshold(angle: float, t_update: float, p_joint: float) -> float | None:
    """The highest query threshold at which the joint probability reaches `p_joint`, if there is one.

    The log of that probability is concave, so Newton's method closes in from above without overshooting.
    """
    target, t = math.log(p_joint), inverse_tail(p_joint)
    for _ in range(_NEWTON_STEPS):
        reached = log_joint(angle, t, t_update)
        if reached >= target:
            return t
        slope = exp(log_density(t) + log_pass_given_score(angle, t, t_update) - reached)
        # Where the curve is flat, or the probability still zero, Newton's step is useless.
        step = (target - reached) / slope if 0 < slope < math.inf else _LONGEST_STEP
        t -= min(step, _LONGEST_STEP) + 1e-6
    return None


def _minimum(at: Callable[[float], Choice], low: float, high: float, tolerance: float) -> Choice:
    """Golden-section search. Ties move down, since impossible choices lie at the upper end."""
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = at(left), at(right)
    while high - low > tolerance:
        if at_left.cost <= at_right.cost:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = at(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = at(right)
    return min(at_left, at_right)
