"""Throughput of a sharded index with 1 and 2 shards, and the cost of the fan-out, on a local Ray cluster."""

from __future__ import annotations

import argparse
import contextlib
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import streamlsf
from tools import common

LOOPBACK = "127.0.0.1"
BATCH = 4_000


class LocalCluster:
    """Ray nodes on loopback. Each has a home folder of its own, so that `~` stands for its own disk."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._cluster: Any = None
        self._nodes: list[Any] = []

    def home(self, node: int) -> Path:
        return self._folder / f"node-{node}"

    def start(self, homes: tuple[int, ...] = (0, 1)) -> None:
        import ray
        from ray.cluster_utils import Cluster

        self._cluster = Cluster()
        # Older releases of Ray attach the driver to any node at its address, and that one cannot be removed.
        self.add_node(homes[0])
        ray.init(self._cluster.address, _node_ip_address=LOOPBACK, log_to_driver=False, logging_level="ERROR")
        for home in homes[1:]:
            self.add_node(home)

    def add_node(self, home: int) -> None:
        folder = self.home(home)
        if not folder.exists():
            folder.mkdir()
            (folder / ".ray").symlink_to(self._folder / ".ray")  # the nodes share Ray's own settings
        node = self._cluster.add_node(
            node_ip_address=LOOPBACK,
            include_dashboard=False,
            no_monitor=True,
            temp_dir=str(self._folder / "ray"),
            env_vars={"HOME": str(folder)},
        )
        self._nodes.append(node)

    def remove_last_node(self) -> None:
        self._cluster.remove_node(self._nodes.pop())

    def stop(self) -> None:
        import ray

        ray.shutdown()
        if self._cluster is not None:
            self._cluster.shutdown()
        self._cluster, self._nodes = None, []


@contextlib.contextmanager
def local_cluster() -> Iterator[LocalCluster]:
    """A running cluster of two nodes, which contacts nothing outside this machine."""
    from ray._private import node, ray_constants

    # Socket paths must be short, so the folder is not the caller's.
    with tempfile.TemporaryDirectory(prefix="lsf", ignore_cleanup_errors=True) as folder:
        environment = {
            "HOME": folder,
            "RAY_TMPDIR": folder,
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_worker_niceness": "0",  # the same priority as the index that shards are compared with
            # On every system, this stops Ray from finding its address by a route to a public DNS server.
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "PYTHONPATH": os.pathsep.join(
                filter(None, [str(Path(__file__).parents[2]), os.getenv("PYTHONPATH")])
            ),
        }
        with (
            mock.patch.dict(os.environ, environment),
            mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
            # With the dashboard and usage reporting both off, Ray still starts this process, which
            # probes the clouds' metadata services and tells Ray's server that reporting is off.
            mock.patch.object(node.Node, "start_api_server"),
        ):
            cluster = LocalCluster(Path(folder))
            try:
                cluster.start()
                yield cluster
            finally:
                cluster.stop()


def measure(name: str, index: Any, data: common.Dataset) -> list[str]:
    ingest_seconds = 0.0
    for start in range(0, len(data.base), BATCH):
        rows = np.array(data.base[start : start + BATCH])
        began = time.perf_counter()
        index.upsert(np.arange(start, start + len(rows)), rows)
        ingest_seconds += time.perf_counter() - began
    stats = index.stats()
    size = sum(part.size_bytes for part in stats) if isinstance(stats, list) else stats.size_bytes
    index.optimize()
    index.search_many(data.queries)  # warms the caches
    answers, seconds = common.time_each(index.search, data.queries)
    _, many_seconds = common.time_each(
        lambda queries: index.search_many(queries, threads=1), [data.queries] * 5
    )
    return [
        name,
        f"{len(data.base) / ingest_seconds:,.0f}",
        f"{np.median(seconds) * 1e6:,.0f}",
        f"{np.quantile(seconds, 0.99) * 1e6:,.0f}",
        f"{len(data.queries) / np.median(many_seconds):,.0f}",
        f"{common.recall([hits.ids for hits in answers], data.truth, 10):.3f}",
        f"{size / len(data.base):,.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that tools.make_datasets filled")
    parser.add_argument("--set", default="text256", choices=common.SETS)
    parser.add_argument("--rows", type=int, help="use only this many rows of the set")
    arguments = parser.parse_args()
    from streamlsf.integrations.ray import ShardedIndex

    data = common.load(arguments.data, arguments.set, arguments.rows)
    with tempfile.TemporaryDirectory() as folder, streamlsf.open(Path(folder, "plain"), data.dim) as index:
        rows = [measure("`Index`, no Ray", index, data)]
    with local_cluster():
        for shards in (1, 2):
            with (
                tempfile.TemporaryDirectory() as folder,
                ShardedIndex(folder, data.dim, shards=shards) as sharded,
            ):
                rows.append(measure(f"{shards} shard{'s' * (shards > 1)}", sharded, data))
    header = [
        "",
        "upserts/s",
        "`search` p50, µs",
        "p99, µs",
        "`search_many`, queries/s",
        "recall@10",
        "bytes per item",
    ]
    print(f"{data}\n{common.hardware()}\n\n{common.table(header, rows)}")


if __name__ == "__main__":
    main()
