"""The indexes that partition the vectors and scan compressed codes: FAISS, ScaNN, LoRANN and LanceDB."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from tools.bench.rivals.base import Peer, Search, Setting, steps
from tools.common import Dataset

_WIDE = 512  # above this many dimensions coarser codes are worth a try, and below it finer ones
_SMALL = 100_000  # above this many rows, LanceDB's graph takes too long to build on one thread
_REFINEMENTS = (2, 3, 5, 8, 12, 18, 40)  # candidates scored exactly, for each one returned


def _root(data: Dataset) -> int:
    """The power of two nearest to √n, the usual starting point for a number of partitions."""
    return 2 ** round(math.log2(len(data.base)) / 2)


class Faiss(Peer):
    """IVF with 4-bit fast scan, refined with the exact vectors."""

    key, name, package = "faiss", "FAISS", "faiss-cpu"

    def builds(self, data: Dataset) -> list[Setting]:
        root, half = _root(data), data.dim // 2
        builds = [
            {"nlist": root, "codes": f"PQ{half}x4fsr", "metric": "ip"},
            {"nlist": 4 * root, "codes": f"PQ{half}x4fsr", "metric": "ip"},
            {"nlist": 4 * root, "codes": f"PQ{half}x4fs", "metric": "l2"},
        ]
        if data.dim > _WIDE:
            builds += [{"nlist": root, "codes": f"PQ{data.dim // n}x4fs", "metric": "l2"} for n in (2, 4, 8)]
        else:
            builds += [{"nlist": n * root, "codes": f"PQ{data.dim}x4fsr", "metric": "ip"} for n in (1, 2)]
        return builds

    def build(self, vectors: np.ndarray, build: Setting, folder: Path, metric: str) -> None:
        import faiss

        measure = faiss.METRIC_INNER_PRODUCT if build["metric"] == "ip" else faiss.METRIC_L2
        index = faiss.index_factory(vectors.shape[1], f"IVF{build['nlist']},{build['codes']},RFlat", measure)
        sample = np.random.default_rng(0).permutation(len(vectors))[: max(100_000, 64 * build["nlist"])]
        index.train(vectors[sample])
        index.add(vectors)
        faiss.write_index(index, str(folder / "index"))

    def load(self, folder: Path, dim: int, metric: str) -> Any:
        import faiss

        return faiss.read_index(str(folder / "index"))

    def ladders(self, build: Setting, k: int) -> list[list[Setting]]:
        probes = steps(1, build["nlist"])
        return [[{"nprobe": n, "k_factor": factor} for n in probes] for factor in _REFINEMENTS]

    def searcher(self, index: Any, setting: Setting, k: int) -> Search:
        import faiss

        faiss.extract_index_ivf(index).nprobe = setting["nprobe"]
        index.k_factor = setting["k_factor"]
        return lambda query: index.search(query[None], k)[1][0]


class Scann(Peer):
    """A tree with SOAR spilling, anisotropic 4-bit codes and exact reordering."""

    key, name, package = "scann", "ScaNN", "scann"

    def builds(self, data: Dataset) -> list[Setting]:
        root = _root(data)
        if data.metric == "dot":
            usual = {"leaves": 2 * root, "block": 2, "metric": "dot_product"}
            return [
                usual | {"centres": "spherical"},
                usual | {"centres": "means"},
                usual | {"block": 1, "centres": "means"},
            ]
        metric = "squared_l2" if data.metric == "euclidean" else "dot_product"
        builds = [{"leaves": n * root, "block": 2, "metric": metric} for n in (2, 6)]
        if data.dim > _WIDE:
            coarse = [{"leaves": 2 * root, "block": n, "metric": "squared_l2"} for n in (2, 4, 8)]
            builds += [build for build in coarse if build not in builds]
        else:
            builds.append({"leaves": 2 * root, "block": 1, "metric": metric})
        return builds

    def build(self, vectors: np.ndarray, build: Setting, folder: Path, metric: str) -> None:
        import scann

        dot = build["metric"] == "dot_product"  # SOAR and anisotropic codes exist only for this metric
        builder = scann.scann_ops_pybind.builder(vectors, 10, build["metric"])
        builder.set_n_training_threads(1)
        builder.tree(
            build["leaves"],
            1,
            training_sample_size=min(len(vectors), 250_000),
            min_partition_size=10,
            spherical=dot and build.get("centres") != "means",
            quantize_centroids=True,
            soar_lambda=1.5 if dot else None,
        )
        threshold = 0.2 * float(
            np.median(np.linalg.norm(vectors, axis=1))
        )  # its usual 0.2 is for unit vectors
        builder.score_ah(build["block"], anisotropic_quantization_threshold=threshold if dot else math.nan)
        builder.reorder(100).build().serialize(str(folder), relative_path=True)

    def load(self, folder: Path, dim: int, metric: str) -> Any:
        import scann

        return scann.scann_ops_pybind.load_searcher(str(folder))

    def ladders(self, build: Setting, k: int) -> list[list[Setting]]:
        leaves = steps(1, build["leaves"])
        return [[{"searched": n, "reorder": factor * k} for n in leaves] for factor in _REFINEMENTS]

    def searcher(self, index: Any, setting: Setting, k: int) -> Search:
        reorder, leaves = setting["reorder"], setting["searched"]
        return lambda query: index.search(query, k, reorder, leaves)[0]


class Lorann(Peer):
    """Clusters that each predict their members' scores by a regression of low rank, and exact reranking."""

    key, name, package = "lorann", "LoRANN", "lorann"

    def builds(self, data: Dataset) -> list[Setting]:
        reduced = (None,) if data.dim < 200 else (128, None)  # as its manual advises, and without reduction
        builds = [{"n_clusters": 2 * _root(data), "global_dim": dim} for dim in reduced]
        return [*builds, builds[-1] | {"rank": 64}]

    def build(self, vectors: np.ndarray, build: Setting, folder: Path, metric: str) -> None:
        import lorann

        index = lorann.LorannIndex(
            vectors, distance=lorann.L2 if metric == "euclidean" else lorann.IP, **build
        )
        index.build(n_threads=1)
        index.save(str(folder / "index"))

    def load(self, folder: Path, dim: int, metric: str) -> Any:
        import lorann

        return lorann.LorannIndex.load(str(folder / "index"))

    def ladders(self, build: Setting, k: int) -> list[list[Setting]]:
        clusters = steps(1, build["n_clusters"])
        return [
            [{"clusters": n, "reranked": factor * k} for n in clusters]
            for factor in (3, 6, 12, 25, 50, 100, 200, 400)
        ]

    def searcher(self, index: Any, setting: Setting, k: int) -> Search:
        clusters, reranked = setting["clusters"], setting["reranked"]
        return lambda query: index.search(query, k, clusters, reranked, n_threads=1)


