"""Each instruction set against the reference implementations in NumPy. Stored bytes must match to the bit."""

import dataclasses
import itertools
import math
import os
import subprocess
import sys

import numpy as np
import pytest
import reference
from bucket_pages import update_pages
from data import at_angle, clustered, for_metric, similarities, uniform, unit

from streamlsf import Plan
from streamlsf.calibration.ground_truth import GroundTruth
from streamlsf.calibration.stand_ins import Queries
from streamlsf.filters import kmeans, tiling
from streamlsf.filters.matrix import (
    buckets_of,
    fitted_matrix,
    flat_matrix,
    gaussian_matrix,
    padded,
    random_signs,
    routing_matrix,
)
from streamlsf.kernels import native

pytestmark = pytest.mark.usefixtures("kernel_path")

NONE = np.empty(0, np.uint64)


@pytest.fixture(params=[1, 2, 3, 100, 257, 1536, 4096])
def dim(request):
    return request.param


def make_matrix(dim, kind="gaussian", m=70, metric="cosine"):
    """Fitted filters, whatever the kind, where the metric has no others."""
    rng = np.random.default_rng(dim)
    flat = flat_matrix(dim, random_signs(dim, rng), 0.3 * uniform(1, dim, 9)[0], metric)
    if kind == "gaussian" and metric == "cosine":
        return gaussian_matrix(flat, m, rng)
    matrix = fitted_matrix(flat, for_metric(uniform(m, dim, 8), metric, 8))
    if metric == "dot":
        matrix.query_bias[:m] = rng.random(m) / 9
    return matrix


def encoded(matrix, vectors, subset):
    count, name = len(vectors), sum(row * matrix.m**place for place, row in enumerate(reversed(subset)))
    names = np.full(count, name, np.uint64)
    entries = matrix.encode(vectors, np.arange(count, dtype=np.uint64), np.arange(count), names, len(subset))
    return entries.view(reference.entry_dtype(matrix.dim)).ravel()


def block_of(stored):
    count = len(stored)
    ((_, block),) = native.pack_blocks(
        np.arange(count, dtype=np.uint64), stored, bytes(count), np.arange(1, count + 1), 2**30
    )
    return block


def test_rotation_matches_and_keeps_angles(dim):
    matrix, vectors = make_matrix(dim), uniform(5, dim)
    rotated = matrix.rotate(vectors)
    assert np.array_equal(rotated, reference.rotate(matrix, vectors))
    assert np.allclose(rotated @ rotated.T, vectors @ vectors.T, atol=2e-6)


@pytest.mark.parametrize("width", [64, 192, 320, 832, 1536])
def test_rotation_spreads_every_axis(width):
    assert np.abs(make_matrix(width, m=1).rotate(np.eye(width, dtype=np.float32))).max() < 6 / math.sqrt(
        width
    )


@pytest.mark.parametrize("kind", ["gaussian", "fitted"])
def test_scores_match(dim, kind, metric):
    matrix, vectors = make_matrix(dim, kind, metric=metric), for_metric(uniform(5, dim), metric)
    assert matrix.kernel.scores(vectors) == reference.scores(matrix, vectors).tobytes()
    assert matrix.query_kernel.scores(vectors) == reference.scores(matrix, vectors, True).tobytes()


def test_scores_off_the_sphere_are_halved_squared_distances_and_products(dim):
    matrix, vectors = make_matrix(dim, metric="dot"), for_metric(uniform(50, dim), "dot")
    centres = for_metric(uniform(70, dim, 8), "dot", 8)
    offsets, distances = centres - matrix.mean[:dim], -similarities(vectors, centres, "euclidean")
    bound = 0.8 * np.linalg.norm(offsets, axis=1) / math.sqrt(padded(dim))
    assert (np.abs(reference.scores(matrix, vectors) + distances**2 / 2) < bound * (distances + 1)).all()
    products = reference.scores(matrix, vectors, True) - matrix.query_bias[:70]
    assert (np.abs(products - unit(vectors) @ offsets.T) < bound).all()


