"""Relevance scores and diverse choices, under each metric."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import Floats


def relevance(similarity: float, metric: str) -> float:
    """From 0 to 1, in the order of the similarities. It does not depend on the other documents."""
    if metric == "euclidean":
        return 1 / (1 - similarity)
    if metric == "dot":
        similarity /= 1 + abs(similarity)
    return min(max((1 + similarity) / 2, 0.0), 1.0)


def maximal_marginal_relevance(
    similarities: Floats, vectors: list[Floats], metric: str, k: int, lambda_mult: float
) -> list[int]:
    """Which of the hits to take, in order.

    LangChain's function of this name knows only the cosine, so it would not even start at the nearest hit.
    """
    if not vectors:
        return []
    rows, gains = np.array(vectors, np.float64), lambda_mult * similarities.astype(np.float64)
    chosen, redundancy = [0], np.full(len(rows), -np.inf)
    while len(chosen) < min(k, len(rows)):
        last = rows[chosen[-1]]
        to_last = -np.linalg.norm(rows - last, axis=1) if metric == "euclidean" else rows @ last
        redundancy = np.maximum(redundancy, to_last)
        scores = gains - (1 - lambda_mult) * redundancy
        scores[chosen] = -np.inf
        chosen.append(int(np.argmax(scores)))
    return chosen
