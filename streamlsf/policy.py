"""When each job of upkeep is due, how much one step of it does, and when writers must help."""

from __future__ import annotations

import math
from dataclasses import dataclass

from streamlsf.kernels import native


@dataclass(frozen=True, slots=True)
class Policy:
    """A step's sizes are those after a write of 1,000 items. They shrink and grow with the writes."""

    least_scale: float = 1 / 32
    most_scale: float = 16.0

    # Small writes wait in the journal. A read of a recent row may look through all of it.
    journal_write_bytes: int = 2**13  # or four times as many for a single item
    journal_writes: int = 64
    journal_bytes: int = 2**18

    # A logged entry costs a query several times what a merged one does, but each merge rewrites the last
    # page of every bucket. A deleted entry costs a query no more than a live one.
    log_share: float = 1 / 16
    deleted_share: float = 1 / 8
    least_log: int = 1_024
    most_log: int = 2**20  # entries; each reader keeps 5 to 30 bytes for each
    merge_step_bytes: int = 3 * 2**22
    # LMDB lists the pages that a commit frees in one value, at 8 bytes each, and extends the file if no gap
    # is that long. Gaps of four pages are common, so no step drops more than such a gap can list.
    dropped_pages: int = 1_600
    dropped_keys: int = 20_000

    id_log_share: float = 1 / 8  # a merge may rewrite the whole tree of ids
    least_id_log: int = 2_048
    most_id_log: int = 2**17  # each process that looks ids up keeps about 150 bytes for each
    id_step_pages: int = 1_024

    # Until there are this many for a segment, each reader indexes the latest rows in its own memory.
    waiting_rows: int = 512
    waiting_bytes: int = 2**18
    segment_rows: int = native.MAX_SEGMENT_ROWS
    segment_fanout: int = 8

    # A vacuum may rewrite every block, so it waits until that frees a fair share of the items or the bytes.
    vacuum_share: float = 1 / 10
    least_vacuumed: int = 256
    least_vacuumed_bytes: int = 2**22
    vacuum_step_bytes: int = 2**23

    # Rebuilding at every doubling routes each item about twice more in all. A small index grows further, as
    # each generation has a fixed cost too.
    growth: float = 2.0
    small_growth: float = 3.0
    small_items: int = 75_000
    headroom: float = 2.0  # a growing index is planned for the middle of its next generation's life
    head_start: float = 0.75  # of that growth, at which a thread or a maintainer begins beside small writes
    shrinkage: float = 4.0
    settled_growth: float = 1.5  # or shrinkage, when there is time for what would not pay during ingestion
    # A rebuild is paid for once, and slower queries all the time. So a busy writer tolerates mild drift for
    # long and strong drift briefly: until drift times changes, per item, comes to this.
    tolerated_drift: float = 0.03
    # A writer that trickles would take months to get there. Once the filters are about ten times as old as
    # new ones take to make, it follows any clear drift.
    spare_seconds: float = 60.0
    spare_seconds_per_item: float = 0.000_3
    drift_changes: int = 50_000  # that a small index waits for, as each job has a fixed cost too
    routing_step_bytes: int = 2**23  # of entries
    least_routed_rows: int = 1_024  # in a step, so that a build outruns the commits that pay for it

    least_calibrated: int = 1_024  # items; below this, probing everything is cheap
    calibration_queries: int = 1_000
    calibration_products: int = 2**35  # of coordinates, after which a calibration stores its progress

    # Writers help once so many times as much waits as makes the job due.
    log_limit: float = 3.0
    id_log_limit: float = 2.0
    waiting_limit: float = 8.0
    vacuum_limit: float = 3.0
    replanning_limit: float = 4 / 3

    help_seconds: float = 0.16  # for each 1,000 items written: no further step starts after this long
    background_cores: int = 2  # from which a handle has a thread by default
    idle_seconds: float = 1.0  # without a change, after which the index settles
    retry_seconds: float = 1.0  # after a failure
    stalled_seconds: float = 3.0  # without progress, after which a job is taken from another process

    def scale_for(self, items_written: float) -> float:
        """A step beside small writes must take no longer than one of those, which has a large fixed part."""
        thousands = items_written / 1000
        return min(max(thousands * min(max(thousands, 0.5), 1), self.least_scale), self.most_scale)

    def seconds_of_help(self, items_written: int, backlog: float) -> float:
        """Little for a small write while all is well, and ever more as the backlog grows beyond its limit."""
        thousands = max(items_written, 1) / 1000
        share = min(backlog**2, 16) if backlog >= 1 else min(max(thousands**2, backlog**3 / 4, 0.05), 1)
        return self.help_seconds * thousands * share

    def pages_to_drop(self, scale: float) -> int:
        return math.ceil(self.dropped_pages * min(4 * scale, 1))

    def keys_to_drop(self, scale: float) -> int:
        return math.ceil(self.dropped_keys * min(2 * scale, 1))


current = Policy()
