"""Which jobs of upkeep are due, and how urgently. All progress is in the state, so anyone can carry on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from streamlsf.calibration import job as calibration
from streamlsf.policy import Policy
from streamlsf.storage import upgrade
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, State
from streamlsf.upkeep import fitting, generations, id_merge, indexing, merge, replanning, vacuum
from streamlsf.write.pacing import WRITE, Context, Piece


class Lane(IntEnum):
    """The jobs of one lane take turns. Those of different lanes can be prepared at the same time."""

    BUCKETS = 0
    IDS = 1
    ROWS = 2
    FILTERS = 3


class Kind(NamedTuple):
    name: str  # as `stats().upkeep` shows it: a merge is "folding" there, and a vacuum "sweeping"
    lane: Lane
    piece: Callable[[Context], Piece]
    # What must not change under a piece, but by its own commits. Users' writes change none of it.
    inputs: Callable[[Txn, State, Generation], object]


class Job(NamedTuple):
    kind: Kind
    generation: int
    backlog: float  # from 1 on, writers help


def _drop_postings(now: Context) -> Piece:
    yield WRITE
    upgrade.drop_postings(
        now.txn, now.state, now.policy.keys_to_drop(now.scale), now.policy.pages_to_drop(now.scale)
    )


_MERGE = Kind("folding", Lane.BUCKETS, merge.piece, merge.inputs)
_ID_MERGE = Kind("folding", Lane.IDS, id_merge.piece, id_merge.inputs)
_INDEXING = Kind("indexing", Lane.ROWS, indexing.piece, indexing.inputs)
_WEIGHING = Kind("sweeping", Lane.ROWS, vacuum.weigh, vacuum.inputs)
_VACUUM = Kind("sweeping", Lane.ROWS, vacuum.piece, vacuum.inputs)
_UPGRADE = Kind("upgrading", Lane.ROWS, _drop_postings, lambda txn, state, generation: state.has_postings)
_DROPPING = Kind("dropping", Lane.FILTERS, generations.drop_retired, generations.inputs)
_PLANNING = Kind("planning", Lane.FILTERS, generations.plan_next, generations.inputs)
_FINAL_PLANNING = _PLANNING._replace(piece=lambda now: generations.plan_next(now, asked=True))
_BUILDING_MERGE = _MERGE._replace(lane=Lane.FILTERS)
_CALIBRATING = Kind("calibrating", Lane.FILTERS, calibration.piece, generations.inputs)
_STAGES = {
    "fitting": Kind("fitting", Lane.FILTERS, fitting.piece, generations.inputs),
    "routing": Kind("routing", Lane.FILTERS, generations.route, generations.inputs),
    "calibrating": _CALIBRATING._replace(piece=generations.calibrate),
    "catching up": Kind("catching up", Lane.FILTERS, generations.route, generations.inputs),
}


def due_jobs(state: State, folder: Path, policy: Policy, *, thorough: bool = False) -> list[Job]:
    """The most urgent first. `thorough` also has what is not yet worth its cost."""
    # Every reader does the work of a missing segment for itself, and most segments are quickly built.
    return sorted(
        _due_jobs(state, folder, policy, thorough), key=lambda job: (job.kind is not _INDEXING, -job.backlog)
    )


def backlog_of(jobs: list[Job]) -> float:
    return max((job.backlog for job in jobs), default=0.0)


def _due_jobs(state: State, folder: Path, policy: Policy, thorough: bool) -> Iterator[Job]:
    serving, number = state.serving, state.serving.number
    heavy, by_bytes = vacuum.is_heavy(state, policy), vacuum.waiting_bytes(state, policy)
    by_count = vacuum.waiting(state, policy)
    vacuum_backlog = max(by_count, heavy * by_bytes) / policy.vacuum_limit
    # Fitting and calibrating count on the rows that they have chosen, so a vacuum waits for them. But one
    # generation after another must not keep it waiting for good.
    on_filters = _job_on_filters(state, folder, policy, thorough, vacuum_backlog)
    if (
        on_filters
        and on_filters.kind.name == "planning"
        and (state.vacuum or by_count >= policy.vacuum_limit)
    ):
        vacuum_backlog, on_filters = on_filters.backlog, None

    if on_filters:
        yield on_filters
    logged, in_the_way = merge.waiting(state, serving, policy), heavy and _awaits_merge(state)
    is_leaving = state.building or (on_filters and on_filters.kind is _FINAL_PLANNING)
    if not serving.damaged and (
        logged >= 1 or serving.merge or in_the_way or (thorough and logged and not is_leaving)
    ):
        yield Job(_MERGE, number, max(logged / policy.log_limit, in_the_way * vacuum_backlog))
    if (ids := id_merge.waiting(state, policy)) >= 1 or state.id_merge or (thorough and ids):
        yield Job(_ID_MERGE, number, ids / policy.id_log_limit)
    if state.format > 1:  # or the first commit is yet to come
        if (rows := indexing.waiting(state, policy)) >= (indexing.WORTH_A_SEGMENT if thorough else 1):
            yield Job(_INDEXING, number, rows / policy.waiting_limit)
        elif state.has_postings:
            yield Job(_UPGRADE, number, 1.0)
    if not heavy and by_bytes >= 1 and not state.vacuum:
        yield Job(_WEIGHING, number, by_bytes / policy.vacuum_limit)
    if not on_filters and (state.vacuum or by_count >= 1 or (by_count and heavy and not in_the_way)):
        yield Job(_VACUUM, number, vacuum_backlog)
    elif not on_filters and thorough and by_count:
        yield Job(_VACUUM, number, 0.0)  # after the merge, which brings it more


def _awaits_merge(state: State) -> bool:
    return state.serving.deletes_merged < state.weighed.deleted_stop


def _job_on_filters(state: State, folder: Path, policy: Policy, thorough: bool, held_up: float) -> Job | None:
    serving, building = state.serving, state.building
    if state.retired:
        kind, generation = _DROPPING, serving
        # Until then the file cannot use the old generation's room.
        written = (state.changes - serving.changes_when_built) / max(state.count, 1)
        held_up = max(held_up, written / policy.vacuum_share)
    elif building:
        kind, generation = _STAGES[building.stage], building
        if building.stage != "fitting" and (
            building.merge
            or (building.stage == "calibrating" and building.pending)
            or merge.waiting(state, building, policy) >= 1
        ):
            kind = _BUILDING_MERGE
    elif replanning.next_plan(state, folder, policy, asked=thorough):
        kind, generation = _FINAL_PLANNING if thorough else _PLANNING, serving
    elif replanning.calibration_is_due(state, policy):
        kind, generation = _CALIBRATING, serving
    else:
        return None
    return Job(kind, generation.number, max(replanning.backlog(state, policy), held_up))


def is_owed(lane: Lane, state: State, earlier: State) -> bool:
    """Whether the lane has yet to deal with the writes of the earlier state."""
    serving, same = state.serving, state.serving.number == earlier.serving.number
    if lane is Lane.BUCKETS:
        return serving.deletes_merged < earlier.deleted_end or (
            same and serving.log_start < earlier.serving.log_end
        )
    if lane is Lane.IDS:
        return state.id_log_start < earlier.id_log_end
    if lane is Lane.ROWS:
        return state.deleted_start < earlier.deleted_end
    return state.next_generation == earlier.next_generation


def progress_of(lane: Lane, txn: Txn, state: State) -> object:
    """Changes with every commit in the lane."""
    kind = (_MERGE, _ID_MERGE, _VACUUM, _DROPPING)[lane]
    return kind.inputs(txn, state, state.serving)