def test_fitted_scores_are_scaled_cosines(dim):
    vectors = uniform(50, dim)
    cosines = reference.scores(make_matrix(dim, "fitted"), vectors) / math.sqrt(dim)
    assert np.abs(cosines - vectors @ uniform(70, dim, 8).T).max() < 0.8 / math.sqrt(padded(dim))


def test_gaussian_scores_are_standard_normal(dim):
    scores = np.frombuffer(
        make_matrix(dim, m=3000).kernel.scores(np.eye(1, dim, dtype=np.float32)), np.float32
    )
    assert abs(scores.mean()) < 0.07 and abs(scores.std() - 1) < 0.05


@pytest.mark.parametrize(
    "bounds", [(1.5, 0, None), (3.0, 2, None), (0.5, 0, 4), (-9.0, 0, None), (9.0, 0, None)]
)
def test_signatures_match(dim, bounds):
    threshold, least, most = bounds
    matrix, vectors = make_matrix(dim, m=700), uniform(7, dim)  # one full batch, and a part of one
    plan = Plan(
        m=700, eta=1, update_threshold=threshold, query_threshold=0, min_passes=least, max_passes=most
    )
    signatures, best = matrix.route(vectors, plan)
    scores = reference.scores(matrix, vectors)
    found = [part.tolist() for part in np.split(signatures.filters, signatures.ends[:-1])]
    for row, filters in zip(scores, found, strict=True):
        assert row[filters].tolist() == row[reference.signature(row, threshold, least, most)].tolist()
        assert len(set(filters)) == len(filters)
    assert np.array_equal(best, scores.max(axis=1))


def two_level_matrix(dim, m, copies, metric):
    plan = Plan(
        m=m,
        eta=1,
        update_threshold=0,
        query_threshold=0,
        filters="fitted",
        min_passes=copies,
        max_passes=copies,
    )
    flat, centres = (
        make_matrix(dim, metric=metric).flattened(),
        kmeans.Centres(for_metric(clustered(m, dim, 1), metric), np.ones(m)),
    )
    for _ in range(3):
        tiling_round = tiling.better_order(flat, centres.positions, 1)
        with pytest.raises(StopIteration) as end:
            while True:
                next(tiling_round)
        assert sorted(end.value.value) == list(range(m))
        centres.reorder(end.value.value)
    return routing_matrix(flat, centres.positions, plan), plan


@pytest.mark.parametrize("dim", [1, 3, 100])
def test_two_levels_rank_every_filter_once_and_nearly_best_first(dim, metric):
    matrix, queries = two_level_matrix(dim, 2064, 3, metric)[0], for_metric(clustered(60, dim, 2), metric)
    ranked = matrix.query_kernel.ranking(queries)
    order, scores = np.frombuffer(ranked, np.uint32).reshape(60, -1), reference.scores(matrix, queries, True)
    assert matrix.centres.m == 129 and (np.sort(order) == np.arange(2064)).all()
    in_order = np.take_along_axis(scores, order.astype(int), 1)
    assert (np.diff(in_order[:, 40:]) <= 0).all()  # by then all tiles are open
    assert np.mean(in_order[:, 0] >= scores.max(axis=1) - 0.01) > (0.9 if metric == "cosine" else 0.8)
    native.use_path("portable")
    assert matrix.query_kernel.ranking(queries) == ranked


