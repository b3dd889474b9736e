"""What the index is and how far each job has come. Every commit stores it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from streamlsf.filters.plan import Plan
from streamlsf.storage.index_folder import FORMAT_VERSION
from streamlsf.storage.lmdb.values import SMALLEST_PAGE

T = TypeVar("T")


class MergeProgress(NamedTuple):
    log_stop: int  # the position in the log that the merge will reach
    deleted_stop: int  # and the one among the deleted row ids
    next_bucket: int


class CalibrationProgress(NamedTuple):
    next_row_id: int
    stop: int


class VacuumProgress(NamedTuple):
    deleted_stop: int
    next_row_id: int


class IdMergeProgress(NamedTuple):
    log_stop: int
    next_key: bytes


class Weighing(NamedTuple):
    """What upkeep found when it last looked at the size of the deleted items."""

    deleted_stop: int = 0  # the position among the deleted row ids up to which it looked
    deleted_bytes: int = 0  # of those items' metadata
    stored_bytes: int = 0  # of the whole index
    metadata_written: int = 0


class JournalExtent(NamedTuple):
    values: int = 0
    size: int = 0
    next_row_id: int = 0  # where the tables themselves end, while there are any values
    log_end: int = 0


class RewriteCursor(NamedTuple):
    """Where the rewriting of a table has come to. It moves up through the keys, and then starts a new pass.

    A reader that goes from one state to another forgets only what lies between the two places.
    """

    passes: int = 0
    position: int = 0

    def after(self, start: int, stop: int) -> RewriteCursor:
        """Once the keys from `start` to `stop` have been rewritten."""
        return RewriteCursor(self.passes + (start < self.position), stop)


class Committed(NamedTuple):
    """How far the last commit had come in the tables. What lies beyond will move, or may even be undone."""

    changes: int
    next_row_id: int
    log_end: int
    next_segment: int


@dataclass
class Generation:
    """A plan, its filter file and its buckets."""

    number: int
    plan: Plan
    stage: str  # "fitting", "routing", "calibrating", "catching up" or "serving"
    layout: int = 0  # of its filter file, signatures and entries; 0 is that of formats 1 and 2
    file_checksum: int = 0
    page_bytes: int = SMALLEST_PAGE  # of LMDB, which its log and its bucket pages are sized for
    damaged: bool = False  # being replaced, so upkeep leaves it alone
    samples_fitted: int = 0
    routed: int = 0  # while it is built, it holds the items with a row id below this

    log_start: int = 0
    log_end: int = 0
    deletes_merged: int = 0  # a position among the deleted row ids
    merge: MergeProgress | None = None
    merged_early: int = 0  # entries of the log that the merge under way has put into buckets
    page_epoch: int = 0  # goes up whenever a bucket page is written
    rewritten_buckets: RewriteCursor = field(default_factory=RewriteCursor)  # by their names

    buckets: int = 0
    entries: int = 0  # in buckets
    squared_sizes: float = 0.0

    # How it suited the data when it was built, and how far that has changed.
    items_when_built: int = 0
    changes_when_built: int = 0  # when it was begun
    rows_when_built: int = 2**63  # and the next row id then; later items can show drift
    crowding_when_built: float = 0.0
    distance_sum: float = 0.0  # of the distance to the best filter, over items left out of k-means
    distance_count: int = 0
    drift: float = 0.0  # running mean of newer items' excess over that distance, as a share of it

    stop_rule: int = 1  # the formula whose values the two calibrations hold; 1 in formats 1 and 2
    calibration: bytes = b""
    range_calibration: bytes = b""
    calibrated_changes: int = 0
    calibrated_items: int = 0
    calibrated_drift: float = 0.0
    calibration_progress: CalibrationProgress | None = None

    @property
    def pending(self) -> int:
        return self.log_end - self.log_start

    @property
    def crowding(self) -> float:
        """The size of the average entry's bucket, over its size if all filters drew evenly."""
        cells = self.plan.m if self.plan.eta == 1 else self.buckets
        return self.squared_sizes * cells / self.entries**2 if self.entries else 1.0


@dataclass
class State:
    dim: int
    dtype: str
    filters: str
    fixed_plan: Plan | None  # the user's plan; None lets the index choose
    serving: Generation
    building: Generation | None = None
    retired: list[int] = field(default_factory=list)
    next_generation: int = 1

    count: int = 0
    next_row_id: int = 0
    deleted_start: int = 0  # the deleted row ids before this position have left no trace
    deleted_end: int = 0
    records_epoch: int = 0  # goes up whenever a vacuum rewrites blocks
    rewritten_records: RewriteCursor = field(default_factory=RewriteCursor)  # the blocks with these row ids
    vacuum: VacuumProgress | None = None
    metadata_written: int = 0  # bytes, ever since the index has had this format
    weighed: Weighing = field(default_factory=Weighing)

    journal: JournalExtent = field(default_factory=JournalExtent)

    metric: str = "cosine"
    copies: int | None = None  # the user's choice, for the plans that the index makes

    id_log_start: int = 0
    id_log_end: int = 0
    id_merge: IdMergeProgress | None = None

    unindexed: list[str] = field(default_factory=list)
    indexed_rows: int = 0  # the segments cover the row ids below this
    metadata_indexed: int = 0  # what `metadata_written` was with the last of those
    next_segment: int = 0  # goes up whenever their directory changes
    rotation_seed: int = 0  # of their sign codes

    features: list[str] = field(default_factory=list)  # that a release must know to open the index
    has_postings: bool = False  # of format 1
    format: int = FORMAT_VERSION  # in which this record was found
    page_bytes: int = SMALLEST_PAGE  # of the file in which it was found
    revision: int = 0  # goes up whenever a field is stored that is not among the counters
    as_stored: object = field(default=None, repr=False, compare=False)  # those fields, to tell a change by
    # Not stored: a range of the log of ids that this process wrote, so that it need not read that back.
    own_ids: tuple[int, int, dict[bytes, int]] | None = field(default=None, compare=False, repr=False)

    def copied(self) -> State:
        """One that can be changed without touching this one."""
        state = _shallow_copy(self)
        state.serving, state.retired = _shallow_copy(self.serving), list(self.retired)
        state.building, state.features = self.building and _shallow_copy(self.building), list(self.features)
        return state

    def committed(self) -> Committed:
        if (journal := self.journal).values:
            return Committed(self.changes, journal.next_row_id, journal.log_end, self.next_segment)
        return Committed(self.changes, self.next_row_id, self.serving.log_end, self.next_segment)

    @property
    def changes(self) -> int:
        return self.next_row_id + self.deleted_end

    @property
    def vector_bytes(self) -> int:
        return self.dim * (2 if self.dtype == "float16" else 4)

    @property
    def step_bytes(self) -> int:
        """What a step of upkeep may rewrite. The file needs room for the old pages of three steps."""
        return max(self.count * (self.vector_bytes + 256) // 32, 2**21)

    @property
    def generations(self) -> list[Generation]:
        return [self.serving, self.building] if self.building else [self.serving]


def _shallow_copy(value: T) -> T:
    """Several times faster than `copy.copy`."""
    copy = object.__new__(type(value))
    copy.__dict__ = value.__dict__.copy()
    return copy
