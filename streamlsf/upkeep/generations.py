"""Builds the next generation beside the serving one: fit, route, calibrate, switch, and drop the old."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamlsf.arrays import Floats, UInt64s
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
from streamlsf.storage import filter_file, index_folder, items, keys
from streamlsf.storage.lmdb.values import Txn, delete_part_of_prefix
from streamlsf.storage.state import Generation, State
from streamlsf.theory import expected_copies
from streamlsf.upkeep import fitting, merge, replanning
from streamlsf.write import entries
from streamlsf.write.journaling import empty_journal
from streamlsf.write.pacing import WRITE, Context, Piece

_NO_DISTANCES = np.empty(0, np.float32)
_LAST_STEPS = 2  # so many steps' rows are routed under the write lock, to end the race with writers


def first_generation(folder: Path, dim: int, plan: Plan, metric: str) -> Generation:
    """With no data to go by, fitted filters start as random ones."""
    generation = Generation(0, plan, "serving")
    rng = sampling.generator(generation)
    matrix = fitting.without_fitting(
        plan, flat_matrix(dim, random_signs(dim, rng), np.zeros(dim, np.float32), metric), rng
    )
    with index_folder.opened(folder) as within:
        generation.file_checksum = filter_file.save(within, 0, matrix)
    return generation


def start(state: State, plan: Plan) -> None:
    """Abandons a build under way."""
    if state.building:
        state.retired.append(state.building.number)
    state.building = Generation(
        state.next_generation,
        plan,
        "fitting",
        page_bytes=state.page_bytes,
        deletes_merged=state.deleted_end,
        changes_when_built=state.changes,
        rows_when_built=state.next_row_id,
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


def inputs(txn: Txn, state: State, generation: Generation) -> object:
    """Of every job on filters: fitting, routing, calibrating, switching and dropping."""
    serving, building = state.serving, state.building
    return (
        (serving.number, serving.calibration_progress, serving.calibrated_changes),
        (state.next_generation, tuple(state.retired), state.records_epoch, job.queries_checksum(txn)),
        building
        and (building.stage, building.samples_fitted, building.routed, building.calibration_progress),
        building and merge.inputs(txn, state, building),
    )


def plan_next(now: Context, *, asked: bool = False) -> Piece:
    yield WRITE
    if plan := replanning.next_plan(now.state, now.environment.path, now.policy, asked=asked):
        start(now.state, plan)


def calibrate(now: Context) -> Piece:
    if job.applies(now.state, now.generation, now.policy):
        yield from job.piece(now)
    else:
        yield WRITE
    if now.generation.calibration or not job.applies(now.state, now.generation, now.policy):
        now.generation.stage = "catching up"


class _Routed(NamedTuple):
    additions: list[entries.Addition]
    stop: int
    distances: Floats  # to their best filters, of the earlier items that were left out of k-means
    later_distances: Floats  # of the items that were written since the generation was begun

    def store(self, txn: Txn, state: State, building: Generation) -> None:
        for addition in self.additions:
            entries.store(txn, building, state.dim, addition)
        building.routed = self.stop
        building.distance_sum += float(self.distances.sum())
        building.distance_count += len(self.distances)
        entries.note_drift(state, building, self.later_distances)


def route(now: Context) -> Piece:
    """Puts the items into the generation. Once it has them all, it is calibrated, or begins to serve."""
    deleted = items.deleted_row_ids(now.txn, now.state)  # later deletes are merged into it in their turn
    while True:
        rows = _rows_in_a_step(now)
        routed = _route_some(now, rows, deleted)
        had_all = routed.stop == now.state.next_row_id
        yield WRITE
        state, building = now.state, now.generation
        routed.store(now.txn, state, building)
        if had_all and 0 < state.next_row_id - building.routed <= _LAST_STEPS * rows:
            _route_some(now, _LAST_STEPS * rows, deleted).store(now.txn, state, building)
        if building.routed == state.next_row_id:
            break
        yield None
    if building.stage == "routing":
        building.stage = "calibrating"
    else:
        empty_journal(now.txn, state)  # which has entries of the old generation
        _switch(state, building)


def _rows_in_a_step(now: Context) -> int:
    matrix, plan, policy = (
        filter_file.matrix_of(now.environment, now.generation),
        now.generation.plan,
        now.policy,
    )
    gaussian = plan.filters == "gaussian"
    copies = expected_copies(plan) if gaussian else math.comb(plan.max_passes or 1, plan.eta)
    usual = min(
        2 * slice_rows(matrix), policy.routing_step_bytes / (max(copies, 1) * entry_bytes(matrix.dim))
    )
    return math.ceil(max(usual, policy.least_routed_rows) * now.scale)


def _route_some(now: Context, left: int, deleted: UInt64s) -> _Routed:
    state, plan, start = now.state, now.generation.plan, now.generation.routed
    matrix = filter_file.matrix_of(now.environment, now.generation)
    additions, distances, later = list[entries.Addition](), [_NO_DISTANCES], [_NO_DISTANCES]
    while left > 0 and start < state.next_row_id:
        row_ids, vectors, start = items.read_vectors(now.txn, state, start, state.next_row_id, left, deleted)
        signatures, best = matrix.route(vectors, plan, now.threads)
        additions += entries.encoded(matrix, plan, row_ids, vectors, signatures, now.threads)
        left -= max(len(row_ids), 1)
        if matrix.score_gain:
            is_later = row_ids >= now.generation.rows_when_built
            distances.append(matrix.distances(best[sampling.is_held_out(row_ids) & ~is_later]))
            later.append(matrix.distances(best[is_later]))
    return _Routed(additions, start, np.concatenate(distances), np.concatenate(later))


def _switch(state: State, building: Generation) -> None:
    building.stage, building.items_when_built = "serving", state.count
    building.crowding_when_built = building.crowding
    state.retired.append(state.serving.number)
    state.serving, state.building = building, None


def drop_retired(now: Context) -> Piece:
    yield WRITE
    state, environment = now.state, now.environment
    with environment.own_folder() as folder:
        if unused := filter_file.others(folder, [each.number for each in state.generations]):
            environment.sync()  # a power cut must not bring back a state that names a removed file
        for name in unused:
            with suppress(FileNotFoundError):
                os.unlink(name, dir_fd=folder.fileno())
    if delete_part_of_prefix(
        now.txn,
        keys.of_generation(state.retired[0]),
        now.policy.keys_to_drop(now.scale),
        now.policy.pages_to_drop(now.scale),
    ):
        del state.retired[0]
