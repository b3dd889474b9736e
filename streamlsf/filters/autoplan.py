"""The plan that an index picks for itself."""

import math

from streamlsf import limits
from streamlsf.filters.matrix import padded
from streamlsf.filters.plan import Plan

FLAT_BELOW = 4_096  # so few items are scanned faster than they are filtered

_COPIES = {"fitted": 3, "gaussian": 6}
# Scoring costs m, and scanning n/m: their sum is least where m grows as √n. Each write scores filters too, at
# a cost that grows with the dimension, so wider vectors get fewer. Fitted ones are scored in two levels, so
# there can be more, until merging into so many buckets slows the writer.
_FILTERS_PER_ROOT = {"fitted": 180, "gaussian": 90}
_LEAST_ITEMS_PER_FILTER = {"fitted": 30, "gaussian": 48}
_FEWER_UNDER_DOT = 3  # its queries probe several times as many buckets, and each has a fixed cost


def flat_plan(filters: str) -> Plan:
    """One filter, which every item and query passes."""
    return _best_of(1, 1, filters)


def copies_for(filters: str, chosen: int | None) -> int:
    return chosen or _COPIES[filters]


def plan_for(items: int, dim: int, filters: str, copies: int | None = None, metric: str = "cosine") -> Plan:
    """The query threshold is a placeholder until the filters exist."""
    if items < FLAT_BELOW:
        return flat_plan(filters)
    m = min(
        _FILTERS_PER_ROOT[filters] * math.sqrt(items / max(padded(dim), 128)),
        items / _LEAST_ITEMS_PER_FILTER[filters],
    )
    m /= _FEWER_UNDER_DOT if metric == "dot" else 1
    return _best_of(
        padded(int(min(m, limits.MAX_FILTER_CELLS // dim // 4))), copies_for(filters, copies), filters
    )


def _best_of(m: int, copies: int, filters: str) -> Plan:
    return Plan(
        m=m,
        eta=1,
        update_threshold=0.0,
        query_threshold=0.0,
        filters=filters,
        min_passes=copies,
        max_passes=copies,
    )
