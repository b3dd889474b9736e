"""What a plan costs and finds, when buckets are the η-subsets of signatures.

All of it is exact for Gaussian filters, `min_passes` and `max_passes` included. Fitted filters depend
on the data, so a fitted plan is refused wherever the answer would too.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from streamlsf.errors import InvalidInputError
from streamlsf.theory import checks
from streamlsf.theory.gaussian import (
    inverse_tail,
    joint_probability,
    log_conditional,
    log_pass_given_score,
    log_tail,
    tail,
)
from streamlsf.theory.numerics import binomial_head, binomial_tail, expected_subsets, log, quadrature


class Plan(Protocol):
    """The fields of `streamlsf.Plan` that the formulas read. That class is built on them."""

    @property
    def m(self) -> int: ...
    @property
    def eta(self) -> int: ...
    @property
    def update_threshold(self) -> float: ...
    @property
    def query_threshold(self) -> float: ...
    @property
    def filters(self) -> str: ...
    @property
    def min_passes(self) -> int: ...
    @property
    def max_passes(self) -> int | None: ...


# The mean of some function of K ~ Bin(trials, p) + Bernoulli(last), given (trials, p, last).
_Mean = Callable[[int, float, float], float]


def success_probability(plan: Plan, angle: float) -> float:
    """The chance that a query probes a bucket which holds a given item `angle` away.

    Args:
        plan: A `streamlsf.Plan`.
        angle: The angle between the two points, or the paper's γ, in radians.

    Returns:
        The probability.

    Raises:
        InvalidInputError: A value is out of range, or the answer would depend on the data, as for fitted
            filters.
    """

    def shares_a_bucket(trials: int, p: float, last: float) -> float:
        return (1 - last) * binomial_tail(trials, p, plan.eta) + last * binomial_tail(trials, p, plan.eta - 1)

    return min(_over_shared_filters(plan, angle, shares_a_bucket), 1.0)


def expected_candidates(plan: Plan, n: int, angle: float) -> float:
    """The entries that a query meets among `n` items all `angle` away: an item counts once per bucket.

    Args:
        plan: A `streamlsf.Plan`.
        n: The number of items.
        angle: The angle between the two points, or the paper's γ, in radians.

    Returns:
        The mean number of entries.

    Raises:
        InvalidInputError: A value is out of range, or the answer would depend on the data, as for fitted
            filters.
    """

    def shared_buckets(trials: int, p: float, last: float) -> float:
        return expected_subsets(trials, p, plan.eta) + last * expected_subsets(trials, p, plan.eta - 1)

    return checks.integer("n", n, 0) * _over_shared_filters(plan, angle, shared_buckets)


def expected_probes(plan: Plan) -> float:
    """The buckets that a query selects at the plan's query threshold, empty ones included.

    Args:
        plan: A `streamlsf.Plan`.

    Returns:
        The mean number of buckets.

    Raises:
        InvalidInputError: A value is out of range, or the answer would depend on the data, as for fitted
            filters.
    """
    _require_gaussian(plan)
    return expected_subsets(plan.m, tail(plan.query_threshold), plan.eta)


def expected_copies(plan: Plan) -> float:
    """The buckets that hold one item. For a fitted plan, known only when its signatures have one size.

    Args:
        plan: A `streamlsf.Plan`.

    Returns:
        The mean number of buckets.

    Raises:
        InvalidInputError: A value is out of range, or the answer would depend on the data, as for fitted
            filters.
    """
    fewest, most, eta = plan.min_passes, most_passes(plan), plan.eta
    if fewest == most:
        return float(math.comb(most, eta))
    _require_gaussian(plan)
    p = tail(plan.update_threshold)
    top_up = sum(
        chance * (math.comb(fewest, eta) - math.comb(size, eta)) for size, chance in _sizes(plan, 0, fewest)
    )
    uncut = expected_subsets(plan.m, p, eta) + top_up
    if most == plan.m:
        return uncut
    below = list(_sizes(plan, 0, most))
    cut = 1 - math.fsum(chance for _, chance in below)
    if cut < 1e-3:  # the subtraction has cancelled, but the terms beyond fall fast
        beyond = min(plan.m, 2 * most + 40)
        cut = math.fsum(chance for _, chance in _sizes(plan, most, beyond)) + p**plan.m
    kept = sum(chance * math.comb(max(size, fewest), eta) for size, chance in below)
    return kept + cut * math.comb(most, eta)


def exponents(plan: Plan, angle: float, c: float) -> tuple[float, float]:
    """(ρ_q, ρ_u): query time grows like n^ρ_q, and space like n^(1 + ρ_u).

    These are the paper's, in which η cancels. Where `min_passes` or `max_passes` is set, the chances of one
    filter give way to those of one bucket.

    Args:
        plan: A `streamlsf.Plan`.
        angle: The angle between the two points, or the paper's γ, in radians.
        c: The approximation factor, above 1.

    Returns:
        The query exponent and the update exponent.

    Raises:
        InvalidInputError: A value is out of range, or the answer would depend on the data, as for fitted
            filters.
    """
    near, far = checks.near_and_far(angle, c)
    _require_gaussian(plan)
    if plan.min_passes == 0 and most_passes(plan) == plan.m:
        t_query, t_update = plan.query_threshold, plan.update_threshold
        query, update = log_conditional(near, t_query, t_update), log_conditional(near, t_update, t_query)
        scale = log_conditional(far, t_query, t_update)
    else:
        shared, probes = log(expected_candidates(plan, 1, near)), log(expected_probes(plan))
        query, update = shared - probes, shared - log(expected_copies(plan))
        scale = log(expected_candidates(plan, 1, far)) - probes
    if not -math.inf < scale < -1e-9:
        raise InvalidInputError("the plan has no exponents: a probed bucket holds every far item, or none")
    return query / scale, update / scale


def most_passes(plan: Plan) -> int:
    return plan.m if plan.max_passes is None else min(plan.max_passes, plan.m)


def _require_gaussian(plan: Plan) -> None:
    if plan.filters != "gaussian":
        raise InvalidInputError(
            "the theory holds for Gaussian filters only, and this plan's are fitted; "
            "measure the index with evaluate() and stats()"
        )


def _over_shared_filters(plan: Plan, angle: float, mean: _Mean) -> float:
    """The mean of a function of how many filters of an item's signature the query passes."""
    _require_gaussian(plan)
    angle = checks.radians(angle)
    t_query, t_update = plan.query_threshold, plan.update_threshold
    fewest, most = plan.min_passes, most_passes(plan)
    shared = math.exp(log_conditional(angle, t_update, t_query))

    def at_threshold(start: int, stop: int) -> float:
        return sum(chance * mean(size, shared, 0) for size, chance in _sizes(plan, start, stop))

    def among_best(size: int, topped_up: bool) -> float:
        # Given the last of the best scores, the others are independent scores above it.
        return sum(
            weight
            * mean(
                size - 1,
                math.exp(log_conditional(angle, score, t_query)),
                math.exp(log_pass_given_score(angle, score, t_query)),
            )
            for score, weight in _ranked_score(plan.m, size, [t_update, t_query / math.cos(angle)])
            if (score < t_update) == topped_up
        )

    if most == plan.m:
        total = mean(plan.m, joint_probability(angle, t_query, t_update), 0) - at_threshold(0, fewest)
    else:
        total = at_threshold(fewest, most) + among_best(most, topped_up=False)
    return total + among_best(fewest, topped_up=True) if fewest else total