class LanceDB(Peer):
    key, name, package = "lancedb", "LanceDB", "lancedb"

    def builds(self, data: Dataset) -> list[Setting]:
        root = _root(data)
        builds = [
            {"index": "IvfPq" if data.dim % 8 else "IvfRq", "partitions": root},  # RaBitQ needs whole bytes
            {"index": "IvfSq", "partitions": root},
        ]
        if len(data.base) <= _SMALL:
            builds.append({"index": "IvfHnswSq", "partitions": 1})
        return builds

    def build(self, vectors: np.ndarray, build: Setting, folder: Path, metric: str) -> None:
        import lancedb
        import pyarrow as pa

        column = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
        rows = pa.table({"id": np.arange(len(vectors)), "vector": column})
        extras = {"IvfHnswSq": {"ef_construction": 150}, "IvfPq": {"num_sub_vectors": vectors.shape[1] // 2}}
        extra = extras.get(build["index"], {})
        config = getattr(lancedb.index, build["index"])("l2", num_partitions=build["partitions"], **extra)
        lancedb.connect(folder).create_table("items", rows).create_index("vector", config=config)

    def load(self, folder: Path, dim: int, metric: str) -> Any:
        import lancedb

        return lancedb.connect(folder).open_table("items")

    def ladders(self, build: Setting, k: int) -> list[list[Setting]]:
        if "Hnsw" in build["index"]:
            return [[{"ef": ef, "refine_factor": n} for ef in steps(2 * k, 4000, 1.6)] for n in (0, 2)]
        probes = steps(2, max(4, build["partitions"]), 1.6)
        factors = (0, 2) if build["index"] == "IvfSq" else (0, 3, 8)
        return [[{"nprobes": n, "refine_factor": factor} for n in probes] for factor in factors]

    def searcher(self, index: Any, setting: Setting, k: int) -> Search:
        options = [(name, value) for name, value in setting.items() if value]

        def search(query: np.ndarray) -> list[int]:
            request = index.search(query, vector_column_name="vector").select(["id", "_distance"]).limit(k)
            for name, value in options:
                request = getattr(request, name)(value)
            return request.to_arrow()["id"].to_pylist()

        return search
