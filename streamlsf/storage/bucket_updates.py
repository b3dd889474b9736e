"""Changes to bucket pages: worked out on a snapshot, and stored by a later transaction."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamlsf.arrays import Offsets, UInt8s, UInt64s, lengths
from streamlsf.kernels import native
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation

BUCKET_BYTES = 1_500  # what visiting a bucket costs, in bytes written


class Changes(NamedTuple):
    """For each of some buckets, in ascending order: entries to add, and sorted row ids to remove."""

    names: UInt64s
    added: UInt8s
    added_ends: Offsets
    removed: UInt64s
    removed_ends: Offsets


class BucketUpdates:
    """Of as many of the first buckets as come to about so many bytes."""

    def __init__(self, txn: Txn, buckets: Buckets, changes: Changes, budget: float) -> None:
        pages, page_ends, first_pages = _affected_pages(txn, buckets, changes, budget)
        self.count = count = len(page_ends)
        names, self.added = changes.names[:count].tolist(), int(changes.added_ends[count - 1])
        data, written, sizes = native.update_buckets(
            pages,
            np.array(page_ends, np.int64),
            changes.added[: self.added],
            changes.added_ends[:count],
            changes.removed[: changes.removed_ends[count - 1]],
            changes.removed_ends[:count],
            buckets.width,
            buckets.capacity,
        )

        def key(bucket: int, page: int) -> bytes:
            return buckets.prefix + int.to_bytes(names[bucket] << 32 | first_pages[bucket] + page, 12)

        places, whole = np.frombuffer(written, np.int64).reshape(-1, 3).tolist(), memoryview(data)
        self._written = [
            (key(bucket, page), whole[start:end])
            for (_, _, start), (bucket, page, end) in pairwise([(0, 0, 0), *places])
        ]
        counts = np.frombuffer(sizes, np.int64).reshape(-1, 2)
        pages_before, pages_after = -(-counts.T // buckets.capacity)
        self._emptied = [
            key(bucket, page)
            for bucket in np.flatnonzero(pages_after < pages_before).tolist()
            for page in range(pages_after[bucket], pages_before[bucket])
        ]
        self._before, self._after = counts.T + np.array(first_pages) * buckets.capacity
        self._span = names[0], names[-1] + 1

    def store(self, txn: Txn, generation: Generation) -> None:
        """The generation's pages must not have changed since the snapshot."""
        txn.cursor().putmulti(self._written)
        for key in self._emptied:
            txn.delete(key)
        before, after = self._before, self._after
        generation.buckets += int(np.count_nonzero(after) - np.count_nonzero(before))
        generation.entries += int((after - before).sum())
        generation.squared_sizes += int((after**2 - before**2).sum())
        generation.page_epoch += 1
        generation.rewritten_buckets = generation.rewritten_buckets.after(*self._span)


def _affected_pages(
    txn: Txn, buckets: Buckets, changes: Changes, budget: float
) -> tuple[list[memoryview], list[int], list[int]]:
    """All pages of a bucket that loses entries, else its last. Then where each bucket's end, and start."""
    pages: list[memoryview] = []
    page_ends, first_pages, cursor = [], [], txn.cursor()
    costs = BUCKET_BYTES + lengths(changes.added_ends) * buckets.log_entries.row_bytes
    for name, cost, removed in zip(
        changes.names.tolist(), costs.tolist(), lengths(changes.removed_ends).tolist(), strict=True
    ):
        prefix, first = buckets.prefix + name.to_bytes(8), 0
        if removed:
            pages += (own := buckets.pages(txn, name))
            cost += min(sum(map(len, own)), (removed + 1) * buckets.full_page_bytes)
        else:
            cursor.set_range(prefix + b"\xff" * 5)  # the state record, if nothing else, comes after
            if cursor.prev() and (key := cursor.key())[:-4] == prefix:
                first = int.from_bytes(key[-4:])
                pages.append(last := cursor.value())
                cost += len(last)
        page_ends.append(len(pages))
        first_pages.append(first)
        if (budget := budget - cost) <= 0:
            break
    return pages, page_ends, first_pages
