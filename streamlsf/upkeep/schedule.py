"""Which upkeep comes next. All progress is in the state record, so any writer can carry on."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from streamlsf.calibration import job
from streamlsf.storage import items, upgrade
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, State
from streamlsf.upkeep import generations, id_merge, merge, replanning, vacuum
from streamlsf.write import indexing


class Step(NamedTuple):
    job: str  # as `stats().upkeep` shows it: a merge is "folding" there, and a vacuum "sweeping"
    run: Callable[[Txn], object]


def next_step(environment: Environment, state: State, *, thorough: bool = False) -> Step | None:
    """`thorough` also does what is not yet worth its cost."""
    serving, building = state.serving, state.building

    def merging(generation: Generation) -> Step:
        return Step(
            "folding", partial(merge.step, environment=environment, state=state, generation=generation)
        )

    if state.retired:
        return Step("dropping", partial(generations.drop_retired, environment=environment, state=state))
    if not serving.damaged and merge.is_due(state, serving):
        return merging(serving)
    if id_merge.is_due(state) or (thorough and id_merge.has_pending(state)):
        return Step("folding", partial(id_merge.step, environment=environment, state=state))
    if state.format > 1 and indexing.has_backlog(state):
        return Step(
            "indexing", lambda txn: indexing.index_backlog(txn, state, items.deleted_row_ids(txn, state))
        )
    if state.format > 1 and state.has_postings:
        return Step("upgrading", partial(upgrade.drop_postings, state=state))
    if building:
        caught_up = building.stage == "calibrating" and building.pending
        if building.stage != "fitting" and (caught_up or merge.is_due(state, building)):
            return merging(building)
        return Step(
            building.stage, partial(generations.step, environment=environment, state=state, building=building)
        )
    if plan := replanning.next_plan(state, environment.path, asked=thorough):
        return Step("planning", lambda txn: generations.start(state, plan))
    if thorough and merge.has_pending(state, serving):
        return merging(serving)
    if replanning.calibration_is_due(state):
        return Step(
            "calibrating", partial(job.step, environment=environment, state=state, generation=serving)
        )
    if vacuum.is_due(state) or (thorough and vacuum.has_pending(state)):
        return Step("sweeping", partial(vacuum.step, state=state))
    return None


def lags_behind(state: State, earlier: State) -> bool:
    """Whether writes of the earlier state have yet to be merged or vacuumed."""
    same = state.serving.number == earlier.serving.number
    return (
        state.deleted_start < earlier.deleted_end
        or state.id_log_start < earlier.id_log_end
        or (same and state.serving.log_start < earlier.serving.log_end)
    )
