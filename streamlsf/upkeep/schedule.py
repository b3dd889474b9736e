"""Which upkeep comes next. All progress is in the state record, so any writer can carry on."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from streamlsf.calibration import job
from streamlsf.storage import items, upgrade
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, State
from streamlsf.upkeep import generations, id_merge, merge, replanning, vacuum
from streamlsf.write import indexing
from streamlsf.write.pacing import Pace


class Step(NamedTuple):
    job: str  # as `stats().upkeep` shows it: a merge is "folding" there, and a vacuum "sweeping"
    run: Callable[[Txn, Pace], object]


def next_step(environment: Environment, state: State, *, thorough: bool = False) -> Step | None:
    """`thorough` also does what is not yet worth its cost."""
    serving, building = state.serving, state.building

    def merging(generation: Generation) -> Step:
        return Step("folding", lambda txn, pace: merge.step(txn, environment, state, generation, pace))

    if state.retired:
        return Step("dropping", lambda txn, pace: generations.drop_retired(txn, environment, state))
    if not serving.damaged and merge.is_due(state, serving):
        return merging(serving)
    if id_merge.is_due(state) or (thorough and id_merge.has_pending(state)):
        return Step("folding", lambda txn, pace: id_merge.step(txn, environment, state, pace))
    if state.format > 1 and indexing.has_backlog(state):
        return Step(
            "indexing",
            lambda txn, pace: indexing.index_backlog(txn, state, items.deleted_row_ids(txn, state)),
        )
    if state.format > 1 and state.has_postings:
        return Step("upgrading", lambda txn, pace: upgrade.drop_postings(txn, state))
    if building:
        caught_up = building.stage == "calibrating" and building.pending
        if building.stage != "fitting" and (caught_up or merge.is_due(state, building)):
            return merging(building)
        return Step(
            building.stage, lambda txn, pace: generations.step(txn, environment, state, building, pace)
        )
    if plan := replanning.next_plan(state, environment.path, asked=thorough):
        return Step("planning", lambda txn, pace: generations.start(state, plan))
    if thorough and merge.has_pending(state, serving):
        return merging(serving)
    if replanning.calibration_is_due(state):
        return Step("calibrating", lambda txn, pace: job.step(txn, environment, state, serving, pace))
    if vacuum.is_due(state) or (thorough and vacuum.has_pending(state)):
        return Step("sweeping", lambda txn, pace: vacuum.step(txn, state, pace))
    return None


def lags_behind(state: State, earlier: State) -> bool:
    """Whether writes of the earlier state have yet to be merged or vacuumed."""
    same = state.serving.number == earlier.serving.number
    return (
        state.deleted_start < earlier.deleted_end
        or state.id_log_start < earlier.id_log_end
        or (same and state.serving.log_start < earlier.serving.log_end)
    )
