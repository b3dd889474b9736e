"""What is measured: this streamlsf, a release of it, or a peer."""

from __future__ import annotations

import os
from datetime import timedelta
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamlsf.admin import maintenance
from tools import common
from tools.bench import cache
from tools.bench.application.stores import STORES, Store, Streamlsf
from tools.bench.application.timing import OURS
from tools.bench.motion.stream import FIELDS, Stream
from tools.bench.processes import Worker
from tools.packaging import released

PEERS = ("lancedb", "qdrantedge", "zvec")
_WATCHED_QUERIES = 100
_WATCHED_FROM = 100_000  # rows


class Entrant(NamedTuple):
    key: str  # of a store, or the version of a release
    upkeep: str | None = None

    @property
    def kind(self) -> type[Store]:
        return STORES.get(self.key, Streamlsf)

    @property
    def title(self) -> str:
        if self.kind is Streamlsf:
            return OURS if self.key == OURS else f"{OURS} {self.key}"
        return f"{self.kind.name} {version(self.kind.package)}"

    def worker(self, cores: list[int] | None = None) -> Worker:
        worker = Worker(released.installed(self.key) if self.key in released.COMMITS else None)
        if cores:
            worker.call(os.sched_setaffinity, 0, cores)
        return worker

    def open(self, folder: Path, dim: int, *, readonly: bool = False) -> Store:
        """With the store's defaults, but so that each search sees the latest write."""
        options: dict[str, Any] = {}
        if self.kind is Streamlsf:
            options = {"threads": None, "readonly": readonly} | (
                {"upkeep": self.upkeep} if self.upkeep else {}
            )
        elif self.key == "lancedb" and readonly:
            options = {"read_consistency_interval": timedelta(0)}
        return self.kind(folder, dim, FIELDS, **options)


def entries_scanned(store: Streamlsf, stream: Stream) -> float:
    """By a default search, on average."""
    found = store.index.search_many(stream.data.queries[:_WATCHED_QUERIES], threads=1)
    return sum(hits.stats.entries for hits in found) / len(found)


def _load(entrant: Entrant, stream: Stream, folder: Path) -> dict[str, Any]:
    """At a few sizes streamlsf gets fresh filters, which gives the yardstick for a bulk ingest."""
    store, optimized = entrant.open(folder, stream.data.dim), []
    first, last = min(_WATCHED_FROM, stream.rows // 2), stream.rows
    sizes = {
        min(round(size / common.BATCH + 0.49) * common.BATCH, last) for size in np.linspace(first, last, 6)
    }
    for start in range(0, last, common.BATCH):
        store.write(stream.batch(start, stop := min(start + common.BATCH, last)))
        if stop in sizes and isinstance(store, Streamlsf):
            maintenance.rebuild(folder)
            store.index.optimize()
            optimized.append((stop, entries_scanned(store, stream)))
    store.finish_loading()
    store.close()
    return {"optimized": optimized}


class Loaded(NamedTuple):
    folder: Path
    optimized: list[tuple[int, float]]  # rows, and the entries that a search scans


def loaded(root: Path, entrant: Entrant, stream: Stream, rebuild: bool) -> Loaded:
    """The store with the stream's first rows and all its indexes built. It is kept for later runs."""
    folder = root / f"motion-{stream.name}-{stream.rows}" / entrant.key
    folder.parent.mkdir(exist_ok=True)

    def build(empty: Path) -> dict[str, Any]:
        with entrant.worker() as worker:
            return worker.call(_load, entrant, stream, empty)

    return Loaded(folder, cache.built(folder, build, rebuild and entrant.key == OURS)["optimized"])
