"""From formats 1 and 2 to the current one.

The first commit turns the older releases away. The rest is upkeep: the filters are calibrated again, and
after format 1, segments are built and the old metadata index is dropped. Until the segments exist, readers
index the rows in memory.
"""

from __future__ import annotations

from pathlib import Path

from streamlsf.storage import index_folder, keys
from streamlsf.storage.lmdb.values import Txn, delete_part_of_prefix, delete_prefix
from streamlsf.storage.state import State
from streamlsf.storage.state_record import retire_older_records


def leave_older_format(txn: Txn, folder: Path, state: State) -> None:
    """Comes right before the commit. If that never happens, the marker is early, which does no harm."""
    retire_older_records(txn)
    index_folder.mark_format(folder, index_folder.FORMAT_VERSION)
    for generation in state.generations:
        # The old levels serve until the new ones are there. A calibration under way starts again.
        generation.calibrated_changes = -state.count
        generation.calibration_progress = None
        delete_prefix(txn, keys.of_generation(generation.number, keys.GROUND_TRUTH))
    state.format = index_folder.FORMAT_VERSION


def drop_postings(txn: Txn, state: State, most_keys: int, most_pages: int) -> None:
    state.has_postings = not delete_part_of_prefix(txn, keys.POSTINGS, most_keys, most_pages)
