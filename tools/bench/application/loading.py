"""Fills a store with the workload, and keeps it for later runs."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import msgpack

import streamlsf
from tools import common
from tools.bench import cache, processes
from tools.bench.application.stores import STORES
from tools.bench.application.workload import Workload


def folder_of(root: Path, workload: Workload, key: str) -> Path:
    folder = root / f"application-{workload.data.name}-{workload.rows}"
    folder.mkdir(exist_ok=True)
    return folder / key


def load(root: Path, workload: Workload, key: str, rebuild: bool = False) -> dict[str, Any]:
    """The seconds that the store's own calls took, and the bytes that it was given, wrote and keeps."""

    def build(folder: Path) -> dict[str, Any]:
        store, seconds, raw = STORES[key](folder, workload.data.dim), 0.0, 0
        before = processes.bytes_written()
        for batch in workload.batches():
            raw += batch.vectors.nbytes + len(msgpack.packb([batch.ids, batch.metadata]))
            start = time.perf_counter()
            store.write(batch)
            seconds += time.perf_counter() - start
        start = time.perf_counter()
        store.finish_loading()
        store.close()
        seconds += time.perf_counter() - start
        written = processes.bytes_written() - before
        return {"seconds": seconds, "raw": raw, "written": written, "size": cache.size_on_disk(folder)}

    return cache.built(folder_of(root, workload, key), build, rebuild)


def load_bare(root: Path, workload: Workload, rebuild: bool) -> float:
    """The seconds that streamlsf takes for the same vectors, with ascending ids and no metadata."""

    def build(folder: Path) -> dict[str, Any]:
        with cache.scratch(root) as path, streamlsf.open(path, workload.data.dim, threads=1) as index:
            parts = (common.ingest(index, batch.vectors, len(index)) for batch in workload.batches())
            return {"seconds": sum(float(seconds.sum()) for seconds in parts)}

    return cache.built(folder_of(root, workload, "bare"), build, rebuild)["seconds"]