@pytest.mark.parametrize("m", [208, 2064])
@pytest.mark.parametrize("copies", [1, 3, 8])
def test_spread_signatures_match(m, copies, metric):
    (matrix, plan), vectors = (
        two_level_matrix(100, m, copies, metric),
        for_metric(clustered(300, 100, 2), metric),
    )
    signatures = matrix.route(vectors, plan, threads=2)[0].filters.reshape(-1, copies)
    candidates = np.frombuffer(matrix.kernel.ranking(vectors), np.uint32).reshape(-1, m)[:, :12]
    expected = reference.spread_signatures(matrix, vectors, candidates, copies)
    assert np.mean(signatures == expected) > 0.97  # the kernel rounds residuals to bytes
    assert copies == 1 or np.mean(signatures == candidates[:, :copies]) < 0.9
    native.use_path("portable")
    assert np.array_equal(matrix.route(vectors, plan)[0].filters, signatures.ravel())


@pytest.mark.parametrize("eta", [1, 2, 3, 4, 8])
def test_buckets_are_the_subsets_of_the_signature(eta):
    plan = Plan(m=70, eta=eta, update_threshold=1.2, query_threshold=0)
    signatures, _ = make_matrix(100).route(uniform(20, 100), plan)
    names, rows = buckets_of(signatures, plan)
    for row, filters in enumerate(np.split(signatures.filters, signatures.ends[:-1])):
        subsets = itertools.combinations(sorted(filters.tolist()), eta)
        expected = [
            sum(digit * 70**place for place, digit in enumerate(reversed(subset))) for subset in subsets
        ]
        assert sorted(names[rows == row].tolist()) == sorted(expected)


@pytest.mark.parametrize("subset", [[69], [3, 17, 64]])
def test_entries_match(dim, subset, metric):
    matrix, vectors = make_matrix(dim, metric=metric), for_metric(uniform(6, dim), metric)
    expected = reference.encode(matrix, vectors, [subset] * 6)
    expected["row_id"] = np.arange(6)
    assert encoded(matrix, vectors, subset).tobytes() == expected.tobytes()


def test_estimates_err_as_the_scan_assumes(metric):
    matrix, query = make_matrix(257, metric=metric), uniform(1, 257, 5)
    vectors = at_angle(np.repeat(query, 2000, axis=0), 1.0)
    entries = encoded(matrix, vectors, [7])
    coarse, fine = reference.estimates(matrix, query[0], entries, [7])
    reach = 1 if metric == "dot" else math.sqrt(2 - 2 * math.cos(1.0))
    score = reference.score_of(matrix, query[0], -reach if metric == "euclidean" else math.cos(1.0))
    for estimate, sigma in (
        (coarse, 0.6 * reference.widened(entries["coarse_mul"])),
        (fine, 0.33 * entries["mul"]),
    ):
        errors = (estimate - score) / (sigma * reach)
        assert abs(errors.mean()) < 0.2 and 0.7 < errors.std() < 1.05


@pytest.mark.parametrize("count", [1, 3, 4, 16, 21])
def test_pages_match_and_read_back(dim, count):
    entries = encoded(make_matrix(dim), uniform(count, dim), [0])
    (page,) = update_pages([], entries.tobytes(), NONE, padded(dim), 32)
    assert page == reference.page(entries)
    assert native.read_pages([page], padded(dim)) == entries.tobytes()


def test_removing_entries_rewrites_only_the_pages_it_must():
    entries = encoded(make_matrix(3), uniform(70, 3), [0])
    pages = update_pages([], entries.tobytes(), NONE, 64, 16)
    updated = update_pages(pages, b"", np.array([17, 18, 69], np.uint64), 64, 16)
    assert [page is None for page in updated] == [True, False, True, True, False]
    after = [new or old for new, old in zip(updated, pages, strict=True)]
    left = np.frombuffer(native.read_pages(after, 64), entries.dtype)
    assert np.sort(left, order="row_id").tobytes() == np.delete(entries, [17, 18, 69]).tobytes()


