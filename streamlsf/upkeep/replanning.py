"""Decides when the serving generation no longer suits the data, and what should follow it."""

from __future__ import annotations

import time
from pathlib import Path

from streamlsf.arrays import Floats
from streamlsf.filters import autoplan
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.filters.plan import Plan
from streamlsf.storage import filter_file
from streamlsf.storage.state import Generation, State
from streamlsf.upkeep import routing

# Rebuilding at every threefold growth routes each item about 1.5 more times in all.
_GROWTH, _SHRINKAGE = 3.0, 4.0
_GROWTH_WHEN_ASKED = 1.5
_HEADROOM = 1.5  # a growing index is planned for the middle of its generation's life
_CROWDING, _DRIFT = 1.4, 0.03
# A rebuild is paid for once, and slower queries all the time. So a busy writer bears mild drift for long
# and strong drift briefly: until drift times changes, per item, comes to this.
_BORNE_DRIFT = 0.04
# A writer that trickles would take months to get there, and has time to spare.
_BORNE_SECONDS, _BORNE_SECONDS_PER_ITEM = 600, 0.001


def note_drift(state: State, matrix: FilterMatrix, best_scores: Floats) -> None:
    """Keeps a mean, over about as many items as the index holds, of how much worse they fit the filters."""
    serving = state.serving
    if serving.distance_count and len(best_scores):
        usual = serving.distance_sum / serving.distance_count + 1e-6
        excess = float(routing.distances(matrix, best_scores).mean()) / usual - 1
        serving.drift += min(len(best_scores) / state.count, 1) * (excess - serving.drift)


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
    changes = state.changes - serving.born_changes
    if changes < (1 if asked else changes_before_following_drift(count)):
        return False
    if serving.crowding > _CROWDING * serving.born_crowding:
        return True
    return serving.drift > _DRIFT and (
        asked
        or serving.drift * changes >= _BORNE_DRIFT * count
        or _age(folder, serving) >= max(_BORNE_SECONDS, _BORNE_SECONDS_PER_ITEM * count)
    )


def next_plan(state: State, folder: Path, *, asked: bool = False) -> Plan | None:
    """`asked`: the user has time for a rebuild that would not pay for itself in the course of ingestion."""
    serving, count = state.serving, state.count
    if state.pinned and (state.pinned.filters == "gaussian" or count < 2.5 * state.pinned.m):
        return None
    if (
        not state.pinned
        and count < autoplan.FLAT_BELOW
        and (serving.plan.m == 1 or count < autoplan.FLAT_BELOW // 2)
    ):
        return None if serving.plan.m == 1 else autoplan.flat_plan(state.filters)

    growth = count / max(serving.born_items, 1)
    grown = growth >= (_GROWTH_WHEN_ASKED if asked else _GROWTH) or (not state.pinned and serving.plan.m == 1)
    shrunk = growth <= 1 / (_GROWTH_WHEN_ASKED if asked else _SHRINKAGE)
    if not (grown or shrunk or _has_drifted(state, folder, asked)):
        return None
    expected = count * _HEADROOM if growth > 1.1 and not asked and count >= autoplan.FLAT_BELOW else count
    return state.pinned or autoplan.plan_for(int(expected), state.dim, state.filters)
