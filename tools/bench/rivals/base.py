"""What a peer has to offer the benchmark."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from tools.bench import cache
from tools.common import Dataset

Setting: TypeAlias = dict[str, Any]
Search: TypeAlias = Callable[[np.ndarray], Iterable[int]]


def steps(low: int, high: int, factor: float = 1.3) -> list[int]:
    """Whole numbers from `low` to `high`, each about `factor` times the last."""
    count = max(2, round(np.log(high / low) / np.log(factor)) + 1)
    return sorted({round(value) for value in np.geomspace(low, high, count).tolist()})


def describe(setting: Setting) -> str:
    return ", ".join(f"{name}={value}" for name, value in setting.items())


class Peer(ABC):
    """Under cosine, a peer gets unit vectors and unit queries: normalising them is not on its clock."""

    key: str
    name: str
    package: str

    @abstractmethod
    def builds(self, data: Dataset) -> list[Setting]:
        """The ways to build it that are worth trying on this set."""

    @abstractmethod
    def build(self, vectors: np.ndarray, build: Setting, folder: Path, metric: str) -> None: ...

    @abstractmethod
    def load(self, folder: Path, dim: int, metric: str) -> Any: ...

    @abstractmethod
    def ladders(self, build: Setting, k: int) -> list[list[Setting]]:
        """Query settings to try. Effort rises along each ladder."""

    @abstractmethod
    def searcher(self, index: Any, setting: Setting, k: int) -> Search:
        """Apply a query setting. The result holds until the next call on the same index."""

    @property
    def title(self) -> str:
        return f"{self.name} {version(self.package)}"

    def folder(self, root: Path, data: Dataset, build: Setting) -> Path:
        return cache.folder_of(root, data) / "-".join([self.key, *map(str, build.values())])

    def ensure(self, root: Path, data: Dataset, build: Setting, rebuild: bool = False) -> dict[str, Any]:
        """Build into the cache if need be, on one thread; return the processor time that it took."""

        def timed_build(folder: Path) -> dict[str, Any]:
            vectors = data.prepared(data.base)
            start = time.process_time()
            self.build(vectors, build, folder, data.metric)
            return {"cpu_seconds": time.process_time() - start}

        return cache.built(self.folder(root, data, build), timed_build, rebuild)

    def open(self, root: Path, data: Dataset, build: Setting) -> Any:
        self.ensure(root, data, build)
        return self.load(self.folder(root, data, build), data.dim, data.metric)
