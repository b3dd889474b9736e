"""k-means in mini-batches, so that it can stop after any batch and go on later."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from streamlsf.arrays import Floats, Offsets, row_lengths
from streamlsf.filters.matrix import FilterMatrix

SAMPLES_PER_FILTER = 24
BATCH_PER_FILTER = 4
_MEMORY = 4  # samples per filter after which an assignment has faded to 1/e: early ones are poor
_SPLIT = np.float32(0.3)  # of the way from a centre to one of its items
_STARVED = 0.2  # of the mean weight


@dataclass
class Centres:
    """Of unit length under cosine, where the k-means is spherical."""

    positions: Floats
    weights: Floats
    spherical: bool = True
    _sums: Floats = field(init=False, repr=False)

    @classmethod
    def seeded(cls, sample: Floats, m: int, spherical: bool, rng: np.random.Generator) -> Centres:
        return cls(sample[np.resize(rng.permutation(len(sample)), m)], np.ones(m, np.float32), spherical)

    def begin_batch(self, size: int) -> None:
        self.weights = self.weights * np.float32(math.exp(-size / (_MEMORY * len(self.weights))))
        # Means are moved by sums of offsets, which lose nothing far from the origin.
        self._sums = (
            self.positions * self.weights[:, None] if self.spherical else np.zeros_like(self.positions)
        )

    def add(self, nearest: Offsets, sample: Floats) -> None:
        if not self.spherical:
            sample = sample - self.positions[nearest]
            self.weights += np.bincount(nearest, minlength=len(self.weights))
        add_rows(self._sums, nearest, sample)

    def end_batch(self) -> None:
        sums = self._sums
        if not self.spherical:
            sums /= self.weights[:, None]
            self.positions = self.positions + sums
            return
        self.weights = row_lengths(sums)
        moved = self.weights > 1e-20
        sums /= np.maximum(self.weights, 1e-20)[:, None]
        sums[~moved] = self.positions[~moved]
        self.positions = sums

    def reorder(self, order: np.ndarray) -> None:
        self.positions, self.weights = self.positions[order], self.weights[order]

    def starved(self) -> np.ndarray:
        return np.flatnonzero(self.weights < _STARVED * self.weights.mean())

    def restart(self, starved: np.ndarray, seeds: Floats, matrix: FilterMatrix) -> None:
        """From random items, which mostly lie in crowded clusters. `matrix` holds these centres.

        Off the sphere, an item is farther from all others than their mean is, and so would attract none.
        The new centre then splits that cluster instead.
        """
        if not self.spherical:
            crowded = self.positions[matrix.best(seeds, 1, 1)[0].ravel()]
            seeds = crowded + _SPLIT * (seeds - crowded)
        self.positions[starved], self.weights[starved] = seeds, 1


def add_rows(sums: Floats, targets: np.ndarray, rows: Floats) -> None:
    """`np.add.at(sums, targets, rows)`, several times faster: in rounds in which no target repeats."""
    order = np.argsort(targets, kind="stable")
    ordered = targets[order]
    turns = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    for turn in range(min(int(turns.max()) + 1, 32)):
        chosen = order[turns == turn]
        sums[targets[chosen]] += rows[chosen]
    rest = order[turns >= 32]
    np.add.at(sums, targets[rest], rows[rest])
