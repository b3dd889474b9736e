"""Generated vectors, and the truth about them."""

import numpy as np


def unit(vectors):
    vectors = np.asarray(vectors, np.float64)
    return (vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)).astype(np.float32)


def uniform(count, dim, seed=0):
    return unit(np.random.default_rng(seed).standard_normal((count, dim)))


def clustered(count, dim, seed=0, *, centres=100, layout=0, noise=0.9):
    """Draws with different seeds share the clusters of one `layout`."""
    rng = np.random.default_rng([1, seed])
    chosen = uniform(centres, dim, [2, layout])[rng.integers(centres, size=count)]
    return unit(chosen + noise * uniform(count, dim, [3, seed]))


def at_angle(vectors, angle, seed=0):
    noise = uniform(*vectors.shape, [4, seed])
    aside = unit(noise - vectors * (noise * vectors).sum(axis=1, keepdims=True))
    return unit(np.cos(angle) * vectors + np.sin(angle) * aside)


def for_metric(unit_vectors, metric, seed=0):
    """Off the sphere, their lengths vary tenfold and their mean is not the origin."""
    if metric == "cosine":
        return unit_vectors
    lengths = 10 ** np.random.default_rng([5, seed]).uniform(0, 1, (len(unit_vectors), 1))
    return (unit_vectors * lengths + 2 * uniform(1, unit_vectors.shape[1], 6)).astype(np.float32)


def similarities(queries, vectors, metric):
    """In doubles, and with nothing cancelled."""
    queries, vectors = np.asarray(queries, np.float64), np.asarray(vectors, np.float64)
    if metric == "euclidean":
        return -np.array([np.linalg.norm(vectors - query, axis=1) for query in queries])
    return queries @ vectors.T if metric == "dot" else unit(queries) @ unit(vectors).astype(np.float64).T


def recall(answers, queries, vectors, k):
    """By similarity, so that any of several equal items counts."""
    table = np.asarray(queries, np.float64) @ np.asarray(vectors, np.float64).T
    kth = np.partition(table, -k, axis=1)[:, -k]
    assert all(len(set(hits.ids)) == k for hits in answers)
    return np.mean([np.mean(hits.similarities >= bar - 3e-7) for hits, bar in zip(answers, kth, strict=True)])


def fill(index, vectors, start=0, batch=1000, metadata=None):
    for first in range(0, len(vectors), batch):
        rows = slice(first, first + batch)
        index.insert(np.arange(start, start + len(vectors))[rows], vectors[rows], metadata and metadata[rows])