def _sizes(plan: Plan, start: int, stop: int) -> Iterator[tuple[int, float]]:
    """Each possible number of filters, in a range, that an item passes, with its chance."""
    chances = binomial_head(plan.m, tail(plan.update_threshold), stop)[start:]
    sizes = np.flatnonzero(chances)
    return zip((sizes + start).tolist(), chances[sizes].tolist(), strict=True)


def _ranked_score(m: int, rank: int, breaks: list[float]) -> Iterator[tuple[float, float]]:
    """Quadrature nodes and weights for the rank-th best of m normal scores, with edges at `breaks`.

    The score's tail probability is Beta(rank, m − rank + 1), which is smooth in log-odds.
    """
    rest = m - rank + 1
    centre, spread = math.log(rank / rest), 9 * math.sqrt(1 / rank + 1 / rest)
    low, high = centre - spread - 30 / rank, centre + spread + 30 / rest
    inner = [log_tail(score) - log_tail(-score) for score in breaks]
    edges = sorted({low, high, *(odds for odds in inner if low < odds < high)})
    odds, weights = np.hstack([quadrature(*piece, 16) for piece in itertools.pairwise(edges)])
    density = -rank * np.logaddexp(0, -odds) - rest * np.logaddexp(0, odds)
    weights = weights * np.exp(density - density.max())
    scores = (math.copysign(inverse_tail(1 / (1 + math.exp(abs(x)))), -x) for x in odds.tolist())
    return zip(scores, (weights / weights.sum()).tolist(), strict=True)
