"""The writing calls of `Index`, across shards."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamlsf import inputs
from streamlsf.conditions.parsing import parse_for_delete
from streamlsf.errors import DuplicateIdError, InvalidInputError, ReadOnlyError
from streamlsf.inputs import Ids, MetadataRows
from streamlsf.integrations.ray import datasets, write_order
from streamlsf.integrations.ray.connection import Arguments, refuse_ray_client
from streamlsf.integrations.ray.sharded_reads import ShardedReads
from streamlsf.metadata import pack, storable, unpack_many
from streamlsf.results import Id, Metadata

_MAX_BATCH = 2**31


class ShardedWrites(ShardedReads):
    path: str
    dim: int
    metric: str
    dtype: str
    readonly: bool

    def insert(self, ids: Ids, vectors: ArrayLike, metadata: MetadataRows = None) -> None:
        """Adds new items.

        Args:
            ids: One id for each vector. An id is a signed 64-bit `int` or a `str`, and `7` is not `"7"`.
            vectors: Numbers of shape (len(ids), dim). Under cosine, they are stored at unit length.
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
            vectors: Numbers of shape (len(ids), dim). Under cosine, they are stored at unit length.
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
            metadata: A dict or None for each id, or one dict for them all. Its keys are added to the item's
                metadata, in place of those with the same names. A key such as "job.state" sets the nested
                field, where the item has that nesting.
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
            where: A condition in the form that `search` takes. It is refused if it is empty, or if its empty
                parts make it hold for any item, as in `{"$and": []}` or `{"tag": {"$nin": []}}`.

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
            parse_for_delete(where)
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

    def _require_writable(self) -> None:
        if self.readonly:
            raise ReadOnlyError(f"{self.path} was opened for reading only")

    def _split(self, ids: Ids, vectors: ArrayLike, metadata: MetadataRows) -> Arguments:
        """Each shard's part of a batch, all of which is checked before any is sent."""
        self._require_writable()
        batch = inputs.batch(ids, vectors, metadata, self.dim, self.metric, self.dtype)
        given = np.asarray(vectors)  # not the batch's: normalising twice would change their last bits
        return {
            shard: (part, given[rows], batch.metadata and _unpacked(batch.metadata, rows))
            for shard, (rows, part) in self._route(batch.ids).items()
        }


def _unpacked(packed: list[bytes | None], rows: list[int]) -> list[Metadata | None]:
    return unpack_many(b"".join(packed[row] or pack(None) for row in rows), len(rows))
