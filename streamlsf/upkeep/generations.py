"""Builds the next generation beside the serving one: fit, route, calibrate, switch, and drop the old."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np

from streamlsf.calibration import job, sampling
from streamlsf.errors import InvalidInputError
from streamlsf.filters import autoplan
from streamlsf.filters.matrix import (
    entry_bytes,
    flat_matrix,
    random_signs,
    slice_rows,
)
from streamlsf.filters.plan import Plan, check_filters
from streamlsf.storage import filter_file, items, keys
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn, delete_part_of_prefix
from streamlsf.storage.state import Generation, State
from streamlsf.theory import expected_copies
from streamlsf.upkeep import fitting
from streamlsf.write import entries, pacing
from streamlsf.write.pacing import Pace

_STEP_BYTES = 2**23  # of entries, in a usual step
_LEAST_STEP_ROWS = 1_024  # so that a build outruns the commits that pay for it
_DROPPED_KEYS = 20_000


def first_generation(folder: Path, dim: int, plan: Plan, metric: str) -> Generation:
    """With no data to go by, fitted filters start as random ones."""
    generation = Generation(0, plan, "serving")
    rng = sampling.generator(generation)
    matrix = fitting.without_fitting(
        plan, flat_matrix(dim, random_signs(dim, rng), np.zeros(dim, np.float32), metric), rng
    )
    generation.file_checksum = filter_file.save(folder, 0, matrix)
    return generation


def start(state: State, plan: Plan) -> None:
    """Abandons a build under way."""
    if state.building:
        state.retired.append(state.building.number)
    state.building = Generation(
        state.next_generation, plan, "fitting", page_bytes=state.page_bytes, deletes_merged=state.deleted_end
    )
    state.next_generation += 1


def fix_plan(state: State, plan: Plan) -> None:
    """Makes the user's plan the index's own, and starts to move to it unless that has happened."""
    check_filters(plan.filters, state.metric)
    on_its_way = state.fixed_plan == plan and state.generations[-1].plan == plan
    state.fixed_plan, state.filters = plan, plan.filters
    if not on_its_way:
        start(state, plan)


def set_copies(state: State, copies: int) -> None:
    if state.fixed_plan:
        raise InvalidInputError("copies is for an index that plans for itself, and this one was given a plan")
    state.copies, latest = copies, state.generations[-1].plan
    if latest.m > 1 and latest.max_passes != copies:
        start(state, autoplan.plan_for(state.count, state.dim, state.filters, copies, state.metric))


def step(txn: Txn, environment: Environment, state: State, building: Generation, pace: Pace) -> None:
    if building.stage == "fitting":
        pacing.advance(
            txn,
            environment,
            state,
            building,
            pace,
            building.samples_fitted,
            partial(fitting.piece, environment.path),
        )
    elif building.stage == "calibrating":
        if job.applies(state, building):
            job.step(txn, environment, state, building, pace)
        if building.calibration or not job.applies(state, building):
            building.stage, building.piece_begun = "catching up", False
    elif _route(txn, environment, state, building, pace):
        if building.stage == "routing":
            building.stage = "calibrating"
        else:
            _switch(state, building)


def _route(txn: Txn, environment: Environment, state: State, building: Generation, pace: Pace) -> bool:
    """Returns whether the generation now holds every item."""
    matrix, plan = filter_file.matrix_of(environment, building), building.plan
    gaussian = plan.filters == "gaussian"
    copies = expected_copies(plan) if gaussian else math.comb(plan.max_passes or 1, plan.eta)
    usual = min(2 * slice_rows(matrix), _STEP_BYTES / (max(copies, 1) * entry_bytes(state.dim)))
    left, deleted = math.ceil(max(usual, _LEAST_STEP_ROWS) * pace.scale), items.deleted_row_ids(txn, state)
    while left > 0 and building.routed < state.next_row_id:
        row_ids, vectors, building.routed = items.read_vectors(
            txn, state, building.routed, state.next_row_id, left, deleted
        )
        signatures, best = matrix.route(vectors, plan, pace.threads)
        entries.store_routes(txn, building, matrix, row_ids, vectors, signatures, pace.threads)
        left -= max(len(row_ids), 1)
        if matrix.score_gain:
            unseen = matrix.distances(best[sampling.is_held_out(row_ids)])
            building.distance_sum += float(unseen.sum())
            building.distance_count += len(unseen)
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
