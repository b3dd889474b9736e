"""Spherical k-means in mini-batches, so that it can stop after any batch and go on later."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streamlsf.arrays import Floats

SAMPLES_PER_FILTER = 24
BATCH_PER_FILTER = 4
_MEMORY = 4  # samples per filter after which an assignment has faded to 1/e: early ones are poor
_STARVED = 0.2  # of the mean weight


@dataclass
class Centres:
    directions: Floats
    weights: Floats

    @classmethod
    def seeded(cls, sample: Floats, m: int, rng: np.random.Generator) -> Centres:
        return cls(sample[np.resize(rng.permutation(len(sample)), m)], np.ones(m, np.float32))

    def faded_sums(self, batch_size: int) -> Floats:
        """For a batch to add its samples to."""
        fading = np.float32(math.exp(-batch_size / (_MEMORY * len(self.weights))))
        sums: Floats = self.directions * (fading * self.weights)[:, None]
        return sums

    def move_to(self, sums: Floats) -> None:
        self.weights = np.sqrt(np.einsum("ij,ij->i", sums, sums))
        moved = self.weights > 1e-20
        sums /= np.maximum(self.weights, 1e-20)[:, None]
        sums[~moved] = self.directions[~moved]
        self.directions = sums

    def reorder(self, order: np.ndarray) -> None:
        self.directions, self.weights = self.directions[order], self.weights[order]

    def starved(self) -> np.ndarray:
        return np.flatnonzero(self.weights < _STARVED * self.weights.mean())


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
