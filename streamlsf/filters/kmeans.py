"""Spherical k-means in mini-batches, so that it can stop after any batch and go on later."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streamlsf.arrays import Floats
from streamlsf.filters.matrix import FilterMatrix, fitted_matrix

SAMPLES_PER_FILTER = 32
_MEMORY = 8  # samples per filter after which an assignment has faded to 1/e: early ones are poor
_STARVED = 0.2  # of the mean weight


@dataclass
class Centres:
    directions: Floats
    weights: Floats

    @classmethod
    def seeded(cls, sample: Floats, m: int, rng: np.random.Generator) -> Centres:
        return cls(sample[np.resize(rng.permutation(len(sample)), m)], np.ones(m, np.float32))

    def learn(self, flat: FilterMatrix, sample: Floats) -> None:
        m = len(self.weights)
        nearest = fitted_matrix(flat, self.directions).nearest(sample)
        self.weights = self.weights * np.float32(math.exp(-len(sample) / (_MEMORY * m)))
        sums = self.directions * self.weights[:, None]
        _add_rows(sums, nearest, sample)
        norms = np.sqrt(np.einsum("ij,ij->i", sums, sums))
        moved = norms > 1e-20
        self.directions = np.where(moved[:, None], sums / np.maximum(norms, 1e-20)[:, None], self.directions)
        self.weights = norms

    def reseed_starved(self, sample: Floats, rng: np.random.Generator) -> None:
        """Moves centres that attract little to random items, which mostly lie in crowded clusters."""
        starved = np.flatnonzero(self.weights < _STARVED * self.weights.mean())[: len(sample)]
        self.directions[starved] = sample[rng.choice(len(sample), len(starved), replace=False)]
        self.weights[starved] = 1


def _add_rows(sums: Floats, targets: np.ndarray, rows: Floats) -> None:
    """`np.add.at(sums, targets, rows)`, several times faster: in rounds in which no target repeats."""
    order = np.argsort(targets, kind="stable")
    ordered = targets[order]
    turns = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    for turn in range(min(int(turns.max()) + 1, 32)):
        chosen = order[turns == turn]
        sums[targets[chosen]] += rows[chosen]
    rest = order[turns >= 32]
    np.add.at(sums, targets[rest], rows[rest])
