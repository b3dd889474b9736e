"""Builds the next generation beside the serving one: fit, route, calibrate, switch, and drop the old."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path

import numpy as np

from streamlsf.arrays import Floats
from streamlsf.calibration import job, sampling
from streamlsf.filters import autoplan, kmeans
from streamlsf.filters.matrix import (
    FilterMatrix,
    entry_bytes,
    fitted_matrix,
    flat_matrix,
    gaussian_matrix,
    padded,
    random_signs,
)
from streamlsf.filters.plan import Plan
from streamlsf.storage import filter_file, items, keys
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn, delete_part_of_prefix, delete_prefix, get_blob, put_blob
from streamlsf.storage.state import Generation, State
from streamlsf.theory import expected_copies
from streamlsf.write import entries

_STEP_PRODUCTS = 2**36  # multiplications in filter scores
_STEP_BYTES = 2**25  # of vectors, or of entries
_LEAST_STEP_ROWS = 2_048  # so that a build outruns commits of the usual size
_MEAN_SAMPLE = 2_048
_DROPPED_KEYS = 20_000


def first_generation(folder: Path, dim: int, plan: Plan) -> Generation:
    """With no data to go by, fitted filters start as random ones."""
    generation = Generation(0, plan, "serving")
    rng = sampling.generator(generation)
    matrix = _without_fitting(plan, flat_matrix(dim, random_signs(dim, rng), np.zeros(dim, np.float32)), rng)
    generation.file_checksum = filter_file.save(folder, 0, matrix)
    return generation


def _without_fitting(plan: Plan, flat: FilterMatrix, rng: np.random.Generator) -> FilterMatrix:
    if plan == autoplan.flat_plan(plan.filters):
        return flat
    if plan.filters == "gaussian":
        return gaussian_matrix(flat, plan.m, rng)
    directions = rng.standard_normal((plan.m, flat.dim), np.float32)
    return fitted_matrix(
        flat, directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-20)
    )


def start(state: State, plan: Plan) -> None:
    """Abandons a build under way."""
    if state.building:
        state.retired.append(state.building.number)
    state.building = Generation(state.next_generation, plan, "fitting", deletes_merged=state.deleted_end)
    state.next_generation += 1


def fix_plan(state: State, plan: Plan) -> None:
    """Makes the user's plan the index's own, and starts to move to it unless that has happened."""
    on_its_way = state.fixed_plan == plan and state.generations[-1].plan == plan
    state.fixed_plan, state.filters = plan, plan.filters
    if not on_its_way:
        start(state, plan)


def step(txn: Txn, environment: Environment, state: State, building: Generation) -> None:
    if building.stage == "fitting":
        _fit(txn, environment, state, building)
    elif building.stage == "calibrating":
        if not job.applies(state, building) or job.step(txn, environment, state, building):
            building.stage = "catching up"
    elif _route(txn, environment, state, building):
        if building.stage == "routing":
            building.stage = "calibrating"
        else:
            _switch(state, building)


def _step_rows(state: State, plan: Plan) -> int:
    by_work = max(_STEP_PRODUCTS // (plan.m * padded(state.dim)), _LEAST_STEP_ROWS)
    return min(by_work, _rows_within(4 * state.dim))


def _rows_within(row_bytes: float) -> int:
    return max(int(_STEP_BYTES / max(row_bytes, 512)), _LEAST_STEP_ROWS)


def _fit(txn: Txn, environment: Environment, state: State, building: Generation) -> None:
    plan, row_ids = building.plan, sampling.pool(txn, state, held_out=False)
    rng = sampling.generator(building, building.samples_fitted)
    some = sampling.draw(txn, state, row_ids, _MEAN_SAMPLE, rng)
    mean = some.mean(axis=0) if len(some) else np.zeros(state.dim, np.float32)
    flat = flat_matrix(state.dim, random_signs(state.dim, rng), mean)
    prefix = keys.of_generation(building.number, keys.CENTRES)
    if plan.filters == "gaussian" or plan.m == 1 or len(row_ids) < 2 * plan.m:
        matrix = _without_fitting(plan, flat, rng)
    else:
        if saved := get_blob(txn, prefix, "k-means under way"):
            table = np.frombuffer(saved, np.float32)
            centres = kmeans.Centres(table[plan.m :].reshape(plan.m, -1), table[: plan.m])
        else:
            centres = kmeans.Centres.seeded(sampling.draw(txn, state, row_ids, plan.m, rng), plan.m, rng)
        wanted, budget = kmeans.SAMPLES_PER_FILTER * plan.m, _step_rows(state, plan)
        while budget > 0 and building.samples_fitted < wanted:
            sample = sampling.draw(txn, state, row_ids, min(budget, 4 * plan.m), rng)
            centres.learn(flat, sample)
            building.samples_fitted += len(sample)
            budget -= len(sample)
            if wanted // 4 <= building.samples_fitted <= wanted * 3 // 4:
                centres.reseed_starved(sample, rng)
        if building.samples_fitted < wanted:
            put_blob(txn, prefix, centres.weights.tobytes() + centres.directions.tobytes())
            return
        matrix = fitted_matrix(flat, centres.directions)
    delete_prefix(txn, prefix)
    if state.fixed_plan is None and plan.m > 1 and len(some):
        building.plan = _with_query_threshold(plan, matrix, some)
    building.file_checksum = filter_file.save(environment.path, building.number, matrix)
    building.stage, building.deletes_merged = "routing", state.deleted_end


def _with_query_threshold(plan: Plan, matrix: FilterMatrix, sample: Floats) -> Plan:
    """For `near`: a threshold at which hardly any vector passes no filter."""
    _, best = matrix.route(sample, plan)
    return dataclasses.replace(plan, query_threshold=round(0.9 * float(best.min()), 3))


def _route(txn: Txn, environment: Environment, state: State, building: Generation) -> bool:
    """Returns whether the generation now holds every item."""
    matrix, plan = filter_file.matrix_of(environment, building), building.plan
    gaussian = plan.filters == "gaussian"
    copies = expected_copies(plan) if gaussian else math.comb(plan.max_passes or 1, plan.eta)
    most = min(_step_rows(state, plan), _rows_within(copies * entry_bytes(state.dim)))
    reader = items.VectorReader(txn, state, building.routed, state.next_row_id, most)
    for row_ids, unit_vectors in reader:
        signatures, best = matrix.route(unit_vectors, plan)
        entries.store_routes(txn, building, matrix, row_ids, unit_vectors, signatures)
        if matrix.score_gain:
            unseen = entries.distances(matrix, best[sampling.is_held_out(row_ids)])
            building.distance_sum += float(unseen.sum())
            building.distance_count += len(unseen)
    building.routed = reader.start
    return building.routed == state.next_row_id


def _switch(state: State, building: Generation) -> None:
    building.stage, building.items_when_built, building.changes_when_built = (
        "serving",
        state.count,
        state.changes,
    )
    building.crowding_when_built = building.crowding
    state.retired.append(state.serving.number)
    state.serving, state.building = building, None


def drop_retired(txn: Txn, environment: Environment, state: State) -> None:
    if unused := filter_file.others(environment.path, [each.number for each in state.generations]):
        environment.sync()  # a power cut must not bring back a state that names a removed file
        for file in unused:
            file.unlink(missing_ok=True)
    if delete_part_of_prefix(txn, keys.of_generation(state.retired[0]), _DROPPED_KEYS):
        del state.retired[0]
