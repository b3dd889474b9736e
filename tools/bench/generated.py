"""An endless, repeatable stream of clustered vectors, for sizes and dimensions that no real set has."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tools.common import unit

CHUNK = 10_000
_CLUSTERS = 256
_INTRINSIC_DIM = 24
_NOISE = 0.3


class Stream:
    """Clusters of unequal size. Each spreads over its own 24 dimensions, with some noise in all others."""

    def __init__(self, dim: int) -> None:
        rng = np.random.default_rng(0)
        self.dim = dim
        self._centres = 0.6 * unit(rng.standard_normal((_CLUSTERS, dim)))
        self._basis = unit(rng.standard_normal((_INTRINSIC_DIM, dim))) / np.float32(_INTRINSIC_DIM**0.5)
        # Flipping signs turns the one basis into a different subspace for each cluster.
        self._signs = rng.choice(np.float32([-1, 1]), (_CLUSTERS, dim))
        weights = np.arange(1, _CLUSTERS + 1) ** -0.7
        self._shares = weights / weights.sum()

    def queries(self, count: int) -> np.ndarray:
        return self._draw(np.random.default_rng([1, 0]), count)

    def chunks(self, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """The rows from `start` to `stop`, as pairs of a first row number and vectors."""
        for first in range(start - start % CHUNK, stop, CHUNK):
            vectors = self._draw(np.random.default_rng([2, first]), CHUNK)
            yield max(start, first), vectors[max(start - first, 0) : stop - first]

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        clusters = rng.choice(_CLUSTERS, count, p=self._shares)
        vectors = rng.standard_normal((count, _INTRINSIC_DIM), np.float32) @ self._basis
        vectors *= self._signs[clusters]
        vectors += self._centres[clusters]
        vectors += (rng.random((count, self.dim), np.float32) - 0.5) * (_NOISE * (12 / self.dim) ** 0.5)
        return vectors
