"""A stream of batches whose outcome can be worked out from the number of the last one.

The collection grows and collapses in cycles, so the index keeps merging, vacuuming and re-planning.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamlsf import Index, policy
from streamlsf.api.read_calls import ReadCalls
from streamlsf.filters import autoplan
from streamlsf.policy import Policy

CHECKPOINT = "batches"
HOT = [f"hot-{slot}" for slot in range(4)]  # replaced by every batch
EVERY_BUCKET = -1e9

# With this, a thousand items see all the upkeep that millions do, each job in several steps.
_SMALL_POLICY = Policy(
    least_scale=0.5,
    least_log=256,
    merge_step_bytes=2**16,
    dropped_pages=4,
    dropped_keys=40,
    least_id_log=200,
    id_step_pages=16,
    waiting_rows=96,
    segment_rows=500,
    segment_fanout=3,
    least_vacuumed=64,
    vacuum_step_bytes=2**15,
    routing_step_bytes=1,
    least_routed_rows=1200,
    least_calibrated=256,
    calibration_queries=20,
    calibration_products=2**27,
    help_seconds=1e6,  # so that the work done does not depend on the machine
    background_cores=2**30,
)


def change_policy(**fields: Any) -> None:
    """For a child process: it is not undone."""
    policy.current = replace(policy.current, **fields)


def shrink_policies(**fields: Any) -> None:
    """For a child process: it is not undone."""
    policy.current = replace(_SMALL_POLICY, **fields)
    autoplan.FLAT_BELOW = 256


@dataclass(frozen=True)
class Workload:
    """Batches are numbered from 1."""

    batch: int = 100
    cycle: int = 14
    dim: int = 24

    def live(self, batches: int) -> range:
        """Each batch deletes a fifth as many items as it adds, and the first of a cycle all older ones."""
        cycles, into = divmod(max(batches - 1, 0), self.cycle)
        return range(cycles * self.cycle * self.batch + into * self.batch // 5, batches * self.batch)

    def vector(self, item: int) -> np.ndarray:
        return _vectors(self.batch, self.dim, item // self.batch + 1)[item % self.batch]

    def write(self, index: Index) -> int:
        """Commits the next batch, and returns its number."""
        with index.transaction() as tx:
            number = (tx.checkpoint(CHECKPOINT) or 0) + 1
            before, after = self.live(number - 1), self.live(number)
            vectors, described = _vectors(self.batch, self.dim, number), [{"batch": number}] * self.batch
            tx.insert(range(before.stop, after.stop), vectors, described)
            tx.delete(range(before.start, after.start))
            tx.upsert(HOT, -vectors[: len(HOT)], [{"version": number}] * len(HOT))
            tx.set_checkpoint(CHECKPOINT, number)
        return number

    def check_quickly(self, state: ReadCalls, rng: np.random.Generator) -> int:
        """That one unchanging state is what its checkpoint says. Returns the checkpoint."""
        number = state.checkpoint(CHECKPOINT) or 0
        live = self.live(number)
        assert len(state) == (len(live) + len(HOT) if number else 0), f"{len(state)} items at batch {number}"
        if number:
            edges = state.get([live.start - 1, live.start, live.stop - 1, live.stop])
            assert [item is not None for item in edges] == [False, True, True, False]
            assert [item and item.metadata for item in state.get(HOT)] == [{"version": number}] * len(HOT)
            assert state.count({"batch": number}) == self.batch
            assert state.count({"batch": {"$gt": 0}}) == len(live)
            item = int(rng.integers(live.start, live.stop))
            hits = state.search(self.vector(item), 5, query_threshold=EVERY_BUCKET)
            assert hits.ids[0] == item, f"item {item} is in no bucket at batch {number}"
            assert all(found in HOT or found in live for found in hits.ids), "a deleted id came back"
        return number

    def check_fully(self, index: Index, step: int = 1) -> int:
        """Every item through its record, every `step`-th through the buckets too, and `verify`."""
        assert index.verify().problems == []
        with index.snapshot() as state:
            number = self.check_quickly(state, np.random.default_rng(0))
            live, stored = self.live(number), [item for item in state.items() if item.id not in HOT]
            assert [item.id for item in stored] == list(live)
            assert [item.metadata for item in stored] == [{"batch": item // self.batch + 1} for item in live]
            if number:
                vectors = np.array([self.vector(item) for item in live])
                assert np.allclose([item.vector for item in stored], vectors, atol=1e-6)
                found = state.search_many(vectors[::step], 1, query_threshold=EVERY_BUCKET, threads=1)
                assert [hits.ids for hits in found] == [[item] for item in live[::step]]
        return number


@functools.lru_cache(maxsize=256)
def _vectors(count: int, dim: int, number: int) -> np.ndarray:
    vectors = np.random.default_rng(number).standard_normal((count, dim), np.float32)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
