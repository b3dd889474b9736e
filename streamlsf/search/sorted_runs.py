"""What a reader keeps in memory of the log: sorted runs, merged by like size so that they stay few."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamlsf.arrays import Offsets, UInt64s, joined, lengths, narrowed


class LogRun(NamedTuple):
    """`LogRun` of search.h. Each bucket is named once, so that a look-up stays within the CPU's cache."""

    buckets: UInt64s
    ends: Offsets
    positions: UInt64s


def with_entries(runs: list[LogRun], names: UInt64s, start: int) -> list[LogRun]:
    """`names` are the buckets of the log's entries from position `start` on."""
    if not len(names):
        return runs
    kept = _too_long_to_merge([len(run.positions) for run in runs], len(names))
    new = np.arange(start, start + len(names), dtype=np.uint64)
    positions = joined([*(run.positions for run in runs[kept:]), new])
    keys = narrowed(joined([*(np.repeat(run.buckets, lengths(run.ends)) for run in runs[kept:]), names]))
    # In the log's order, a bucket's entries often share a page. With more names, few share a bucket.
    order = np.argsort(keys, kind="stable" if keys.itemsize <= 2 else None)
    keys = keys[order]
    ends = np.append(np.flatnonzero(keys[1:] != keys[:-1]) + 1, len(keys))
    return [*runs[:kept], LogRun(keys[ends - 1].astype(np.uint64), ends, positions[order])]


def with_deletes(runs: list[UInt64s], row_ids: UInt64s) -> list[UInt64s]:
    if not len(row_ids):
        return runs
    kept = _too_long_to_merge([len(run) for run in runs], len(row_ids))
    return [*runs[:kept], np.sort(joined([*runs[kept:], row_ids]))]


def _too_long_to_merge(sizes: Sequence[int], added: int) -> int:
    kept = len(sizes)
    while kept and sizes[kept - 1] <= 2 * added:
        kept -= 1
        added += sizes[kept]
    return kept
