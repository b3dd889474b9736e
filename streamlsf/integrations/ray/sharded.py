"""The calls of `Index`, across shards."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamlsf import inputs
from streamlsf.conditions.parsing import parse
from streamlsf.errors import DuplicateIdError, InvalidInputError, ReadOnlyError
from streamlsf.filters.plan import Plan
from streamlsf.inputs import Ids, MetadataRows
from streamlsf.integrations.ray import actors, datasets, folders, placement, write_order
from streamlsf.integrations.ray.connection import Arguments, Connection, refuse_ray_client
from streamlsf.integrations.ray.partitioning import merge, rows_by_shard
from streamlsf.metadata import pack, storable, unpack_many
from streamlsf.results import Evaluation, Hit, Hits, Id, Item, Metadata, Report, Stats

_MAX_SHARDS = 4_096
_MAX_BATCH = 2**31


class ShardedIndex:
    """A collection spread over the nodes of the current Ray cluster.

    Its calls mean what they do on `Index`, except that only a shard's part of a write is atomic, and each
    shard answers from its own latest commit.

    Args:
        path: The collection's folder on each node's own disk.
        dim: The dimension of the vectors. If it is given and no node has the collection, it is created.
        shards: The number of shards of a new collection. By default, one for each node.
        **options: Keywords of `streamlsf.open`.

    Raises:
        IndexNotFoundError: No node has the collection, and none is to be created.
        InvalidInputError: An argument is refused. The message says why.
        ShardUnavailableError: A shard cannot be reached.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        dim: int | None = None,
        *,
        shards: int | None = None,
        **options: Any,
    ) -> None:
        if shards is not None:
            shards = inputs.whole_number("shards", shards, _MAX_SHARDS)
        self.readonly = bool(options.get("readonly"))
        self.path = _node_path(path)
        options["dim"] = dim
        homes = placement.locate(self.path, shards, None if dim is None or self.readonly else options)
        self.shards = len(homes)
        # The other options describe the index as it is now. A restarted actor may find another plan.
        lasting: dict[str, Any] = {
            name: options[name] for name in ("readonly", "durability", "threads") if name in options
        }
        self._connection = Connection(self.path, homes, lasting)
        try:
            self.dim: int = self._connection.send("check", self._connection.everywhere(options), {})[0]
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Closes the shards and ends their actors. A pickled copy leaves them running."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"ShardedIndex({self.path!r}, dim={self.dim}, shards={self.shards})"

    def insert(self, ids: Ids, vectors: ArrayLike, metadata: MetadataRows = None) -> None:
        """Adds new items.

        Args:
            ids: One id for each vector. An id is a signed 64-bit `int` or a `str`, and `7` is not `"7"`.
            vectors: Numbers of shape (len(ids), dim). They are stored at unit length.
            metadata: A dict or None for each id. Keys are `str`, and values are None, bool, int, float, str,
                bytes, dates, datetimes, lists and dicts.

        Raises:
            DuplicateIdError: An id exists already, or repeats in the batch.
            InvalidInputError: An argument is refused. The message names the row, and nothing is changed.
            ReadOnlyError: The handle is read-only.
            StorageError: The disk is full, or the system refuses the write.
            ShardUnavailableError: A shard cannot be reached.
        """
        parts = self._split(ids, vectors, metadata)
        # Look before writing, so that one shard's duplicate does not leave the others' parts behind.
        for part_ids, *_ in parts.values():
            seen: set[Id] = set()
            for id in part_ids:
                if id in seen:
                    raise DuplicateIdError(f"the id {id!r} repeats in the batch; upsert keeps the last")
                seen.add(id)
        for id in self._connection.send(
            "first_existing", {shard: part[:1] for shard, part in parts.items()}, {}
        ):
            if id is not None:
                raise DuplicateIdError(f"the id {id!r} exists; use upsert to replace it")
        self._connection.write("insert", parts)

    def upsert(self, ids: Ids, vectors: ArrayLike, metadata: MetadataRows = None) -> None:
        """Adds items, or replaces their vector and all their metadata. The last of a repeated id wins.

        Args:
            ids: One id for each vector. An id is a signed 64-bit `int` or a `str`, and `7` is not `"7"`.
            vectors: Numbers of shape (len(ids), dim). They are stored at unit length.
            metadata: A dict or None for each id. Keys are `str`, and values are None, bool, int, float, str,
                bytes, dates, datetimes, lists and dicts.

        Raises:
            InvalidInputError: An argument is refused. The message names the row, and nothing is changed.
            ReadOnlyError: The handle is read-only.
            StorageError: The disk is full, or the system refuses the write.
            ShardUnavailableError: A shard cannot be reached.
        """
        self._connection.write("upsert", self._split(ids, vectors, metadata))

    def update_metadata(self, ids: Ids, metadata: MetadataRows | Metadata, *, replace: bool = False) -> int:
        """Changes the metadata of items, and keeps their vectors.

        Args:
            ids: The items to change. Those that do not exist are passed over.
            metadata: A dict or None for each id, or one dict for them all. Its top-level keys are added to
                the item's metadata, in place of those with the same names.
            replace: Makes it the item's whole metadata instead. None then removes that.

        Returns:
            The number of items that existed.

        Raises:
            InvalidInputError: An argument is refused. The message names the row.
            ReadOnlyError: The handle is read-only.
            StorageError: The disk is full, or the system refuses the write.
            ShardUnavailableError: A shard cannot be reached.
        """
        self._require_writable()
        encoded, updates = inputs.metadata_updates(ids, metadata)
        parts = {
            shard: (part, _unpacked(updates, rows)) for shard, (rows, part) in self._route(encoded).items()
        }
        return int(sum(self._connection.write("update_metadata", parts, replace=replace)))

    def delete(self, ids: Ids | None = None, *, where: Metadata | None = None) -> int:
        """Removes items, by id or by a condition. Give exactly one of the two.

        Args:
            ids: The ids to remove. Those that do not exist are passed over.
            where: A condition in the form that `search` takes. It must not be empty.

        Returns:
            The number of items that were removed.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ReadOnlyError: The handle is read-only.
            StorageError: The disk is full, or the system refuses the write.
            ShardUnavailableError: A shard cannot be reached.
        """
        self._require_writable()
        if (ids is None) == (where is None):
            raise InvalidInputError("delete needs exactly one of ids and where")
        if ids is None:
            return int(sum(self._connection.write("delete", self._connection.everywhere(), where=where)))
        parts = {shard: (part,) for shard, (_, part) in self._route(inputs.encode_ids(ids)).items()}
        return int(sum(self._connection.write("delete", parts)))

    def ingest(
        self,
        dataset: Any,
        *,
        id_column: str = "id",
        vector_column: str = "vector",
        metadata_columns: Sequence[str] | None = None,
        batch_size: int = 4_000,
    ) -> int:
        """Upserts a Ray dataset straight from its workers. Its blocks are written in no fixed order.

        Args:
            dataset: A `ray.data.Dataset`.
            id_column: The column of the ids.
            vector_column: The column of the vectors.
            metadata_columns: The columns to store as metadata. By default, all others.
            batch_size: The rows that a worker sends at a time.

        Returns:
            The number of rows.

        Raises:
            InvalidInputError: A column is missing, or a row is refused.
            ReadOnlyError: The handle is read-only.
            ShardUnavailableError: A shard cannot be reached.
        """
        self._require_writable()
        refuse_ray_client("ingest")
        self._connection.ensure_open()
        batch_size = inputs.whole_number("batch_size", batch_size, _MAX_BATCH)
        ingest = uuid.uuid4().bytes

        def upsert(ids: Ids, vectors: ArrayLike, metadata: MetadataRows) -> None:
            self._connection.write("upsert", self._split(ids, vectors, metadata), ingest=ingest)

        try:
            return datasets.ingest(dataset, upsert, id_column, vector_column, metadata_columns, batch_size)
        except BaseException:
            self._connection.cancel_ingest(ingest)  # Ray Data does not wait for its other workers to stop
            raise

    def set_checkpoint(self, name: str, value: Any) -> None:
        """Records progress, in a commit of its own. Set it after the writes that it vouches for.

        Args:
            name: The checkpoint's name, of up to 400 UTF-8 bytes.
            value: Anything that metadata may hold. None removes the checkpoint.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ReadOnlyError: The handle is read-only.
            ShardUnavailableError: A shard cannot be reached.
        """
        self._require_writable()
        if name == write_order.CHECKPOINT:
            raise InvalidInputError(f"the checkpoint name {name!r} is reserved")
        self._connection.write("set_checkpoint", {0: (name, storable(value, "the checkpoint"))})

    def optimize(self, plan: Plan | None = None, *, copies: int | None = None) -> None:
        """Finishes all pending upkeep on every shard.

        Args:
            plan: A plan to move the index to. It is then kept, and never revised.
            copies: A new value for the `copies` of `open`, for an index that plans for itself.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ReadOnlyError: The handle is read-only.
            ShardUnavailableError: A shard cannot be reached.
        """
        self._require_writable()
        self._connection.maintain("optimize", plan, copies=copies)

    def calibrate(self, queries: ArrayLike) -> None:
        """Bases every shard's recall target on these queries.

        Args:
            queries: An array of shape (n, dim). Up to 2,000 rows are used, and stored in the index. A tight
                result needs a few hundred. An empty list returns to calibrating on stored items.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ReadOnlyError: The handle is read-only.
            ShardUnavailableError: A shard cannot be reached.
        """
        self._require_writable()
        self._connection.maintain("calibrate", queries)

    def search(self, query: ArrayLike, k: int = 10, **options: Any) -> Hits:
        """Finds the `k` items that are most similar to a query.

        Args:
            query: One vector of the index's dimension. Its length does not matter.
            k: How many hits to return, from 1 to 1,000,000.
            **options: The other keywords of the same call on `Index`: `recall`, `query_threshold`, `where`,
                `exact`, `metadata`.

        Returns:
            `Hits`, best first: `k` of them, or all that match if those are fewer.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ShardUnavailableError: A shard cannot be reached.
        """
        return merge(self._connection.read("search", query, k, **options), k)

    def search_many(self, queries: ArrayLike, k: int = 10, **options: Any) -> list[Hits]:
        """Runs `search` for many queries.

        Args:
            queries: An array of shape (n, dim), with a query in each row.
            k: How many hits to return, from 1 to 1,000,000.
            **options: The other keywords of the same call on `Index`: `threads`, `recall`, `query_threshold`,
                `where`, `exact`, `metadata`.

        Returns:
            A `Hits` for each query, in order.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ShardUnavailableError: A shard cannot be reached.
        """
        answers = self._connection.read("search_many", queries, k, **options)
        return [merge(list(parts), k) for parts in zip(*answers, strict=True)]

    def within(
        self, query: ArrayLike, *, min_similarity: float, limit: int | None = None, **options: Any
    ) -> Hits:
        """Finds the items that are at least `min_similarity` similar to a query.

        Args:
            query: One vector of the index's dimension. Its length does not matter.
            min_similarity: The least cosine that counts, from -1 to 1.
            limit: The most hits to return. By default there is no limit.
            **options: The other keywords of the same call on `Index`: `recall`, `where`, `exact`, `metadata`.

        Returns:
            `Hits`, best first.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ShardUnavailableError: A shard cannot be reached.
        """
        return merge(
            self._connection.read("within", query, min_similarity=min_similarity, limit=limit, **options),
            limit,
        )

    def near(self, query: ArrayLike, *, angle: float, query_threshold: float | None = None) -> Hit | None:
        """Answers the paper's query: it finds any one item within an angle, and stops at the first.

        Args:
            query: One vector of the index's dimension. Its length does not matter.
            angle: The largest angle to accept, in radians.
            query_threshold: The score that a filter must reach to be probed. The default is the plan's.

        Returns:
            A `Hit`, or None if the probed buckets hold no item that near.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ShardUnavailableError: A shard cannot be reached.
        """
        hits: list[Hit | None] = self._connection.read(
            "near", query, angle=angle, query_threshold=query_threshold
        )
        return max((hit for hit in hits if hit is not None), key=lambda hit: hit.similarity, default=None)

    def get(self, ids: Ids) -> list[Item | None]:
        """Reads items by id.

        Args:
            ids: The ids to look up.

        Returns:
            For each id in order, its `Item`, or None if there is none.

        Raises:
            InvalidInputError: An id is neither an `int` nor a `str`.
            ShardUnavailableError: A shard cannot be reached.
        """
        encoded = inputs.encode_ids(ids)
        routes = self._route(encoded)
        answers = self._connection.send(
            "call", {shard: ("get", part) for shard, (_, part) in routes.items()}, {}
        )
        found: dict[int, Item | None] = {}
        for (rows, _), items in zip(routes.values(), answers, strict=True):
            found.update(zip(rows, items, strict=True))
        return [found[row] for row in range(len(encoded))]

    def __contains__(self, id: object) -> bool:
        [shard] = rows_by_shard([inputs.encode_id(id, 0)], self.shards)
        return bool(self._connection.send("call", {shard: ("__contains__", id)}, {})[0])

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return self.count()

    def count(self, where: Metadata | None = None) -> int:
        """Counts items.

        Args:
            where: A condition in the form that `search` takes. Without one, all items count.

        Returns:
            The number of matching items.

        Raises:
            InvalidInputError: The condition is malformed.
            ShardUnavailableError: A shard cannot be reached.
        """
        return int(sum(self._connection.read("count", where)))

    def ids(self, where: Metadata | None = None) -> Iterator[Id]:
        """Streams the ids, one shard after another.

        Args:
            where: A condition in the form that `search` takes. Without one, all items are streamed.

        Returns:
            An iterator.

        Raises:
            InvalidInputError: The condition is malformed.
            ShardUnavailableError: A shard cannot be reached.
        """
        refuse_ray_client("ids")
        return self._stream("ids", _checked(where))

    def items(self, where: Metadata | None = None) -> Iterator[Item]:
        """Streams the items, one shard after another.

        Args:
            where: A condition in the form that `search` takes. Without one, all items are streamed.

        Returns:
            An iterator of `Item`.

        Raises:
            InvalidInputError: The condition is malformed.
            ShardUnavailableError: A shard cannot be reached.
        """
        refuse_ray_client("items")
        return self._stream("items", _checked(where))

    def checkpoint(self, name: str) -> Any:
        """Reads a checkpoint.

        Args:
            name: The name that was given to `set_checkpoint`.

        Returns:
            The value last committed under that name, or None.

        Raises:
            InvalidInputError: The name is not a `str` of up to 400 bytes.
            ShardUnavailableError: A shard cannot be reached.
        """
        return self._connection.send("call", {0: ("checkpoint", name)}, {})[0]

    def stats(self) -> list[Stats]:
        """Describes the size and health of the shards.

        Returns:
            A `Stats` for each shard, in order.

        Raises:
            ShardUnavailableError: A shard cannot be reached.
        """
        return self._connection.read("stats")

    def evaluate(
        self, queries: ArrayLike | None = None, k: int = 10, *, recall: float | None = None
    ) -> list[Evaluation]:
        """Measures recall and latency against exact search.

        Args:
            queries: An array of shape (n, dim). Without it, 200 stored items serve as queries, each left out
                of its own answer.
            k: How many hits to return, from 1 to 1,000,000.
            recall: The share of the true answers to find on average, above 0 and at most 1. The default is
                0.95, and 1 is the same as `exact=True`.

        Returns:
            An `Evaluation` for each shard, in order.

        Raises:
            InvalidInputError: An argument is refused, or there is nothing to search for.
            ShardUnavailableError: A shard cannot be reached.
        """
        return self._connection.scan("evaluate", queries, k, recall=recall)

    def verify(self) -> Report:
        """Reads everything on all shards, and checks it against its checksums.

        Returns:
            A `Report`, whose problems name their shard.

        Raises:
            ShardUnavailableError: A shard cannot be reached.
        """
        reports = self._connection.scan("verify")
        return Report(
            [f"shard {n}: {problem}" for n, report in enumerate(reports) for problem in report.problems]
        )

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Copies each shard on its own node. The copy opens as a `ShardedIndex`.

        Args:
            path: A folder that holds no shards yet.

        Raises:
            InvalidInputError: The folder already holds shards.
            ShardUnavailableError: A shard cannot be reached.
        """
        self._connection.ensure_open()
        target = _node_path(path)
        surveys = {
            f"shard {home.identity.number}": actors.run_on(home.node, folders.survey, target)
            for home in self._connection.homes
        }
        if any(actors.gather(surveys)):
            raise InvalidInputError(f"{target} already holds shards; back up to a new folder")
        self._connection.send("backup", self._connection.everywhere(target, uuid.uuid4().hex), {})

    def _stream(self, name: str, where: Metadata | None) -> Iterator[Any]:
        len(self)  # fails now, and not half-way, if a shard is away
        for node, identity in self._connection.homes:
            yield from actors.stream(node, self.path, identity, name, where)

    def _require_writable(self) -> None:
        if self.readonly:
            raise ReadOnlyError(f"{self.path} was opened with readonly=True")

    def _route(self, encoded: list[bytes]) -> dict[int, tuple[list[int], list[Id]]]:
        """For each shard concerned, its rows and their ids."""
        return {
            shard: (rows, unpack_many(b"".join(encoded[row] for row in rows), len(rows)))
            for shard, rows in rows_by_shard(encoded, self.shards).items()
        }

    def _split(self, ids: Ids, vectors: ArrayLike, metadata: MetadataRows) -> Arguments:
        """Each shard's part of a batch, all of which is checked before any is sent."""
        self._require_writable()
        batch = inputs.batch(ids, vectors, metadata, self.dim)
        given = np.asarray(vectors)  # not the unit vectors: normalising twice would change their last bits
        return {
            shard: (part, given[rows], batch.metadata and _unpacked(batch.metadata, rows))
            for shard, (rows, part) in self._route(batch.ids).items()
        }


def _unpacked(packed: list[bytes | None], rows: list[int]) -> list[Metadata | None]:
    return unpack_many(b"".join(packed[row] or pack(None) for row in rows), len(rows))


def _checked(where: Metadata | None) -> Metadata | None:
    """Also in plain values, so that the shards need not know the caller's kinds of column."""
    if where is None:
        return None
    parse(where)
    plain: Metadata = storable(where, "where", any_collection=True)
    return plain


def _node_path(path: str | os.PathLike[str]) -> str:
    """`~` is left for each node to expand. Any other relative path starts at the caller's folder."""
    resolved = inputs.folder_path(path)
    return os.fspath(path if os.fspath(path).startswith("~") else resolved)
