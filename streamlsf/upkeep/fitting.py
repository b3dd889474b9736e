"""Makes the filters of a new generation: by k-means on a sample of the items, or at random."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from streamlsf.arrays import Floats, Offsets, UInt64s, mean_of, row_lengths, unit_rows
from streamlsf.calibration import sampling
from streamlsf.filters import autoplan, kmeans, products, tiling
from streamlsf.filters.matrix import (
    FilterMatrix,
    fitted_matrix,
    flat_matrix,
    gaussian_matrix,
    has_two_levels,
    random_signs,
    routing_matrix,
    slice_rows,
)
from streamlsf.filters.plan import Plan
from streamlsf.storage import filter_file, keys
from streamlsf.storage.lmdb.values import delete_prefix, get_blob, put_blob
from streamlsf.write.pacing import WRITE, Context, Piece

_MEAN_SAMPLE = 2_048
_FIRST_TILINGS = 3
_FARTHEST = 1_000  # of an item that counts for the mean, against the median item


def without_fitting(plan: Plan, flat: FilterMatrix, rng: np.random.Generator) -> FilterMatrix:
    if plan == autoplan.flat_plan(plan.filters):
        return flat
    if plan.filters == "gaussian":
        return gaussian_matrix(flat, plan.m, rng)
    directions = unit_rows(rng.standard_normal((plan.m, flat.dim), np.float32))
    return fitted_matrix(flat, directions if flat.metric == "cosine" else directions + flat.mean[: flat.dim])


def piece(now: Context) -> Piece:
    """One batch of k-means, and after the last one the filter file."""
    plan, dim, row_ids = now.generation.plan, now.state.dim, sampling.pool(now.txn, now.state, held_out=False)
    rng = sampling.generator(now.generation, now.generation.samples_fitted)
    some = sampling.draw(now.txn, now.state, row_ids, _MEAN_SAMPLE, rng)
    flat = flat_matrix(dim, random_signs(dim, rng), _mean(some, now.state.metric), now.state.metric)
    prefix = keys.of_generation(now.generation.number, keys.CENTRES)
    if plan.filters == "gaussian" or plan.m == 1 or len(row_ids) < 2 * plan.m:
        matrix = without_fitting(plan, flat, rng)
    else:
        centres = yield from _starting_centres(now, prefix, flat, row_ids, rng)
        batch = sampling.choose(row_ids, kmeans.BATCH_PER_FILTER * plan.m, rng)
        assigned = yield from _learn(now, flat, centres, batch)
        fitted, wanted = now.generation.samples_fitted + len(batch), kmeans.SAMPLES_PER_FILTER * plan.m
        if fitted <= wanted * 3 // 4:
            starved = centres.starved()[: len(row_ids)]
            seeds = sampling.draw(now.txn, now.state, row_ids, len(starved), rng)
            centres.restart(starved, seeds, assigned.matrix)
        yield None
        if fitted < wanted:
            stored = centres.weights.tobytes() + centres.positions.tobytes()
            yield WRITE
            put_blob(now.txn, prefix, stored)
            now.generation.samples_fitted = fitted
            return
        matrix = routing_matrix(flat, centres.positions, plan)
        if flat.metric == "dot":
            matrix = products.with_query_bias(matrix, centres.positions, assigned.nearest, assigned.distances)
            matrix = products.with_outliers(matrix, assigned.lengths, len(row_ids), plan.eta)
        yield None
    if now.state.fixed_plan is None and plan.m > 1 and len(some) and flat.metric == "cosine":
        plan = _with_query_threshold(plan, matrix, some)
    yield WRITE
    delete_prefix(now.txn, prefix)
    building = now.generation
    # Only under the write lock can no other process write this file too, or take it for a leftover.
    with now.environment.own_folder() as folder:
        building.plan, building.file_checksum = plan, filter_file.save(folder, building.number, matrix)
    building.stage, building.deletes_merged = "routing", now.state.deleted_end


def _mean(sample: Floats, metric: str) -> Floats:
    """Without the odd enormous item, which would move it so far that all others look alike from there."""
    if not len(sample):
        return np.zeros(sample.shape[1], np.float32)
    if metric != "cosine":
        distances = np.linalg.norm(sample - np.median(sample, axis=0), axis=1)
        sample = sample[distances <= _FARTHEST * np.median(distances)]
    return mean_of(sample)


def _starting_centres(
    now: Context, prefix: bytes, flat: FilterMatrix, row_ids: UInt64s, rng: np.random.Generator
) -> Generator[None, None, kmeans.Centres]:
    yield
    plan, spherical = now.generation.plan, flat.metric == "cosine"
    if saved := get_blob(now.txn, prefix, "k-means under way"):
        table = np.frombuffer(saved, np.float32)
        centres = kmeans.Centres(table[plan.m :].reshape(plan.m, -1), table[: plan.m], spherical)
    else:
        centres = kmeans.Centres.seeded(
            sampling.draw(now.txn, now.state, row_ids, plan.m, rng), plan.m, spherical, rng
        )
    for _ in range(has_two_levels(plan) * (1 if saved else _FIRST_TILINGS)):
        yield
        centres.reorder((yield from tiling.better_order(flat, centres.positions, now.threads)))
    return centres


class _Assigned(NamedTuple):
    """The filters that a batch met, and for each of its items:"""

    matrix: FilterMatrix
    nearest: Offsets
    distances: Floats  # from that centre
    lengths: Floats  # from the mean, under dot


def _learn(
    now: Context, flat: FilterMatrix, centres: kmeans.Centres, batch: UInt64s
) -> Generator[None, None, _Assigned]:
    yield
    matrix, parts = routing_matrix(flat, centres.positions, now.generation.plan), []
    centres.begin_batch(len(batch))
    while len(batch):
        yield
        step = math.ceil(slice_rows(matrix) * min(now.scale, 2))
        sample, batch = sampling.vectors_of(now.txn, now.state, batch[:step]), batch[step:]
        best, scores = matrix.best(sample, 1, now.threads)
        centres.add(nearest := best.ravel().astype(np.int64), sample)
        lengths = row_lengths(sample - flat.mean[: flat.dim]) if flat.metric == "dot" else scores[:0]
        parts.append((nearest, matrix.distances(scores), lengths))
    centres.end_batch()
    return _Assigned(matrix, *map(np.concatenate, zip(*parts, strict=True)))


def _with_query_threshold(plan: Plan, matrix: FilterMatrix, sample: Floats) -> Plan:
    """For `near`: a threshold at which hardly any vector passes no filter."""
    return dataclasses.replace(
        plan, query_threshold=round(0.9 * float(matrix.best(sample, 1, 1)[1].min()), 3)
    )