class Fetcher:
    def __init__(self, pages, block):
        self.pages, self.stored, self.reranked = pages, block, []

    def bucket(self, name):
        return self.pages

    def block(self, row_id):
        self.reranked.append(row_id)
        return self.stored


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_scan_shortlists_what_its_reference_does_and_reranks_exactly(dim, dtype, metric):
    matrix, vectors = make_matrix(dim, m=1, metric=metric), for_metric(uniform(115, dim, 1), metric)
    query = for_metric(uniform(1, dim, 2), metric, 1)[0]
    entries, stored = encoded(matrix, vectors, [0]), vectors.astype(dtype)
    exact = reference.similarities(stored, query, metric)
    floor, margin = min(float(np.median(exact)) + 1e-4, 0.9 if metric == "cosine" else 99), 0.25
    fetcher = Fetcher(update_pages([], entries.tobytes(), NONE, padded(dim), 48), block_of(stored))
    searcher = native.Searcher(
        filters=matrix.query_kernel,
        eta=1,
        bucket_cache=native.BucketCache(1, 2**20, 0, padded(dim)),
        chunk_rows=1,
        record_pointers=native.PointerCache(0),
        half=dtype == np.float16,
        block_shift=0,
        code_rotation=matrix.kernel,
    )
    (answer,) = searcher.search(
        fetcher, query, 999, floor, native.Rule(native.BY_THRESHOLD, -9999, margin, 9), None
    )
    row_ids, similarities, work = answer.row_ids, answer.hits.similarities.tobytes(), answer.hits.stats

    coarse, fine = reference.shortlist_slack(matrix, query, entries, [0], floor, margin)
    coarse[-3:] = 1  # too few for a sign block
    slack, reranked = np.minimum(coarse, fine), set(fetcher.reranked)
    assert set(np.flatnonzero(slack > 1e-5)) <= reranked <= set(np.flatnonzero(slack > -1e-5))
    assert 0 < len(reranked) < 115 and work == (1, 115, len(reranked))
    best_first = sorted((row for row in reranked if exact[row] >= floor), key=lambda row: (-exact[row], row))
    assert np.frombuffer(row_ids, np.uint64).tolist() == best_first
    assert similarities == exact[best_first].tobytes()


