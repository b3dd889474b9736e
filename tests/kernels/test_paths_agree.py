"""Every instruction set does just what the portable one does, also where narrow sums could overflow."""

import numpy as np
import pytest
import reference
from data import clustered, uniform

import streamlsf
from streamlsf.filters.matrix import FilterMatrix, random_signs
from streamlsf.kernels import native

pytestmark = pytest.mark.usefixtures("kernel_path")

ONE_BUCKET = streamlsf.Plan(m=1, eta=1, update_threshold=-99, query_threshold=-99, seed=1)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("dim", [64, native.MAX_WIDTH])
def test_scores_of_the_largest_bytes_and_nibbles(dim, sign):
    far_mean = np.full(dim, sign * 1e4, np.float32)  # so that every byte of a centred vector is ±127
    ones, tiles = np.ones(64, np.float32), np.full(64 * dim // 2, 255, np.uint8)
    matrix = FilterMatrix(
        dim, 2, 0.0, random_signs(dim, np.random.default_rng(0)), far_mean, ones, ones, tiles
    )
    unit_vectors = uniform(5, dim)
    assert (reference.prepare(matrix, unit_vectors)[1] == -127 * sign).all()
    assert matrix.kernel.scores(unit_vectors) == reference.scores(matrix, unit_vectors).tobytes()


def test_the_widest_vectors_find_themselves(path):
    """For about one in eight, the sum of the coarse scan exceeds 16 bits."""
    vectors = uniform(48, native.MAX_WIDTH)
    with streamlsf.open(path, native.MAX_WIDTH, plan=ONE_BUCKET) as index:
        index.insert(range(48), vectors)
        index.optimize()
        assert [index.within(vector, min_similarity=0.9).ids for vector in vectors] == [
            [row] for row in range(48)
        ]


@pytest.mark.parametrize("dim", [3, 257, 1536])
def test_searches_give_the_same_answers_with_the_same_work(path, dim):
    vectors, queries = np.split(clustered(1_110, dim, centres=4), [1_100])
    with streamlsf.open(path, dim, plan=ONE_BUCKET) as index:
        index.insert(range(1_100), vectors, [{"a": row % 2, "b": row % 3} for row in range(1_100)])
        index.optimize()
        assert index.count({"a": 0, "b": {"$gt": 0}}) == 366

        def outcomes():
            found = [index.search(query, 5, where=where) for query in queries for where in (None, {"b": 1})]
            return [(hits.ids, hits.similarities.tobytes(), hits.stats) for hits in found]

        on_this_path = outcomes()
        native.use_path("portable")
        assert outcomes() == on_this_path
