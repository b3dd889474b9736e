"""The graph indexes: hnswlib and SymphonyQG in memory, and hannoy on LMDB."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from tools.bench.rivals.base import Peer, Search, Setting, steps
from tools.common import Dataset

# The cheaper of hnswlib's two builds, so the harder one to beat at writing.
QUICK_HNSW: Setting = {"M": 16, "ef_construction": 100}


class Hnswlib(Peer):
    key = name = package = "hnswlib"

    def builds(self, data: Dataset) -> list[Setting]:
        if data.name == "planted128":  # on uniform points the denser graph is very slow to build
            return [QUICK_HNSW]
        return [QUICK_HNSW, {"M": 32, "ef_construction": 200}]

    def build(self, vectors: np.ndarray, build: Setting, folder: Path, metric: str) -> None:
        import hnswlib

        index = hnswlib.Index("l2" if metric == "euclidean" else "ip", vectors.shape[1])
        index.init_index(len(vectors), **build)
        index.add_items(vectors, num_threads=1)
        index.save_index(str(folder / "index"))

    def load(self, folder: Path, dim: int, metric: str) -> Any:
        import hnswlib

        index = hnswlib.Index("l2" if metric == "euclidean" else "ip", dim)
        index.load_index(str(folder / "index"))
        index.set_num_threads(1)
        return index

    def ladders(self, build: Setting, k: int) -> list[list[Setting]]:
        return [[{"ef": ef} for ef in steps(k, 8000)]]

    def searcher(self, index: Any, setting: Setting, k: int) -> Search:
        index.set_ef(setting["ef"])
        return lambda query: index.knn_query(query, k)[0][0]


class SymphonyQG(Peer):
    """A graph whose nodes hold RaBitQ codes of their neighbours."""

    key, name, package = "symphonyqg", "SymphonyQG", "rabitqlib"

    def builds(self, data: Dataset) -> list[Setting]:
        return [{"max_degree": degree, "ef_construction": 200} for degree in (32, 64)]

    def build(self, vectors: np.ndarray, build: Setting, folder: Path, metric: str) -> None:
        from rabitqlib import SymqgIndex

        index = SymqgIndex(vectors.shape[1], seed=0, metric="ip" if metric == "dot" else "l2", **build)
        index.add(vectors, num_threads=1)
        index.save(folder / "index")

    def load(self, folder: Path, dim: int, metric: str) -> Any:
        from rabitqlib import SymqgIndex

        return SymqgIndex.load(folder / "index")

    def ladders(self, build: Setting, k: int) -> list[list[Setting]]:
        return [[{"ef_search": ef} for ef in steps(k, 4000, 1.2)]]

    def searcher(self, index: Any, setting: Setting, k: int) -> Search:
        ef = setting["ef_search"]
        return lambda query: index.search(query[None], k, ef)[0][0]


class Hannoy(Peer):
    key = name = package = "hannoy"

    def builds(self, data: Dataset) -> list[Setting]:
        return [{"m": 16, "ef": 200}]

    def build(self, vectors: np.ndarray, build: Setting, folder: Path, metric: str) -> None:
        with self._database(folder).writer(vectors.shape[1], **build) as writer:
            writer.add_items(range(len(vectors)), vectors)

    def load(self, folder: Path, dim: int, metric: str) -> Any:
        return self._database(folder).reader()

    def ladders(self, build: Setting, k: int) -> list[list[Setting]]:
        return [[{"ef_search": ef} for ef in steps(k, 2000)]]

    def searcher(self, index: Any, setting: Setting, k: int) -> Search:
        ef = setting["ef_search"]
        return lambda query: [item for item, _ in index.by_array(query, k, ef)]

    @staticmethod
    def _database(folder: Path) -> Any:
        import hannoy

        return hannoy.Database(folder, hannoy.Metric.COSINE, env_size=2**36)
