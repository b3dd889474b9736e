"""The paper's exponents and the closed-form parameters of its two theorems."""

import math
from dataclasses import dataclass

from streamlsf.errors import InvalidInputError
from streamlsf.theory import checks
from streamlsf.theory.gaussian import log_conditional, log_joint, log_tail
from streamlsf.theory.numerics import exp

_EXACT_INTEGERS = 2**53
_SMALLEST_ANGLE = 1e-4  # below it the theorems' thresholds outgrow the precision of a float's exponent


@dataclass(frozen=True, slots=True, kw_only=True)
class TheoremParameters:
    """What a theorem prescribes. It is no `Plan`, since it seldom fits in a machine.

    `m` is a whole number. It and the expectations are `math.inf` where they exceed a float.
    """

    m: float
    eta: int
    threshold: float  # for queries and updates alike
    copies: float  # of each item; a query probes as many buckets
    candidates: float  # entries that a query meets when all n items are at c × angle


def rho(angle: float, c: float, t: float) -> float:
    """ρ = log q₁ / log q₂ of symmetric filters at threshold `t` ≥ 0.

    Args:
        angle: The angle between the two points, or the paper's γ, in radians.
        c: The approximation factor, above 1.
        t: A threshold, as the paper's t = √d·τ.

    Returns:
        The exponent.

    Raises:
        InvalidInputError: A value is out of range.
    """
    near, far = checks.near_and_far(angle, c)
    if checks.finite("t", t) < 0:
        raise InvalidInputError(f"t must be at least 0, not {t}")
    scale = log_conditional(far, float(t), float(t))
    if scale == 0:
        raise InvalidInputError(f"angle={angle} is too small for ρ to be computed")
    return log_conditional(near, float(t), float(t)) / scale


def limiting_rho(angle: float, c: float) -> float:
    """tan²(γ/2) / tan²(cγ/2): the limit of `rho` as the threshold grows. It is at most 1/c².

    Args:
        angle: The angle between the two points, or the paper's γ, in radians.
        c: The approximation factor, above 1.

    Returns:
        The exponent.

    Raises:
        InvalidInputError: A value is out of range.
    """
    near, far = checks.near_and_far(angle, c)
    return (math.tan(near / 2) / math.tan(far / 2)) ** 2


def data_dependent_rho_q(c: float, rho_u: float) -> float:
    """ρ_q on the best trade-off of data-dependent filters: c²·√ρ_q + (c² − 1)·√ρ_u = √(2c² − 1).

    Here `c` is a ratio of Euclidean distances: sin(cγ/2) / sin(γ/2) for the angles γ and cγ. Past the curve's
    end more space buys nothing, and the answer is 0.

    Args:
        c: The approximation factor, above 1.
        rho_u: The update exponent ρ_u.

    Returns:
        The query exponent ρ_q.

    Raises:
        InvalidInputError: A value is out of range.
    """
    inverse = checks.above("c", c, 1) ** -2
    if checks.finite("rho_u", rho_u) < 0:
        raise InvalidInputError(f"rho_u must be at least 0, not {rho_u}")
    return max(math.sqrt(inverse * (2 - inverse)) - (1 - inverse) * math.sqrt(rho_u), 0.0) ** 2


def basic_parameters(n: int, angle: float, c: float, delta: float = 0.1) -> TheoremParameters:
    """The basic theorem, which fails with chance at most `delta`: η = 1 and m = ⌈ln(1/δ) / p₁⌉.

    Args:
        n: The number of items.
        angle: The angle between the two points, or the paper's γ, in radians.
        c: The approximation factor, above 1.
        delta: The probability of failure to allow.

    Returns:
        `TheoremParameters`.

    Raises:
        InvalidInputError: A value is out of range.
    """
    near, far = _problem(angle, c)
    return _parameters(n, near, far, 1, -math.log(checks.probability("delta", delta)))


def tensoring_parameters(n: int, angle: float, c: float) -> TheoremParameters:
    """The tensoring theorem, which succeeds with chance ½ or more: η = ⌈1 / sin²(γ/2)⌉ and m = ⌈η / p₁⌉.

    Args:
        n: The number of items.
        angle: The angle between the two points, or the paper's γ, in radians.
        c: The approximation factor, above 1.

    Returns:
        `TheoremParameters`.

    Raises:
        InvalidInputError: A value is out of range.
    """
    near, far = _problem(angle, c)
    eta = math.ceil(math.sin(near / 2) ** -2 - 1e-9)  # at 60° rounding must not turn 4 into 5
    return _parameters(n, near, far, eta, eta)


def _problem(angle: float, c: float) -> tuple[float, float]:
    near, far = checks.near_and_far(angle, c)
    return checks.above("angle", near, _SMALLEST_ANGLE), far


def _parameters(n: int, near: float, far: float, eta: int, shared_filters: float) -> TheoremParameters:
    """Both theorems: t = √(2·ln n / η) / tan(cγ/2), and enough filters to expect `shared_filters`."""
    log_n = math.log(checks.integer("n", n, 1))
    t = math.sqrt(2 * log_n / eta) / math.tan(far / 2)
    log_m = math.log(shared_filters) - log_joint(near, t, t)
    m = exp(log_m)
    if m < _EXACT_INTEGERS:
        m = float(math.ceil(m))
        log_m = math.log(m)
    if m < 1e6 * eta:
        log_buckets = math.lgamma(m + 1) - math.lgamma(m - eta + 1) - math.lgamma(eta + 1)
    else:  # the difference of two such large logarithms would cancel
        log_buckets = eta * (log_m - (eta - 1) / (2 * m)) - math.lgamma(eta + 1)
    return TheoremParameters(
        m=m,
        eta=eta,
        threshold=t,
        copies=exp(log_buckets + eta * log_tail(t)),
        candidates=exp(log_n + log_buckets + eta * log_joint(far, t, t)),
    )
