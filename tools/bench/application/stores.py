"""The stores, behind one interface. Each runs on one thread, and a peer's library is imported on use."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import streamlsf
from tools.bench.application.workload import FIELDS, Batch, Fields, Where

T = TypeVar("T")

_SQL_OPERATORS = {"$eq": "=", "$ne": "!=", "$gte": ">=", "$lt": "<"}
_LIST_FIELD = "tags"
_WIDENING_EF = (32, 64, 128, 256, 512, 1024)


class Store(ABC):
    """Opens the store in `folder`, or creates it for rows with these fields if the folder is empty."""

    name: str
    package: str
    efforts: tuple[float, ...]  # settings of a search, from the quickest on
    shared_by_processes = False  # whether one can read while another writes

    def __init__(self, folder: Path, dim: int, fields: Fields = FIELDS) -> None:
        self.folder, self.dim, self.is_new = folder, dim, not any(folder.iterdir())
        self.fields, self.returned = fields, ["text"] if "text" in fields else []

    def _present(self, by_field: dict[str, T]) -> dict[str, T]:
        return {field: value for field, value in by_field.items() if field in self.fields}

    @abstractmethod
    def write(self, batch: Batch) -> None: ...

    def finish_loading(self) -> None:  # noqa: B027
        """Builds whatever index the store does not keep up by itself."""

    @abstractmethod
    def search(self, query: np.ndarray, k: int, where: Where | None, effort: Any) -> list[tuple[str, str]]:
        """The id of each hit, and its text if the rows have one."""

    def close(self) -> None:  # noqa: B027
        """Lets go of the folder."""


def _translated(
    where: Where, clause: Callable[[str, str, Any], Any], join: Callable[[str, list], Any]
) -> Any:
    ((name, operand),) = where.items()
    if name in ("$and", "$or"):
        return join(name, [_translated(part, clause, join) for part in operand])
    pairs = operand.items() if isinstance(operand, dict) else [("$eq", operand)]
    clauses = [clause(name, operator, value) for operator, value in pairs]
    return clauses[0] if len(clauses) == 1 else join("$and", clauses)


def as_sql(where: Where | None, list_contains: str) -> str | None:
    def clause(field: str, operator: str, value: Any) -> str:
        if field == _LIST_FIELD:
            return list_contains.format(field=field, value=repr(value))
        if operator == "$in":
            return f"{field} IN ({', '.join(map(repr, value))})"
        return f"{field} {_SQL_OPERATORS[operator]} {value!r}"

    return where and _translated(
        where, clause, lambda name, parts: f"({f' {name[1:].upper()} '.join(parts)})"
    )


class Streamlsf(Store):
    name = package = "streamlsf"
    efforts, shared_by_processes = (0.95, 0.97, 0.99), True

    def __init__(self, folder: Path, dim: int, fields: Fields = FIELDS, **options: Any) -> None:
        super().__init__(folder, dim, fields)
        self.index = streamlsf.open(folder, dim, **{"threads": 1} | options)

    def write(self, batch: Batch) -> None:
        self.index.upsert(*batch)

    def search(self, query: np.ndarray, k: int, where: Where | None, effort: Any) -> list[tuple[str, str]]:
        if not self.returned:
            return [(id, "") for id in self.index.search(query, k, where=where, recall=effort).ids]
        hits = self.index.search(query, k, where=where, recall=effort, metadata=True)
        return [(id, fields["text"]) for id, fields in zip(hits.ids, hits.metadata, strict=True)]

    def close(self) -> None:
        self.index.close()


class QdrantEdge(Store):
    name, package, efforts = "Qdrant Edge", "qdrant-edge-py", _WIDENING_EF

    def __init__(self, folder: Path, dim: int, fields: Fields = FIELDS) -> None:
        import qdrant_edge as edge

        super().__init__(folder, dim, fields)
        self.edge = edge
        if not self.is_new:
            self.shard = edge.EdgeShard.load(str(folder))
            return
        vectors = edge.EdgeVectorParams(size=dim, distance=edge.Distance.Cosine)
        graph = edge.HnswIndexConfig(
            m=16, ef_construct=100, full_scan_threshold=10_000, max_indexing_threads=1
        )
        config = edge.EdgeConfig(vectors=vectors, hnsw_config=graph, max_search_threads=1)
        self.shard, kinds = edge.EdgeShard.create(str(folder), config), edge.PayloadSchemaType
        keywords = dict.fromkeys(("tenant", "lang", "tags"), kinds.Keyword)
        for field, kind in self._present(keywords | {"ts": kinds.Integer, "price": kinds.Float}).items():
            self.shard.update(edge.UpdateOperation.create_field_index(field, kind))

    def write(self, batch: Batch) -> None:
        points = map(self.edge.Point, batch.ids, batch.vectors.tolist(), batch.metadata)
        self.shard.update(self.edge.UpdateOperation.upsert_points(list(points)))

    def finish_loading(self) -> None:
        self.shard.optimize()
        self.shard.flush()

    def search(self, query: np.ndarray, k: int, where: Where | None, effort: Any) -> list[tuple[str, str]]:
        edge = self.edge
        request = edge.SearchRequest(
            edge.Query.Nearest(query.tolist()),
            k,
            filter=where and self._filter(where),
            params=edge.SearchParams(hnsw_ef=effort),
            with_payload=self.returned or False,
        )
        return [
            (str(point.id), (point.payload or {}).get("text", "")) for point in self.shard.search(request)
        ]

    def _filter(self, where: Where) -> Any:
        edge = self.edge
        ((name, operand),) = where.items()
        if name in ("$and", "$or"):
            return edge.Filter(**{"must" if name == "$and" else "should": list(map(self._filter, operand))})
        if not isinstance(operand, dict):
            return edge.Filter(must=[edge.FieldCondition(name, match=edge.MatchValue(operand))])
        if "$ne" in operand:
            return edge.Filter(must_not=[edge.FieldCondition(name, match=edge.MatchValue(operand["$ne"]))])
        if "$in" in operand:
            return edge.Filter(must=[edge.FieldCondition(name, match=edge.MatchAny(operand["$in"]))])
        bounds = edge.RangeFloat(**{operator[1:]: value for operator, value in operand.items()})
        return edge.Filter(must=[edge.FieldCondition(name, range=bounds)])

    def close(self) -> None:
        self.shard.close()


@functools.cache
def _zvec() -> Any:
    import zvec

    zvec.init(query_threads=1, optimize_threads=1)
    return zvec


class Zvec(Store):
    name = package = "zvec"
    efforts = _WIDENING_EF

    def __init__(self, folder: Path, dim: int, fields: Fields = FIELDS) -> None:
        super().__init__(folder, dim, fields)
        zvec, path = _zvec(), str(folder / "collection")
        if not self.is_new:
            self.collection = zvec.open(path)
            return
        kinds = zvec.DataType
        indexed = {"tenant": kinds.STRING, "lang": kinds.STRING, "tags": kinds.ARRAY_STRING}
        ordered = {"ts": kinds.INT64, "price": kinds.DOUBLE}
        columns = [
            zvec.FieldSchema(
                name, kind, index_param=zvec.InvertIndexParam(enable_range_optimization=name in ordered)
            )
            for name, kind in self._present(indexed | ordered).items()
        ]
        graph = zvec.HnswIndexParam(metric_type=zvec.MetricType.IP, m=16, ef_construction=100)
        schema = zvec.CollectionSchema(
            "items",
            fields=columns + [zvec.FieldSchema(name, kinds.STRING) for name in self.returned],
            vectors=zvec.VectorSchema("vector", kinds.VECTOR_FP32, dim, graph),
        )
        self.collection = zvec.create_and_open(path, schema)

    def write(self, batch: Batch) -> None:
        rows = zip(batch.ids, batch.vectors, batch.metadata, strict=True)
        self.collection.upsert(
            [_zvec().Doc(id, vectors={"vector": row}, fields=each) for id, row, each in rows]
        )

    def finish_loading(self) -> None:
        self.collection.flush()
        self.collection.optimize()

    def search(self, query: np.ndarray, k: int, where: Where | None, effort: Any) -> list[tuple[str, str]]:
        request = _zvec().Query("vector", vector=query, param=_zvec().HnswQueryParam(ef=effort))
        condition = as_sql(where, "{field} CONTAIN_ANY ({value})")
        found = self.collection.query(request, topk=k, filter=condition, output_fields=self.returned)
        return [(document.id, document.fields.get("text", "")) for document in found]

    def close(self) -> None:
        del self.collection


class LanceDB(Store):
    name, package, efforts = "LanceDB", "lancedb", (10, 20, 40, 80, 160, 320, 640)
    shared_by_processes = True

    def __init__(self, folder: Path, dim: int, fields: Fields = FIELDS, **options: Any) -> None:
        import lancedb

        super().__init__(folder, dim, fields)
        self.database = lancedb.connect(folder, **options)
        self.table = None if self.is_new else self.database.open_table("items")

    def write(self, batch: Batch) -> None:
        import pyarrow as pa

        vectors = pa.FixedSizeListArray.from_arrays(batch.vectors.ravel(), self.dim)
        rows = pa.Table.from_pylist(batch.metadata).append_column("id", [batch.ids])
        rows = rows.append_column("vector", vectors)
        if self.table is None:
            self.table = self.database.create_table("items", rows)
        else:
            self.table.add(rows)

    def finish_loading(self) -> None:
        from lancedb import index

        self.table.optimize(cleanup_older_than=timedelta(0))
        partitions = int(len(self.table) ** 0.5)
        self.table.create_index("vector", config=index.IvfSq("l2", num_partitions=partitions))
        kinds = {"tenant": index.Bitmap, "lang": index.Bitmap, "tags": index.LabelList}
        for field, kind in self._present(kinds | {"ts": index.BTree, "price": index.BTree}).items():
            self.table.create_index(field, config=kind())

    def search(self, query: np.ndarray, k: int, where: Where | None, effort: Any) -> list[tuple[str, str]]:
        request = self.table.search(query, vector_column_name="vector")
        request = request.select(["id", *self.returned, "_distance"])
        if where:
            request = request.where(as_sql(where, "array_has_any({field}, [{value}])"), prefilter=True)
        found = request.limit(k).nprobes(effort).to_arrow()
        texts = found["text"].to_pylist() if self.returned else [""] * len(found)
        return list(zip(found["id"].to_pylist(), texts, strict=True))


class Chroma(Store):
    name, package, efforts = "Chroma", "chromadb", (200,)  # fixed when the collection is loaded

    def __init__(self, folder: Path, dim: int) -> None:
        import chromadb

        super().__init__(folder, dim)
        client = chromadb.PersistentClient(str(folder), chromadb.Settings(anonymized_telemetry=False))
        graph = {"space": "ip", "ef_search": self.efforts[0], "num_threads": 1}
        self.collection = client.get_or_create_collection(
            "items", configuration={"hnsw": graph}, embedding_function=None
        )

    def write(self, batch: Batch) -> None:
        fields = [{name: value for name, value in each.items() if name != "text"} for each in batch.metadata]
        self.collection.upsert(batch.ids, batch.vectors, fields, [each["text"] for each in batch.metadata])

    def search(self, query: np.ndarray, k: int, where: Where | None, effort: Any) -> list[tuple[str, str]]:
        def clause(field: str, operator: str, value: Any) -> Where:
            return {field: {"$contains" if field == _LIST_FIELD else operator: value}}

        condition = where and _translated(where, clause, lambda name, parts: {name: parts})
        found = self.collection.query([query], n_results=k, where=condition, include=["documents"])
        return list(zip(found["ids"][0], found["documents"][0], strict=True))


STORES: dict[str, type[Store]] = {
    store.__name__.lower(): store for store in (Streamlsf, QdrantEdge, Zvec, LanceDB, Chroma)
}
