"""Array types, and the few set operations on sorted item numbers that several layers share."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float32]
Numbers: TypeAlias = NDArray[np.uint64]  # item numbers, log positions or bucket names
Offsets: TypeAlias = NDArray[np.int64]
Octets: TypeAlias = NDArray[np.uint8]

NO_NUMBERS: Numbers = np.empty(0, np.uint64)


def joined(parts: list[Numbers]) -> Numbers:
    return np.concatenate([NO_NUMBERS, *parts])


def narrowed(numbers: Numbers) -> NDArray[np.unsignedinteger]:
    """As sort keys: NumPy's stable sort is many times faster on 16 bits."""
    return numbers.astype(np.uint16) if numbers.max(initial=0) < 2**16 else numbers


def distinct(numbers: Numbers) -> Numbers:
    """Sorted and without repeats."""
    ordered = np.sort(numbers)
    first = np.ones(len(ordered), bool)
    first[1:] = ordered[1:] != ordered[:-1]
    return ordered[first]


def is_in(numbers: Numbers, ordered: Numbers) -> NDArray[np.bool_]:
    if not len(ordered):
        return np.zeros(numbers.shape, bool)
    found: NDArray[np.bool_] = ordered.take(ordered.searchsorted(numbers), mode="clip") == numbers
    return found


def without(ordered: Numbers, removed: Numbers) -> Numbers:
    """Both are sorted, so the shorter can be looked up in the longer."""
    if len(removed) > len(ordered):
        return ordered[~is_in(ordered, removed)]
    return np.delete(ordered, ordered.searchsorted(removed[is_in(removed, ordered)]))


def lengths(ends: Offsets) -> Offsets:
    return np.diff(ends, prepend=0)