@pytest.mark.parametrize("count", [1, 37])
@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_exact_scores_match(dim, dtype, count, metric):
    stored, queries = (
        for_metric(uniform(150, dim), metric).astype(dtype),
        for_metric(uniform(count, dim, 2), metric),
    )
    groups, skipped = (native.BlockGroup([block_of(stored)], 2**30),), np.array([3, 4], np.uint64)
    found = native.scan_exactly(
        groups, skipped, False, queries, dim, dtype == np.float16, 5, -math.inf, metric
    )
    for query, (row_ids, scored) in zip(queries, found, strict=True):
        exact = reference.similarities(stored, query, metric)
        best = sorted(set(range(150)) - {3, 4}, key=lambda row: (-exact[row], row))[:5]
        assert (np.frombuffer(row_ids, np.uint64).tolist(), scored) == (best, exact[best].tobytes())


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_sign_codes_match_and_are_the_same_bytes_on_every_path(dim, dtype, metric):
    matrix, stored, width = make_matrix(dim), clustered(20, dim, centres=2).astype(dtype), padded(dim)
    arguments = matrix.kernel, np.arange(20, dtype=np.uint64), [block_of(stored)], dtype == np.float16, metric
    written = native.sign_codes(*arguments)
    mean, rotated = (
        np.frombuffer(written, np.float32, width),
        matrix.rotate(unit(stored) if metric == "cosine" else stored.astype(np.float32)),
    )
    codes = np.frombuffer(
        written, [("mul", "f4"), ("energy", "f4"), ("bits", "u1", width // 8)], offset=4 * width
    )
    offsets, signs = rotated - mean, np.unpackbits(codes["bits"], axis=1, bitorder="little") * 2.0 - 1
    assert np.allclose(mean, rotated.mean(axis=0), atol=1e-6) and (offsets * signs > -1e-6).all()
    energies = (offsets**2).sum(axis=1)
    assert np.allclose(codes["energy"], 0 if metric == "dot" else energies, atol=1e-5)
    assert np.allclose(codes["mul"] * (offsets * signs).sum(axis=1), energies, atol=1e-5)
    native.use_path("portable")
    assert native.sign_codes(*arguments) == written


def test_gathered_neighbours_are_the_exact_ones(dim, metric):
    vectors, row_ids = (
        for_metric(clustered(400, dim, centres=5, noise=0.5), metric),
        np.arange(400, dtype=np.uint64),
    )
    queries = unit(vectors[:70]) if metric == "dot" else vectors[:70]
    distances = -similarities(vectors[:70], vectors, "euclidean")
    radii = np.sort(distances)[:, 3:5].mean(axis=1, dtype=np.float32) * (np.arange(70, dtype=np.float32) % 2)
    stand_ins = Queries(queries, row_ids[:70], vectors[:70], radii, np.zeros(70, bool))
    known = GroundTruth.of(stand_ins, np.full(70, 6, np.uint64))
    gather = known.gatherer(make_matrix(dim, metric=metric).flattened(), 1)
    for part in (slice(150), slice(150, None)):
        gather(row_ids[part], vectors[part])
    table = similarities(queries, vectors, metric) - 999 * (np.eye(70, 400) + (distances < radii[:, None]))
    assert np.allclose(known.similarities, -np.sort(-table)[:, :6], atol=1e-5)


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
@pytest.mark.parametrize("eta", [1, 2])
def test_range_levels_match(eta, metric):
    matrix, queries = make_matrix(100, "fitted", metric=metric), for_metric(uniform(30, 100, 1), metric)
    rng = np.random.default_rng(eta)
    signatures = [rng.choice(70, size, replace=False).astype(np.uint32) for size in rng.integers(0, 9, 30)]
    filters, ends = np.concatenate(signatures), np.cumsum([len(signature) for signature in signatures])
    levels = np.frombuffer(matrix.query_kernel.range_levels(queries, filters, ends, eta, 0.3), np.float32)
    expected = [
        reference.range_level(matrix, *pair, eta, 0.3) for pair in zip(queries, signatures, strict=True)
    ]
    assert np.allclose(levels, expected, atol=1e-2)
    with pytest.raises(ValueError, match="one signature"):
        matrix.query_kernel.range_levels(queries[1:], filters, ends, eta, 0.3)


def test_outliers_go_to_the_filters_that_every_query_probes_first():
    matrix, plan = two_level_matrix(100, 2064, 3, "dot")
    matrix, vectors = (
        dataclasses.replace(matrix, outlier_radius=8, outlier_filters=1),
        for_metric(uniform(99, 100), "dot"),
    )
    signatures, long = matrix.route(vectors, plan)[0], np.linalg.norm(vectors - matrix.mean[:100], axis=1) > 8
    assert long.any() and np.diff(signatures.ends, prepend=0).tolist() == np.where(long, 1, 3).tolist()
    assert not signatures.filters[signatures.ends[long] - 1].any()
    order = np.frombuffer(matrix.query_kernel.ranking(vectors), np.uint32).reshape(99, -1)
    assert not order[:, 0].any() and (np.sort(order) == np.arange(2064)).all()


def test_checksum_is_crc32c():
    assert native.checksum(b"123456789") == 0xE3069283
    data = np.random.default_rng(0).bytes(20_000)
    for size in (*range(40), 1023, 4076, 16_364, 20_000):
        assert native.checksum(data[:size]) == reference.crc32c(data[:size])
    assert native.checksum(data[77:], native.checksum(data[:77])) == reference.crc32c(data)


def test_environment_variable_forces_a_path(kernel_path):
    def chosen(name):
        code = "import streamlsf.kernels as k; print(k.PATH)"
        environment = os.environ | {"STREAMLSF_KERNEL": name}
        return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)

    assert chosen(kernel_path).stdout.strip() == kernel_path
    assert "STREAMLSF_KERNEL is 'mmx'" in chosen("mmx").stderr
