"""Array types, and the few set operations on sorted row ids that several layers share."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float32]
UInt64s: TypeAlias = NDArray[np.uint64]  # row ids, log positions or bucket names
Offsets: TypeAlias = NDArray[np.int64]
UInt8s: TypeAlias = NDArray[np.uint8]

NO_ROW_IDS: UInt64s = np.empty(0, np.uint64)


def joined(parts: list[UInt64s]) -> UInt64s:
    return np.concatenate([NO_ROW_IDS, *parts])


def narrowed(values: UInt64s) -> NDArray[np.unsignedinteger]:
    """As sort keys: NumPy's stable sort is many times faster on 16 bits."""
    return values.astype(np.uint16) if values.max(initial=0) < 2**16 else values


def distinct(values: UInt64s) -> UInt64s:
    """Sorted and without repeats."""
    return without_repeats(np.sort(values))


def without_repeats(ordered: UInt64s) -> UInt64s:
    first = np.ones(len(ordered), bool)
    first[1:] = ordered[1:] != ordered[:-1]
    return ordered[first]


def is_in(values: UInt64s, ordered: UInt64s) -> NDArray[np.bool_]:
    if not len(ordered):
        return np.zeros(values.shape, bool)
    found: NDArray[np.bool_] = ordered.take(ordered.searchsorted(values), mode="clip") == values
    return found


def without(ordered: UInt64s, removed: UInt64s) -> UInt64s:
    """Both are sorted, so the shorter can be looked up in the longer."""
    if len(removed) > len(ordered):
        return ordered[~is_in(ordered, removed)]
    return np.delete(ordered, ordered.searchsorted(removed[is_in(removed, ordered)]))


def lengths(ends: Offsets) -> Offsets:
    sizes = ends.copy()
    sizes[1:] -= ends[:-1]
    return sizes


def runs_to_keep(sizes: list[int], added: int) -> int:
    """How many of a growing set's runs stay as they are. A new run is merged with the rest, of like size."""
    kept = len(sizes)
    while kept and sizes[kept - 1] <= 2 * added:
        kept -= 1
        added += sizes[kept]
    return kept


def unit_rows(vectors: Floats) -> Floats:
    """A zero row stays zero."""
    return np.asarray(vectors / np.maximum(row_lengths(vectors), np.float32(1e-20))[:, None], np.float32)


def mean_of(vectors: Floats, axis: int = 0) -> Floats:
    """Summed in doubles, which keeps it among vectors that lie far from the origin."""
    return np.asarray(vectors.mean(axis=axis, dtype=np.float64), np.float32)


def row_lengths(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)), np.float32)
