"""From format 1 to format 2.

The first commit turns the older release away. The rest is upkeep: segments are built for the rows that lack
them, the old metadata index is dropped, and the filters are calibrated again. Until the segments exist,
readers index those rows in memory.
"""

from __future__ import annotations

from pathlib import Path

from streamlsf.storage import index_folder, keys
from streamlsf.storage.lmdb.values import Txn, delete_part_of_prefix, get_packed, put_packed
from streamlsf.storage.state import State
from streamlsf.storage.state_record import UPGRADED

_DROPPED_KEYS = 100_000  # in one step


def leave_format_1(txn: Txn, folder: Path, state: State) -> None:
    """Comes right before the commit. If that never happens, the marker is early, which does no harm."""
    old = get_packed(txn, keys.FORMAT_1_STATE, "the state record")
    # A handle that is open never looks at the marker again, but reads this record for every commit.
    old["serving"]["plan"]["filters"] = UPGRADED
    put_packed(txn, keys.FORMAT_1_STATE, old)
    index_folder.mark_format(folder, index_folder.FORMAT_VERSION)
    for generation in state.generations:
        generation.calibrated_changes = -state.count  # format 1 has no calibration for ranges
    state.format = index_folder.FORMAT_VERSION


def drop_postings(txn: Txn, state: State) -> None:
    state.has_postings = not delete_part_of_prefix(txn, keys.POSTINGS, _DROPPED_KEYS)
