"""One state of the index, and what reads of it need to have in memory."""

from __future__ import annotations

import copy
from dataclasses import dataclass

from streamlsf.conditions.segment_set import MemorySegments, StoredSegments
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.kernels import native
from streamlsf.search.block_groups import BlockGroups
from streamlsf.search.deletions import Deletions
from streamlsf.search.probing import Prober
from streamlsf.search.stopping import Rules
from streamlsf.storage import filter_file, rewrites
from streamlsf.storage.ids import IdTable
from streamlsf.storage.lmdb.environment import Environment, Session
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, State
from streamlsf.storage.state_cache import state_at

# Stopping rules go by so many bits of the counts and such steps of the drift, so that they outlast commits.
_COUNT_BITS, _DRIFT_STEP = 8, 2**-9


@dataclass(slots=True)
class _Parts:
    """The latest of each kind. A view makes its own from these when it first needs them."""

    checks_caches: bool
    matrix: tuple[int, FilterMatrix] | None = None  # with the revision of the state
    rules: tuple[tuple[int, int, int, float], Rules] | None = None  # with all that they depend on
    deletions: Deletions | None = None
    prober: Prober | None = None
    id_table: IdTable | None = None
    stored_segments: StoredSegments | None = None
    memory_segments: MemorySegments | None = None
    block_groups: BlockGroups | None = None


class _Latest:
    def __init__(self) -> None:
        self.view: View | None = None
        self.parts = _Parts(rewrites.checks_caches())
        self.building: _Parts | None = None


class View:
    """All reads of one commit share one. A transaction's view of its own writes has no commit.

    Making one is kept to few calls: it comes before a search, which by then finds the CPU's caches cold.
    """

    def __init__(
        self, environment: Environment, state: State, commit: int | None, base: State, latest: _Parts
    ) -> None:
        """`base` is the state of the last commit."""
        self.environment, self.state, self.commit, self.base = environment, state, commit, base
        self.committed, self._latest, self.checks_caches = base.committed(), latest, latest.checks_caches
        # LMDB gives a value of this size pages of its own, where it stays until it is rewritten.
        self.stable_size = environment.page_bytes // 2
        serving, revision = state.serving, state.revision  # which is 0 in earlier formats
        if not revision or (matrix := latest.matrix) is None or matrix[0] != revision:
            # Now, as a writer may soon remove the file.
            matrix = latest.matrix = revision, filter_file.matrix_of(environment, serving)
        self.matrix = matrix[1]
        unit = 1 << (state.count >> _COUNT_BITS).bit_length()
        self._rounded = rounded = (
            revision,
            state.count // unit * unit,
            (state.deleted_end - serving.deletes_merged) // unit * unit,
            0.0 if state.metric == "cosine" else serving.drift // _DRIFT_STEP * _DRIFT_STEP,
        )
        if not revision or (rules := latest.rules) is None or rules[0] != rounded:
            rules = latest.rules = rounded, Rules(self._rounded_state())
        self.rules = rules[1]
        self._deletions: Deletions | None = None
        self._prober: Prober | None = None
        self._id_table: IdTable | None = None
        self._stored_segments: StoredSegments | None = None
        self._memory_segments: MemorySegments | None = None
        self._block_groups: BlockGroups | None = None

    def _rounded_state(self) -> State:
        """What `rules` are made from, so that they are the same whichever commits a reader has seen."""
        state = self.state.copied()
        _, state.count, unmerged_deletes, state.serving.drift = self._rounded
        state.deleted_end = state.serving.deletes_merged + unmerged_deletes
        return state

    def after_writing(self, state: State) -> View:
        """The view of the transaction that began with this one. What it learns is not shared."""
        latest = self._latest if self.commit is None else copy.copy(self._latest)
        return View(self.environment, state.copied(), None, self.base, latest)

    def deletions(self, txn: Txn) -> Deletions:
        if (part := self._deletions) is None:
            part, state = self._latest.deletions, self.state
            if part is None or part.end != state.deleted_end or part.start != state.deleted_start:
                part = self._latest.deletions = Deletions(txn, state, self.environment.path, part)
            self._deletions = part
        return part

    def prober(self, txn: Txn) -> Prober:
        if (part := self._prober) is None:
            part = Prober(txn, self, self.deletions(txn).runs, self._latest.prober)
            self._prober = self._latest.prober = part
        return part

    def id_table(self, txn: Txn) -> IdTable:
        if (part := self._id_table) is None:
            part = self._id_table = self._latest.id_table = IdTable(txn, self.state, self._latest.id_table)
        return part

    def block_groups(self, txn: Txn) -> BlockGroups:
        if (part := self._block_groups) is None:
            part = BlockGroups(txn, self.state, self.committed, self.stable_size, self._latest.block_groups)
            self._block_groups = self._latest.block_groups = part
        return part

    def segments(self, txn: Txn, fields: set[str]) -> tuple[native.Segment, ...]:
        """They cover every row, with these fields at least."""
        latest, state = self._latest, self.state
        if (stored := self._stored_segments) is None:
            if (stored := latest.stored_segments) is None or stored.epoch != state.next_segment:
                stored = StoredSegments(txn, state, self.committed, self.stable_size, stored)
            self._stored_segments = latest.stored_segments = stored
        if state.indexed_rows == state.next_row_id:
            return stored.segments
        if (recent := self._memory_segments) is None or not fields <= recent.fields:
            recent = MemorySegments(txn, state, fields, self.deletions(txn), latest.memory_segments)
            self._memory_segments = latest.memory_segments = recent
        return stored.segments + recent.segments


def view_at(environment: Environment, txn: Txn, commit: int) -> View:
    latest = environment.cache.of(_Latest)
    view = latest.view
    if view is None or view.commit != commit:
        state = state_at(environment, txn, commit)
        view = latest.view = View(environment, state, commit, state, latest.parts)
        if not state.building:
            latest.building = None
    return view


def view_of_generation(environment: Environment, state: State, generation: Generation) -> View:
    """A committed state as though this generation served, so that it can be searched before it does."""
    latest, state = environment.cache.of(_Latest), state.copied()
    if generation.number == state.serving.number:
        parts = latest.parts
    else:
        parts = latest.building = latest.building or _Parts(latest.parts.checks_caches)
        state.journal = state.journal._replace(log_end=generation.log_end)  # it has none of these entries
    state.serving = copy.copy(generation)
    return View(environment, state, None, state, parts)


def view_of(session: Session) -> View:
    txn = session.txn
    return view_at(session.environment, txn, txn.id())
