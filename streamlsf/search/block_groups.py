"""The blocks of records, found and checked once for all exact scans until the next vacuum."""

from __future__ import annotations

from streamlsf.kernels import native
from streamlsf.storage import items
from streamlsf.storage.lmdb.values import NOTHING_STABLE, Txn
from streamlsf.storage.state import Committed, State


class BlockGroups:
    """The groups point into LMDB's map, under the rule that `Prober` explains."""

    def __init__(
        self, txn: Txn, state: State, committed: Committed, stable_size: int, earlier: BlockGroups | None
    ) -> None:
        self._records_epoch = state.records_epoch
        known = earlier._closed if earlier and earlier._records_epoch == state.records_epoch else {}
        # By the row id that follows each. The block with the last row may still grow, and then it moves.
        self._closed: dict[int, native.BlockGroup] = {
            stop: group for stop, group in known.items() if stop < committed.next_row_id
        }
        last_groups = []
        for stop, blocks in items.records(state).groups(txn, max(self._closed, default=0)):
            if stop < committed.next_row_id:
                self._closed[stop] = native.BlockGroup(blocks, stable_size)
            else:
                last_groups.append(
                    native.BlockGroup(
                        blocks, stable_size if state.changes == committed.changes else NOTHING_STABLE
                    )
                )
        self.groups = (*self._closed.values(), *last_groups)
