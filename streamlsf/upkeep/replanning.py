"""Decides when the serving generation's filters, or their calibration, no longer suit the data."""

from __future__ import annotations

import math
import time
from pathlib import Path

from streamlsf.calibration import job
from streamlsf.filters import autoplan
from streamlsf.filters.plan import Plan
from streamlsf.policy import Policy
from streamlsf.storage import filter_file
from streamlsf.storage.state import Generation, State

_CROWDING, _DRIFT = 1.4, 0.03
_RECALIBRATION_DRIFT = 0.04


def _changes_before_following_drift(count: int, policy: Policy) -> float:
    """Keeps upkeep in proportion to writing. A small index waits longer, as each job has a fixed cost too."""
    return min(max(0.1 * count, policy.drift_changes), 0.5 * count)


def _enough_growth(serving: Generation, policy: Policy) -> float:
    while_small = min(policy.small_growth, policy.small_items / max(serving.items_when_built, 1))
    return max(policy.growth, while_small)


def _has_time_to_spare(state: State, folder: Path, policy: Policy) -> bool:
    """By the age of the filter file: that outlasts the writer, and keeps clocks out of the stored bytes."""
    try:
        age = time.time() - filter_file.path_of(folder, state.serving.number).stat().st_mtime
    except OSError:
        return False
    return age >= max(policy.spare_seconds, policy.spare_seconds_per_item * state.count)


def _has_drifted(state: State, folder: Path, policy: Policy, asked: bool) -> bool:
    serving, count = state.serving, state.count
    changes = state.changes - serving.changes_when_built
    if changes < (1 if asked else _changes_before_following_drift(count, policy)):
        return False
    if serving.crowding > _CROWDING * serving.crowding_when_built:
        return True
    return serving.drift > _DRIFT and (
        asked
        or serving.drift * changes >= policy.tolerated_drift * count
        or _has_time_to_spare(state, folder, policy)
    )


def next_plan(state: State, folder: Path, policy: Policy, *, asked: bool = False) -> Plan | None:
    """`asked`: the user has time for a rebuild that would not pay for itself in the course of ingestion."""
    serving, count = state.serving, state.count
    if state.fixed_plan and (state.fixed_plan.filters == "gaussian" or count < 2.5 * state.fixed_plan.m):
        return None
    if (
        not state.fixed_plan
        and count < autoplan.FLAT_BELOW
        and (serving.plan.m == 1 or count < autoplan.FLAT_BELOW // 2)
    ):
        return None if serving.plan.m == 1 else autoplan.flat_plan(state.filters)

    growth = count / max(serving.items_when_built, 1)
    grown = growth >= (policy.settled_growth if asked else _enough_growth(serving, policy)) or (
        not state.fixed_plan and serving.plan.m == 1
    )
    shrunk = growth <= 1 / (policy.settled_growth if asked else policy.shrinkage)
    if not (grown or shrunk or _has_drifted(state, folder, policy, asked)):
        return None
    expected = (
        count * policy.headroom if growth > 1.1 and not asked and count >= autoplan.FLAT_BELOW else count
    )
    return state.fixed_plan or autoplan.plan_for(
        int(expected), state.dim, state.filters, state.copies, state.metric
    )


def early_plan(state: State, policy: Policy) -> Plan | None:
    """For upkeep that has time to spare beside the writer: the next generation, before it is due."""
    serving = state.serving
    if state.fixed_plan or state.building or state.retired or state.vacuum or serving.plan.m == 1:
        return None
    enough = _enough_growth(serving, policy) * serving.items_when_built
    if state.count < policy.head_start * enough:
        return None
    return autoplan.plan_for(
        int(enough * policy.headroom), state.dim, state.filters, state.copies, state.metric
    )


def _staleness(state: State, policy: Policy) -> float:
    """Of the serving generation's calibration, against what makes a new one due."""
    serving = state.serving
    if not job.applies(state, serving, policy):
        return 0.0
    if not serving.calibration:
        return math.inf
    drifted = abs(serving.drift - serving.calibrated_drift) > _RECALIBRATION_DRIFT
    enough = _changes_before_following_drift(state.count, policy) if drifted else state.count
    return (state.changes - serving.calibrated_changes) / enough


def calibration_is_due(state: State, policy: Policy) -> bool:
    under_way = state.serving.calibration_progress is not None and job.applies(state, state.serving, policy)
    return under_way or _staleness(state, policy) >= 1


def backlog(state: State, policy: Policy) -> float:
    """How far the index has gone beyond what calls for new filters or levels. From 1 on, writers help."""
    serving, count, limit = state.serving, max(state.count, 1), policy.replanning_limit
    reasons = [min(_staleness(state, policy), limit)]
    if state.building:  # for whatever reason
        reasons.append(1 + (state.changes - state.building.changes_when_built) / count)
    if not state.fixed_plan and serving.plan.m == 1:
        reasons.append(count / autoplan.FLAT_BELOW)
    elif not state.fixed_plan or state.fixed_plan.filters == "fitted":
        growth, changes = count / max(serving.items_when_built, 1), state.changes - serving.changes_when_built
        misfit = max(
            serving.crowding / max(_CROWDING * serving.crowding_when_built, 1),
            min(serving.drift / _DRIFT, serving.drift * changes / (policy.tolerated_drift * count)),
        )
        reasons += [
            growth / _enough_growth(serving, policy),
            1 / (growth * policy.shrinkage),
            min(misfit, changes / _changes_before_following_drift(count, policy)),
        ]
    return max(reasons) / limit
