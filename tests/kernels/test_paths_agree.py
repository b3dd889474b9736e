"""Every instruction set does just what the portable one does, also where narrow sums could overflow."""

import numpy as np
import pytest
import reference
from data import clustered, uniform, unit

import streamlsf
from streamlsf.filters.matrix import FilterMatrix, random_signs
from streamlsf.kernels import native

pytestmark = pytest.mark.usefixtures("kernel_path")

ONE_BUCKET = streamlsf.Plan(m=1, eta=1, update_threshold=-99, query_threshold=-99, seed=1)
FITTED = streamlsf.Plan(
    m=32, eta=1, update_threshold=0, query_threshold=0, filters="fitted", min_passes=1, max_passes=1
)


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


def unrotated(matrix, rotated):
    """The inverse of `reference.rotate`, up to length."""
    stages = ((matrix.dim - 1).bit_length() + 1) // 2 * 2
    for signs in matrix.signs.reshape(-1, matrix.dim)[::-1]:
        for _ in range(stages):
            sums, differences = np.split(rotated, 2, axis=1)
            rotated = np.stack([sums + differences, sums - differences], axis=2).reshape(len(rotated), -1)
        rotated = rotated * signs
    return unit(rotated)


def test_the_widest_vectors_find_themselves(path):
    """If all values have one size after the rotation, the coarse scan's sum is 5·16,384, beyond 16 bits."""
    with streamlsf.open(path, native.MAX_WIDTH, plan=ONE_BUCKET) as index:
        matrix = index._read(lambda txn, view: view.matrix)
        vectors = unrotated(matrix, np.sign(uniform(16, native.MAX_WIDTH)))
        index.insert(range(16), vectors)
        index.optimize()
        matrix = index._read(lambda txn, view: view.matrix)
        assert np.allclose(np.abs(matrix.rotate(vectors)), 1 / 128, rtol=0.01)
        found = [index.near(vector, angle=0.1) for vector in vectors]  # this never falls back on a full scan
        assert [hit and hit.id for hit in found] == list(range(16))


@pytest.mark.parametrize("dim", [3, 257, 1536])
def test_searches_give_the_same_answers_with_the_same_work(path, dim):
    vectors, queries = np.split(clustered(1_110, dim, centres=4), [1_100])
    with streamlsf.open(path, dim, plan=FITTED) as index:
        index.insert(range(1_100), vectors, [{"a": row % 2, "b": row % 3} for row in range(1_100)])
        index.optimize()
        assert index.count({"a": 0, "b": {"$gt": 0}}) == 366

        def outcomes():
            found = [index.search(query, 5, where=where) for query in queries for where in (None, {"b": 1})]
            return [(hits.ids, hits.similarities.tobytes(), hits.stats) for hits in found]

        on_this_path = outcomes()
        assert {stats.buckets > 0 for _, _, stats in on_this_path} == {True, False}  # both kinds of scan ran
        native.use_path("portable")
        assert outcomes() == on_this_path
