"""The chances that one Gaussian filter passes one point, or two points at an angle."""

import math

import numpy as np

from streamlsf.errors import InvalidInputError
from streamlsf.theory import checks
from streamlsf.theory.numerics import Floats, log, quadrature

_LOG_SQRT_2PI = math.log(2 * math.pi) / 2
_ERFC_LIMIT = 35.0  # erfc underflows a little beyond
_THRESHOLD_LIMIT = 1e6  # keeps squares finite; probabilities are 0 or 1 long before
_GRID_ANGLES = 256
_NEGLIGIBLE = 45.0  # an integrand ends where it has fallen by this many powers of e


def tail(t: float) -> float:
    """1 − Φ(t): the chance that a point passes a filter at threshold `t`.

    Args:
        t: A threshold, as the paper's t = √d·τ.

    Returns:
        The probability.

    Raises:
        InvalidInputError: A value is out of range.
    """
    return math.erfc(checks.finite("t", t) / math.sqrt(2)) / 2


def tail_bounds(t: float) -> tuple[float, float]:
    """The paper's lower and upper bound on `tail(t)`, for t > 0.

    Args:
        t: A threshold, as the paper's t = √d·τ.

    Returns:
        The lower and the upper bound.

    Raises:
        InvalidInputError: A value is out of range.
    """
    t = checks.above("t", t, 0)
    density = math.exp(log_density(t))
    return density * t / (t * t + 1), density / t


def joint_probability(angle: float, t_query: float, t_update: float) -> float:
    """The chance that a filter passes a query at `t_query` and, at `t_update`, a point `angle` away.

    Args:
        angle: The angle between the two points, or the paper's γ, in radians.
        t_query: The query's threshold.
        t_update: The stored point's threshold.

    Returns:
        The probability.

    Raises:
        InvalidInputError: A value is out of range.
    """
    return math.exp(log_joint(*_checked(angle, t_query, t_update)))


def conditional_probability(angle: float, t_query: float, t_update: float) -> float:
    """The chance that a filter which passes the query also passes a point `angle` away: the paper's q.

    Args:
        angle: The angle between the two points, or the paper's γ, in radians.
        t_query: The query's threshold.
        t_update: The stored point's threshold.

    Returns:
        The probability.

    Raises:
        InvalidInputError: A value is out of range.
    """
    return math.exp(log_conditional(*_checked(angle, t_query, t_update)))


def collision_bounds(angle: float, t: float) -> tuple[float, float]:
    """The collision lemma's lower and upper bound on `conditional_probability(angle, t, t)`.

    The lemma needs angle < π and t·tan(angle/2) ≥ 1.

    Args:
        angle: The angle between the two points, or the paper's γ, in radians.
        t: A threshold, as the paper's t = √d·τ.

    Returns:
        The lower and the upper bound.

    Raises:
        InvalidInputError: A value is out of range.
    """
    angle, t = checks.radians(angle), checks.finite("t", t)
    margin = t * math.tan(angle / 2)
    if margin < 1 - 1e-12 or angle == math.pi:  # tan(π/4) rounds to just below 1
        raise InvalidInputError(
            f"the collision lemma needs angle < π and t·tan(angle/2) ≥ 1, not angle={angle:g} and t={t:g}"
        )
    base = math.exp(log_tail(margin))
    if angle <= math.pi / 2:
        return base, 2 * base
    return base ** ((1 + 2 / (t * t)) ** 2) / 4, base


def _checked(angle: float, t_query: float, t_update: float) -> tuple[float, float, float]:
    return (
        checks.radians(angle),
        checks.finite("t_query", t_query),
        checks.finite("t_update", t_update),
    )


def log_density(t: float) -> float:
    return -t * t / 2 - _LOG_SQRT_2PI


def log_tail(t: float) -> float:
    if t < 0:
        return math.log1p(-math.erfc(-t / math.sqrt(2)) / 2)
    if t < _ERFC_LIMIT:
        return math.log(math.erfc(t / math.sqrt(2)) / 2)
    x = 1 / (t * t)
    return log_density(t) - math.log(t) + math.log1p(-x * (1 - 3 * x * (1 - 5 * x * (1 - 7 * x))))


