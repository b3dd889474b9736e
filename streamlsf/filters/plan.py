"""The parameters of the filter structure, and the limits within which an index will use them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from streamlsf import limits
from streamlsf.errors import InvalidInputError
from streamlsf.filters import radius
from streamlsf.theory import checks, expected_copies, tail
from streamlsf.theory.numerics import expected_subsets
from streamlsf.theory.tensoring import most_passes

FILTER_KINDS = ("gaussian", "fitted")


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The filter structure of an index: `m` filters, whose subsets of size `eta` name the buckets.

    An item is stored under every such subset of its signature, the set of filters that it passes. Thresholds
    are the paper's t = √d·τ.

    Args:
        m: The number of filters.
        eta: The paper's η, from 1 to 8: how many filters name a bucket.
        update_threshold: The score at which an item passes a filter.
        query_threshold: The score at which a query passes a filter in `near`.
        filters: "gaussian" or "fitted". A fitted plan needs `max_passes`.
        min_passes: Tops an item's signature up to its best so many filters.
        max_passes: Cuts an item's signature to its best so many filters.
        seed: Fixes the draw of the filters.

    Raises:
        InvalidInputError: A value is out of range, or contradicts another.
    """

    m: int
    eta: int
    update_threshold: float
    query_threshold: float
    filters: str = "gaussian"
    min_passes: int = 0
    max_passes: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.filters, str) or self.filters not in FILTER_KINDS:
            raise InvalidInputError(f'filters must be "gaussian" or "fitted", not {self.filters!r}')
        plain: dict[str, object] = {
            "m": checks.integer("m", self.m, 1),
            "eta": checks.integer("eta", self.eta, 1, limits.MAX_ETA),
            "update_threshold": checks.finite("update_threshold", self.update_threshold),
            "query_threshold": checks.finite("query_threshold", self.query_threshold),
            "filters": str(self.filters),
            "min_passes": checks.integer("min_passes", self.min_passes, 0, limits.MAX_FILTERS),
        }
        if self.max_passes is not None:
            plain["max_passes"] = checks.integer("max_passes", self.max_passes, 1, limits.MAX_FILTERS)
        if self.seed is not None:
            plain["seed"] = checks.integer("seed", self.seed, 0)
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        self._check_consistency()

    def _check_consistency(self) -> None:
        for name, count in (("eta", self.eta), ("min_passes", self.min_passes)):
            if count > self.m:
                raise InvalidInputError(f"{name}={count} exceeds the m={self.m} filters")
            if self.max_passes is not None and count > self.max_passes:
                raise InvalidInputError(f"{name}={count} exceeds max_passes={self.max_passes}")
        if self.m**self.eta >= 2**64:
            raise InvalidInputError(
                f"m**eta must be below 2**64, and m={self.m:,} with eta={self.eta} is not; lower either"
            )

    @classmethod
    def for_radius(
        cls,
        n: int,
        dim: int,
        *,
        angle: float,
        c: float,
        recall: float = 0.9,
        max_copies: float | None = None,
    ) -> Plan:
        """Finds the plan with the cheapest queries that solves the paper's (γ, cγ) problem.

        If an item lies within `angle` of a query, `near(query, angle=c * angle)` then finds an answer with
        probability `recall` or more.

        Args:
            n: The number of items expected.
            dim: Their dimension.
            angle: The paper's γ, in radians.
            c: The approximation factor, above 1.
            recall: The probability of success, between 0 and 1.
            max_copies: How often an item may be stored on average, 32 by default. More space buys faster
                queries.

        Returns:
            A plan with Gaussian filters.

        Raises:
            InvalidInputError: A value is out of range, or no plan reaches the recall within `max_copies`.
        """
        best = radius.solve(n, dim, angle, c, recall, max_copies)
        return cls(m=best.m, eta=best.eta, update_threshold=best.t_update, query_threshold=best.t_query)


def check_plan(plan: Plan, dim: int) -> None:
    """Refuse a plan that an index of this dimension could not afford.

    The limits on `eta` and `m**eta` hold for every `Plan` from its construction.
    """
    if not isinstance(plan, Plan):
        raise InvalidInputError(f"plan must be a streamlsf.Plan, not {type(plan).__name__}")
    if plan.m > limits.MAX_FILTERS:
        raise InvalidInputError(
            f"the plan has m={plan.m:,} filters and the limit is {limits.MAX_FILTERS:,}; "
            "Plan.for_radius finds a plan that fits"
        )
    if plan.m * dim > limits.MAX_FILTER_CELLS:
        raise InvalidInputError(
            f"m × dim = {plan.m:,} × {dim:,} exceeds the limit of {limits.MAX_FILTER_CELLS:,}; lower m"
        )
    if plan.filters == "gaussian":
        copies = expected_copies(plan)
    elif plan.max_passes is None:
        raise InvalidInputError("a fitted plan needs max_passes: nothing else bounds the copies of an item")
    else:
        copies = math.comb(most_passes(plan), plan.eta)
    if copies > limits.MAX_EXPECTED_COPIES:
        raise InvalidInputError(
            f"the plan would store about {copies:,.0f} copies of each item and the limit is "
            f"{limits.MAX_EXPECTED_COPIES:,}; raise update_threshold, or lower min_passes or max_passes"
        )
    # For fitted filters this is an estimate: the Gaussian figure.
    probes = expected_subsets(plan.m, tail(plan.query_threshold), plan.eta)
    if probes > limits.MAX_PROBES:
        raise InvalidInputError(
            f"a query would probe about {probes:,.0f} buckets and the limit is {limits.MAX_PROBES:,}; "
            "raise query_threshold"
        )


def check_filters(filters: str, metric: str) -> None:
    if filters == "gaussian" and metric != "cosine":
        raise InvalidInputError(
            f"Gaussian filters and their guarantee hold on the unit sphere, so they need metric='cosine', "
            f"not {metric!r}; use fitted filters"
        )
