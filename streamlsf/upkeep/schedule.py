"""Which upkeep comes next. All progress is in the state record, so any writer can carry on."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from streamlsf.storage.environment import Environment
from streamlsf.storage.state import Generation, State
from streamlsf.storage.values import Txn
from streamlsf.upkeep import fold, generations, replanning, sweep, trials


class Step(NamedTuple):
    job: str
    run: Callable[[Txn], object]


def next_step(environment: Environment, state: State, *, thorough: bool = False) -> Step | None:
    """`thorough` also does what is not yet worth its cost."""
    serving, building = state.serving, state.building

    def folding(generation: Generation) -> Step:
        return Step("folding", partial(_fold, environment=environment, state=state, generation=generation))

    if state.retired:
        return Step("dropping", partial(generations.drop_retired, environment=environment, state=state))
    if not serving.damaged and fold.is_due(state, serving):
        return folding(serving)
    if building:
        caught_up = building.stage == "calibrating" and building.pending
        if building.stage != "fitting" and (caught_up or fold.is_due(state, building)):
            return folding(building)
        return Step(
            building.stage, partial(generations.step, environment=environment, state=state, building=building)
        )
    if plan := replanning.next_plan(state, environment.path, asked=thorough):
        return Step("planning", lambda txn: generations.start(state, plan))
    if thorough and fold.has_pending(state, serving):
        return folding(serving)
    if trials.is_due(state):
        return Step(
            "calibrating", partial(trials.step, environment=environment, state=state, generation=serving)
        )
    if sweep.is_due(state) or (thorough and sweep.has_pending(state)):
        return Step("sweeping", partial(sweep.step, state=state))
    return None


def _fold(txn: Txn, environment: Environment, state: State, generation: Generation) -> None:
    known = environment.cache.pop("worklist", None)  # put back only once its step has run through
    environment.cache["worklist"] = fold.step(txn, state, generation, known)


def lags_behind(state: State, earlier: State) -> bool:
    """Whether writes of the earlier state have yet to be folded or swept."""
    same = state.serving.number == earlier.serving.number
    return state.deleted_start < earlier.deleted_end or (
        same and state.serving.log_start < earlier.serving.log_end
    )
