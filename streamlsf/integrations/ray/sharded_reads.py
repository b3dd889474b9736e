"""The reading calls of `Index`, across shards."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from numpy.typing import ArrayLike

from streamlsf import inputs
from streamlsf.conditions.parsing import parse
from streamlsf.inputs import Ids
from streamlsf.integrations.ray.connection import Connection, refuse_ray_client
from streamlsf.integrations.ray.partitioning import merge, rows_by_shard
from streamlsf.metadata import storable, unpack_many
from streamlsf.results import Hit, Hits, Id, Item, Metadata


class ShardedReads:
    shards: int
    _connection: Connection

    def search(self, query: ArrayLike, k: int = 10, **options: Any) -> Hits:
        """Finds the `k` items that are most similar to a query.

        Args:
            query: One vector of the index's dimension. Under cosine, its length does not matter.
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
        self,
        query: ArrayLike,
        *,
        min_similarity: float | None = None,
        max_distance: float | None = None,
        limit: int | None = None,
        **options: Any,
    ) -> Hits:
        """Finds the items that are near enough to a query. Give exactly one of the two bounds.

        Args:
            query: One vector of the index's dimension. Under cosine, its length does not matter.
            min_similarity: The least similarity that counts. A cosine is from -1 to 1.
            max_distance: The largest distance that counts: 1 − cosine, minus the dot product, or Euclidean.
            limit: The most hits to return. By default there is no limit.
            **options: The other keywords of the same call on `Index`: `recall`, `where`, `exact`, `metadata`.

        Returns:
            `Hits`, best first.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ShardUnavailableError: A shard cannot be reached.
        """
        options.update(min_similarity=min_similarity, max_distance=max_distance, limit=limit)
        return merge(self._connection.read("within", query, **options), limit)

    def near(self, query: ArrayLike, *, angle: float, query_threshold: float | None = None) -> Hit | None:
        """Answers the paper's query: it finds any one item within an angle, and stops at the first.

        Args:
            query: One vector of the index's dimension. Under cosine, its length does not matter.
            angle: The largest angle to accept, in radians.
            query_threshold: The score that a filter must reach to be probed. The default is the plan's.

        Returns:
            A `Hit`, or None if the probed buckets hold no item that near.

        Raises:
            InvalidInputError: An argument is refused, or the metric is not cosine.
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
        return self._stream("ids", where)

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
        return self._stream("items", where)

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

    def _stream(self, name: str, where: Metadata | None) -> Iterator[Any]:
        refuse_ray_client(name)
        if where is not None:
            parse(where)
            # In plain values, so that the shards need not know the caller's kinds of column.
            where = storable(where, "where", any_collection=True)
        return self._connection.stream(name, where)

    def _route(self, encoded: list[bytes]) -> dict[int, tuple[list[int], list[Id]]]:
        """For each shard concerned, its rows and their ids."""
        return {
            shard: (rows, unpack_many(b"".join(encoded[row] for row in rows), len(rows)))
            for shard, rows in rows_by_shard(encoded, self.shards).items()
        }
