"""Checks on the numbers that formulas and plans take. Each returns a plain Python value."""

import math
from numbers import Integral, Real

from streamlsf.errors import InvalidInputError

_LARGEST = 2**63 - 1


def integer(name: str, value: object, low: int, high: int = _LARGEST) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InvalidInputError(f"{name} must be an integer, not {value!r}")
    if not low <= int(value) <= high:
        raise InvalidInputError(f"{name} must be from {low:,} to {high:,}, not {value}")
    return int(value)


def finite(name: str, value: object) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            if math.isfinite(value):
                return float(value)
        except OverflowError:
            raise InvalidInputError(f"{name} is too large for a float") from None
    raise InvalidInputError(f"{name} must be a finite number, not {value!r}")


def above(name: str, value: object, low: float) -> float:
    number = finite(name, value)
    if number <= low:
        raise InvalidInputError(f"{name} must be above {low:g}, not {value}")
    return number


def probability(name: str, value: object) -> float:
    number = finite(name, value)
    if not 0 < number < 1:
        raise InvalidInputError(f"{name} must be strictly between 0 and 1, not {value}")
    return number


def radians(value: object) -> float:
    angle = finite("angle", value)
    if not 0 <= angle <= math.pi:
        raise InvalidInputError(
            f"angle must be from 0 to π radians, not {value}; math.radians converts degrees"
        )
    return angle


def near_and_far(angle: object, c: object) -> tuple[float, float]:
    """The angles γ and cγ of the paper's problem."""
    near = above("angle", radians(angle), 0)
    far = near * above("c", c, 1)
    if far >= math.pi:
        raise InvalidInputError(f"c × angle must be below π, where every point is an answer, not {far:g}")
    return near, far
