"""One state of the index, and what reads of it need to have in memory."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from streamlsf.conditions.segment_set import MemorySegments, StoredSegments
from streamlsf.kernels import native
from streamlsf.results import Hits
from streamlsf.search.block_groups import BlockGroups
from streamlsf.search.deletions import Deletions
from streamlsf.search.probing import Prober
from streamlsf.storage import filter_file, rewrites
from streamlsf.storage.ids import IdTable
from streamlsf.storage.lmdb.environment import Environment, Session
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State
from streamlsf.storage.state_cache import state_at


@dataclass(slots=True)
class _Parts:
    """Each is made when it is first needed, from the latest one of its kind, and never changes after that."""

    deletions: Deletions | None = None
    prober: Prober | None = None
    id_table: IdTable | None = None
    stored_segments: StoredSegments | None = None
    memory_segments: MemorySegments | None = None
    block_groups: BlockGroups | None = None
    checks_caches: bool = False


class _Latest:
    def __init__(self) -> None:
        self.view: View | None = None
        self.parts = _Parts(checks_caches=rewrites.checks_caches())


class View:
    """All reads of one commit share one. A transaction's view of its own writes has no commit."""

    def __init__(
        self, environment: Environment, state: State, commit: int | None, base: State, latest: _Parts
    ) -> None:
        """`base` is the state of the last commit."""
        self.environment, self.state, self.commit, self._base = environment, state, commit, base
        self.committed = base.committed()
        self.matrix = filter_file.matrix_of(
            environment, state.serving
        )  # now: a writer may soon remove the file
        self.rules: dict[tuple[float, int, float], native.Rule] = {}
        self.plain_searches: dict[
            tuple[int, float | None], Callable[[Txn, object], Hits | Literal[False] | None]
        ] = {}
        self._own, self._latest, self.checks_caches = _Parts(), latest, latest.checks_caches
        # LMDB gives a value of this size pages of its own, where it stays until it is rewritten.
        self._stable_size = environment.page_bytes // 2

    def after_writing(self, state: State) -> View:
        """The view of the transaction that began with this one. What it learns is not shared."""
        latest = self._latest if self.commit is None else copy.copy(self._latest)
        frozen = state.copied()
        return View(self.environment, frozen, None, self._base, latest)

    def deletions(self, txn: Txn) -> Deletions:
        if (part := self._own.deletions) is None:
            if (part := self._latest.deletions) is None or not part.are_those_of(self.state):
                part = Deletions(txn, self.state, self.environment.path, part)
            self._own.deletions = self._latest.deletions = part
        return part

    def prober(self, txn: Txn) -> Prober:
        if (part := self._own.prober) is None:
            deleted, earlier = self.deletions(txn).runs, self._latest.prober
            part = Prober(
                txn,
                self.state,
                self.committed,
                self._base.serving.log_end,
                self.matrix,
                deleted,
                self.environment.path,
                self._stable_size,
                earlier,
            )
            self._own.prober = self._latest.prober = part
        return part

    def id_table(self, txn: Txn) -> IdTable:
        if (part := self._own.id_table) is None:
            part = self._own.id_table = self._latest.id_table = IdTable(
                txn, self.state, self._latest.id_table
            )
        return part

    def block_groups(self, txn: Txn) -> BlockGroups:
        if (part := self._own.block_groups) is None:
            part = BlockGroups(txn, self.state, self.committed, self._stable_size, self._latest.block_groups)
            self._own.block_groups = self._latest.block_groups = part
        return part

    def segments(self, txn: Txn, fields: set[str]) -> tuple[native.Segment, ...]:
        """They cover every row, with these fields at least."""
        own, latest, state = self._own, self._latest, self.state
        if (stored := own.stored_segments) is None:
            if (stored := latest.stored_segments) is None or stored.epoch != state.next_segment:
                stored = StoredSegments(txn, state, self.committed, self._stable_size, stored)
            own.stored_segments = latest.stored_segments = stored
        if state.indexed_rows == state.next_row_id:
            return stored.segments
        if (recent := own.memory_segments) is None or not fields <= recent.fields:
            recent = MemorySegments(
                txn, state, fields, self.deletions(txn).starting_at, latest.memory_segments
            )
            own.memory_segments = latest.memory_segments = recent
        return stored.segments + recent.segments


def view_at(environment: Environment, txn: Txn, commit: int) -> View:
    latest = environment.cache.of(_Latest)
    view = latest.view
    if view is None or view.commit != commit:
        state = state_at(environment, txn, commit)
        view = latest.view = View(environment, state, commit, state, latest.parts)
    return view


def view_of(session: Session) -> View:
    txn = session.txn
    return view_at(session.environment, txn, txn.id())
