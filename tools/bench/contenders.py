"""Those who take turns in the peer benchmark. One turn times each of a contender's settings once."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from tools import common
from tools.bench import ours, tuning
from tools.bench.curves import REPORTED, TARGET, Point
from tools.bench.processes import Worker, handle
from tools.bench.rivals import Peer
from tools.bench.rivals.base import describe

# A slow peer is timed on the first queries only. They then fit the processor's cache better, in its favour.
_PASS_SECONDS = 0.5
_LEAST_QUERIES = 50
_PLOTTED_TARGETS = (0.5, 0.8, 0.9, 0.95, 0.98, 0.995)


class Contender(Protocol):
    name: str

    def turn(self) -> list[Point]: ...


class PeerContender:
    def __init__(self, peer: Peer, root: Path, data: common.Dataset, k: int, retune: bool) -> None:
        self.name = peer.title
        self._peer, self._k, self._queries = peer, k, data.prepared(data.queries)
        self._trials = tuning.shortlist(peer, root, data, k, retune)
        builds = {describe(trial.build): trial.build for trial in self._trials}
        self._indexes = {name: peer.open(root, data, build) for name, build in builds.items()}

    def turn(self) -> list[Point]:
        points = []
        for trial in self._trials:
            search = self._peer.searcher(self._indexes[describe(trial.build)], trial.setting, self._k)
            count = max(_LEAST_QUERIES, int(_PASS_SECONDS / trial.seconds))
            _, seconds = common.time_each(search, self._queries[:count])
            points.append(trial.point._replace(seconds=float(seconds.mean())))
        return points


class Scan:
    name = "NumPy scan"

    def __init__(self, data: common.Dataset, k: int) -> None:
        self._vectors, self._k = data.prepared(data.base), k
        self._queries, self._truth = data.prepared(data.queries[:20]), data.truth[:20]
        self._halved_energies = (self._vectors**2).sum(axis=1) / 2 if data.metric == "euclidean" else None

    def turn(self) -> list[Point]:
        found, seconds = common.time_each(self._search, self._queries)
        return [Point(common.recall(found, self._truth, self._k), float(seconds.mean()), "exact")]

    def _search(self, query: np.ndarray) -> np.ndarray:
        scores = self._vectors @ query
        if self._halved_energies is not None:
            scores -= self._halved_energies
        top = np.argpartition(scores, -self._k)[-self._k :]
        return top[np.argsort(-scores[top])]


def _prepare(path: Path, queries: np.ndarray, truth: np.ndarray, k: int) -> tuple[str, str, list[float]]:
    from streamlsf import kernels

    near = [
        asked for level in REPORTED for asked in ours.around_target(handle(path), queries, truth, k, level)
    ]
    return kernels.PATH, ours.describe_plan(handle(path)), near


def _sweep(
    path: Path, queries: np.ndarray, truth: np.ndarray, k: int, targets: Sequence[float]
) -> list[Point]:
    return [ours.measure(handle(path), queries, truth, k, recall=target) for target in targets]


class Streamlsf:
    """A read-only handle in a process of its own, since a process keeps the kernel that it starts with."""

    def __init__(self, worker: Worker, path: Path, filters: str, data: common.Dataset, k: int) -> None:
        self._worker, self._task = worker, (path, data.queries, data.truth, k)
        kernel, self.plan, near = worker.call(_prepare, *self._task)
        self._targets = sorted({*near, *_PLOTTED_TARGETS})
        self.defaults: list[Point] = []  # of a search that names no recall
        self.name = f"streamlsf, {filters}, {kernel}"

    def turn(self) -> list[Point]:
        points = self._worker.call(_sweep, *self._task, self._targets)
        self.defaults.append(points[self._targets.index(TARGET)])
        return points
