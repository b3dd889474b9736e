"""Opening a sharded index, and looking after its shards."""

from __future__ import annotations

import os
import uuid
from typing import Any, Self

from numpy.typing import ArrayLike

from streamlsf import inputs
from streamlsf.errors import InvalidInputError
from streamlsf.filters.plan import Plan
from streamlsf.integrations.ray import actors, folders, placement
from streamlsf.integrations.ray.connection import Connection
from streamlsf.integrations.ray.sharded_writes import ShardedWrites
from streamlsf.results import Evaluation, Report, Stats
from streamlsf.storage import paths

_MAX_SHARDS = 4_096


class ShardedIndex(ShardedWrites):
    """A collection spread over the nodes of the current Ray cluster.

    Its calls mean what they do on `Index`, except that only a shard's part of a write is atomic, and each
    shard answers from its own latest commit.

    Args:
        path: The collection's folder on each node's own disk.
        dim: The dimension of the vectors. If it is given and no node has the collection, it is created.
        shards: The number of shards of a new collection. By default, one for each node.
        **options: Keywords of `streamlsf.open`, such as `metric`, for every shard.

    Attributes:
        dim, metric, dtype, readonly: As on `Index`.
        path, shards: The collection's folder, and its number of shards.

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
        self.readonly = bool(options.get("readonly") or options.get("immutable"))
        self.path = _node_path(path)
        options["dim"] = dim
        if options.get("unindexed") is not None:  # an iterator could not be sent to the shards
            options["unindexed"] = inputs.field_names("unindexed", options["unindexed"])
        homes = placement.locate(self.path, shards, None if dim is None or self.readonly else options)
        self.shards = len(homes)
        # The other options describe the index as it is now. A restarted actor may find another plan.
        lasting: dict[str, Any] = {
            name: options[name]
            for name in ("readonly", "immutable", "durability", "threads", "upkeep", "timeout")
            if name in options
        }
        self._connection = Connection(self.path, homes, lasting)
        try:
            found = self._connection.send("check", self._connection.everywhere(options), {})
            self.dim, self.metric, self.dtype = found[0]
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
            queries: An array of shape (n, dim). Without it, up to 200 stored items serve as queries, each
                without itself and its copies.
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


def _node_path(path: str | os.PathLike[str]) -> str:
    """`~` is left for each node to expand. Any other relative path starts at the caller's folder."""
    resolved = paths.folder_path(path)
    return os.fspath(path if os.fspath(path).startswith("~") else resolved)
