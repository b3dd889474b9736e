"""Decides when the serving generation's filters, or their calibration, no longer suit the data."""

from __future__ import annotations

import time
from pathlib import Path

from streamlsf.calibration import job
from streamlsf.filters import autoplan
from streamlsf.filters.plan import Plan
from streamlsf.storage import filter_file
from streamlsf.storage.state import Generation, State

# Rebuilding at every threefold growth routes each item about 1.5 more times in all.
_GROWTH, _SHRINKAGE = 3.0, 4.0
_GROWTH_WHEN_ASKED = 1.5
_HEADROOM = 1.5  # a growing index is planned for the middle of its generation's life
_CROWDING, _DRIFT = 1.4, 0.03
_RECALIBRATION_DRIFT = 0.04
# A rebuild is paid for once, and slower queries all the time. So a busy writer tolerates mild drift for long
# and strong drift briefly: until drift times changes, per item, comes to this.
_TOLERATED_DRIFT = 0.04
# A writer that trickles would take months to get there, and has time to spare.
_TOLERATED_SECONDS, _TOLERATED_SECONDS_PER_ITEM = 600, 0.001


def changes_before_following_drift(count: int) -> float:
    """Keeps upkeep in proportion to writing. A small index waits longer, as each job has a fixed cost too."""
    return min(max(0.1 * count, 50_000), 0.5 * count)


def _age(folder: Path, generation: Generation) -> float:
    """In seconds, by its filter file: that outlasts the writer, and keeps clocks out of the stored bytes."""
    try:
        return time.time() - filter_file.path_of(folder, generation.number).stat().st_mtime
    except OSError:
        return 0.0


def _has_drifted(state: State, folder: Path, asked: bool) -> bool:
    serving, count = state.serving, state.count
    changes = state.changes - serving.changes_when_built
    if changes < (1 if asked else changes_before_following_drift(count)):
        return False
    if serving.crowding > _CROWDING * serving.crowding_when_built:
        return True
    return serving.drift > _DRIFT and (
        asked
        or serving.drift * changes >= _TOLERATED_DRIFT * count
        or _age(folder, serving) >= max(_TOLERATED_SECONDS, _TOLERATED_SECONDS_PER_ITEM * count)
    )


def next_plan(state: State, folder: Path, *, asked: bool = False) -> Plan | None:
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
    grown = growth >= (_GROWTH_WHEN_ASKED if asked else _GROWTH) or (
        not state.fixed_plan and serving.plan.m == 1
    )
    shrunk = growth <= 1 / (_GROWTH_WHEN_ASKED if asked else _SHRINKAGE)
    if not (grown or shrunk or _has_drifted(state, folder, asked)):
        return None
    expected = count * _HEADROOM if growth > 1.1 and not asked and count >= autoplan.FLAT_BELOW else count
    return state.fixed_plan or autoplan.plan_for(
        int(expected), state.dim, state.filters, state.copies, state.metric
    )


def calibration_is_due(state: State) -> bool:
    serving = state.serving
    drifted = abs(serving.drift - serving.calibrated_drift) > _RECALIBRATION_DRIFT
    changes = state.changes - serving.calibrated_changes
    stale = changes >= (changes_before_following_drift(state.count) if drifted else state.count)
    return job.applies(state, serving) and (
        serving.calibration_progress is not None or serving.piece_begun or not serving.calibration or stale
    )
