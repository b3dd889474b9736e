"""Stored items that stand in for new queries.

An item's copies, exact or near, would make it a far easier query than a new one is. So each stand-in has a
ball around it, and sees nothing that lies in there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamlsf.arrays import Floats, UInt64s, row_lengths
from streamlsf.calibration import sampling
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.kernels import native
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State

NO_ROW_ID = np.uint64(2**64 - 1)

_GAP = 1.6  # copies are so many times nearer than the next item of the sample
_MOST_IN_BALL = 0.9  # of the sample; a gap beyond that sets off a few outliers, and no copies
_LEAST_OF_ONE_CLUSTER = 25
_FILTER_PRECISION = 0.25  # against the distance from the mean; rounding moves a filter by half of that
_LEAST_GROUP = 0.15  # of the queries; fewer say too little by themselves


class Queries(NamedTuple):
    vectors: Floats
    own: UInt64s  # the item that each one is, or NO_ROW_ID
    centres: Floats  # that item's vector
    radii: Floats
    # Its cluster has had a stand-in that saw none of it, so this one asks from within.
    inside: NDArray[np.bool_]

    @classmethod
    def given(cls, vectors: Floats) -> Queries:
        count = len(vectors)
        return cls(
            vectors, np.full(count, NO_ROW_ID), vectors, np.zeros(count, np.float32), np.zeros(count, bool)
        )

    def chosen(self, rows: NDArray[np.bool_] | np.bool_) -> Queries:
        return Queries._make(column[rows] for column in self)


def draw(txn: Txn, state: State, count: int, rng: np.random.Generator, least: int = 1) -> Queries:
    """Up to `count` of them, in random order. An item with very many copies is drawn only a few times.

    They are items that have shaped no filter, unless there are fewer than `least` of those.
    """
    pool = sampling.pool(txn, state, held_out=True, least=least)
    own = rng.choice(pool, min(count, len(pool)), replace=False)
    vectors = sampling.vectors_of(txn, state, np.sort(own))[own.argsort().argsort()]
    similarities = np.frombuffer(
        native.pair_similarities(vectors, vectors, state.dim, "euclidean"), np.float32
    )
    radii, clusters = balls(-similarities.reshape(len(own), -1))
    inside = clusters >= 0
    most = max(_LEAST_OF_ONE_CLUSTER, count // max(int((~inside).sum()), 1))
    order = np.argsort(clusters, kind="stable")
    places = (np.arange(len(own)) - clusters[order].searchsorted(clusters[order]))[order.argsort()]
    return Queries(vectors, own, vectors, radii, inside).chosen(~inside | (places < most))


def balls(distances: Floats) -> tuple[Floats, NDArray[np.int64]]:
    """Each one's radius, and the earlier one in whose ball it asks, or else -1.

    A gap in its sorted distances is the edge of a cluster. Clusters may nest, so each takes the widest one
    that no earlier one has. Where the sample shows no cluster, the ball stops short of the nearest.
    """
    count, ordered = len(distances), np.sort(distances, axis=1)  # each starts with its own 0
    reach = max(int(_MOST_IN_BALL * count), min(count, 2))
    is_edge = ordered[:, 1:reach] > _GAP * ordered[:, : reach - 1]
    radii, clusters = np.zeros(count, np.float32), np.full(count, -1)
    tightest, owners = np.full(count, np.inf, np.float32), np.full(count, -1)  # of the balls that hold each
    for row in range(count):
        inner = np.flatnonzero(is_edge[row])
        # Its own ball must not hold the one whose ball it lies in.
        free = inner[ordered[row, inner] < tightest[row]]
        if len(free):
            radii[row] = ordered[row, free[-1] + 1] / _GAP
        if owners[row] >= 0 and not (len(free) and free[-1]):
            clusters[row] = owners[row]
        else:
            held = (distances[row] <= radii[row]) & (distances[row] < tightest)
            tightest[held], owners[held] = distances[row, held], row
    return radii, clusters


def kinds(inside: NDArray[np.bool_]) -> list[NDArray[np.bool_]]:
    """The groups of stand-ins that must each get the recall, the one most like new queries first."""
    return [kind for kind in (~inside, inside) if kind.sum() >= _LEAST_GROUP * len(kind)]


def filters_within(matrix: FilterMatrix, centres: Floats, radii: Floats) -> NDArray[np.bool_]:
    """For each ball, the fitted filters that lie in it. Its copies have drawn them there."""
    if matrix.m == 1 or not matrix.score_gain:
        return np.zeros((len(radii), matrix.m), bool)
    scores = np.frombuffer(matrix.kernel.scores(centres), np.float32).reshape(len(radii), matrix.m)
    within = matrix.distances(scores) < (radii**2 / 2 if matrix.metric == "cosine" else radii)[:, None]
    return np.asarray(within & (radii > _FILTER_PRECISION * row_lengths(matrix.centred(centres)))[:, None])
