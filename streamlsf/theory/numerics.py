"""Quadrature and the binomial distribution, precise also where probabilities are tiny."""

import functools
import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]


def quadrature(low: float, high: float, panels: int) -> tuple[Floats, Floats]:
    """Nodes and weights of a 16-point Gauss-Legendre rule on each of `panels` equal parts."""
    nodes, weights = _unit_quadrature(panels)
    return low + (high - low) * nodes, (high - low) * weights


@functools.cache
def _unit_quadrature(panels: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(16)
    starts = np.arange(panels, dtype=np.float64)[:, None]
    return (starts + (nodes + 1) / 2).ravel() / panels, np.tile(weights / (2 * panels), panels)


def log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


def exp(value: float) -> float:
    try:
        return math.exp(value)
    except OverflowError:
        return math.inf


def expected_subsets(trials: int, p: float, size: int) -> float:
    """E[C(Bin(trials, p), size)]."""
    return math.comb(trials, size) * p**size


def binomial_head(trials: int, p: float, count: int) -> Floats:
    """P(Bin(trials, p) = j) for each j below `count`, which is at most `trials`."""
    j = np.arange(count, dtype=np.float64)
    if p <= 0 or p >= 1:
        return np.where(j == 0, 1 - p, 0.0)
    log_choices = np.zeros(count)
    log_choices[1:] = np.cumsum(np.log((trials - j[:-1]) / j[1:]))
    head: Floats = np.exp(log_choices + j * math.log(p) + (trials - j) * math.log1p(-p))
    return head


def binomial_tail(trials: int, p: float, least: int) -> float:
    """P(Bin(trials, p) ≥ least), for a small `least`."""
    if least <= 0:
        return 1.0
    if least > trials:
        return 0.0
    if p >= 1:
        return 1.0

    def mass(j: int) -> float:
        return expected_subsets(trials, p, j) * math.exp((trials - j) * math.log1p(-p))

    if trials * p >= least:
        return 1 - math.fsum(map(mass, range(least)))
    # Beyond the mean the terms fall at least factorially, and summing them cancels nothing.
    total, term, j = 0.0, mass(least), least
    while term > 1e-17 * total:
        total += term
        term *= (trials - j) / (j + 1) * p / (1 - p)
        j += 1
    return min(total, 1.0)