def inverse_tail(p: float) -> float:
    """The threshold that a point passes with chance `p`."""
    from statistics import NormalDist  # slow to import, and opening an index never needs it

    return -NormalDist().inv_cdf(p)


def log_pass_given_score(angle: float, score: float, t: float) -> float:
    """The log chance that a point passes at `t` a filter on which another, `angle` away, has `score`."""
    gap, spread = t - score * math.cos(angle), math.sin(angle)
    if spread == 0:
        return 0.0 if gap <= 0 else -math.inf
    return log_tail(gap / spread)


def log_conditional(angle: float, t_given: float, t_other: float) -> float:
    t_given = _clamped(t_given)
    return min(log_joint(angle, t_given, t_other) - log_tail(t_given), 0.0)


def log_joint(angle: float, a: float, b: float) -> float:
    """log P(X ≥ a, Y ≥ b) for standard normal X and Y with correlation cos(angle).

    This is the probability for opposite points plus all that it gains as the angle closes from π.
    Both parts are positive, so tiny values keep their relative precision.
    """
    a, b = sorted((_clamped(a), _clamped(b)))
    if angle / 2 == 0:
        return log_tail(b)
    opposite = -math.inf
    if a + b < 0:  # then Y = −X can lie between b and −a
        opposite = log_tail(b) + log(-math.expm1(log_tail(-a) - log_tail(b)))
    if angle == math.pi:
        return opposite
    return min(float(np.logaddexp(opposite, _log_gain(angle, a, b))), log_tail(b))


def _log_gain(angle: float, a: float, b: float) -> float:
    """Plackett's identity, integrated from `angle` to π in the variable v = log tan(θ/2).

    With u = exp(2v) the integrand is exp(−falling·(1 + 1/u) − rising·(1 + u)) / (2π·cosh v).
    It is log-concave, so one window around its peak holds all of it.
    """
    falling, rising = (a - b) ** 2 / 8, (a + b) ** 2 / 8
    start = math.log(math.tan(angle / 2))
    low, high = max(start, -_NEGLIGIBLE), max(start, 0) + _NEGLIGIBLE
    u_low = math.exp(2 * low)
    lowest = falling / u_low + rising * u_low
    if falling > rising * u_low * u_low:  # the exponent is still falling at the start
        lowest = 2 * math.sqrt(falling * rising)
    # The window's ends solve falling/u + rising·u = level.
    level = lowest + _NEGLIGIBLE
    root = (level + math.sqrt(max(level * level - 4 * falling * rising, 0))) / 2
    if falling > 0:
        low = max(low, math.log(falling / root) / 2)
    if rising > 0:
        high = min(high, math.log(root / rising) / 2)
    if high <= low:  # narrower than floats resolve, which takes a probability below exp(−10¹⁶)
        return -(falling + rising + lowest)
    v, weights = quadrature(low, high, max(4, math.ceil(high - low)))
    u = np.exp(2 * v)
    exponent = falling / u + rising * u
    least = float(exponent.min())
    area = float((np.exp(least - exponent) / np.cosh(v)) @ weights)
    return math.log(area / (2 * math.pi)) - least - falling - rising


def joint_among_uniform(dim: int, a: float, b: float) -> tuple[Floats, Floats]:
    """The joint probability over a grid of angles, and the share of uniformly random pairs at each.

    One coarse pass of Plackett's identity, good to a few percent, for estimates of cost.
    """
    reach = min(math.pi / 2, 25 / math.sqrt(dim))
    step = 2 * reach / _GRID_ANGLES
    angles = math.pi / 2 + reach - step * (np.arange(_GRID_ANGLES) + 0.5)
    sines = np.sin(angles)
    gains = np.exp((2 * a * b * np.cos(angles) - a * a - b * b) / (2 * sines * sines)) * step / (2 * math.pi)
    shares = sines ** max(dim - 2, 0)
    return math.exp(log_joint(math.pi / 2 + reach, a, b)) + np.cumsum(
        gains
    ) - gains / 2, shares / shares.sum()


def _clamped(t: float) -> float:
    return max(-_THRESHOLD_LIMIT, min(t, _THRESHOLD_LIMIT))
