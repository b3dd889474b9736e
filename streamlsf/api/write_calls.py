"""The writing calls that an index and a transaction share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from streamlsf import inputs
from streamlsf.api.read_calls import ReadCalls
from streamlsf.conditions.parsing import Where, parse_for_delete
from streamlsf.errors import InvalidInputError
from streamlsf.inputs import Batch, Ids, MetadataRows
from streamlsf.results import Id
from streamlsf.write.mutations import Mutations
from streamlsf.write.new_items import NewItems

T = TypeVar("T")


class WriteCalls(ReadCalls):
    @abstractmethod
    def _write(self, change: Callable[[Mutations], T]) -> T: ...

    def _prepared(self, batch: Batch) -> NewItems:
        return NewItems.of(batch, self._dtype)

    def insert(self, ids: Ids, vectors: ArrayLike, metadata: MetadataRows = None) -> None:
        """Adds new items.

        Args:
            ids: One id for each vector. An id is a signed 64-bit `int` or a `str`, and `7` is not `"7"`.
            vectors: Numbers of shape (len(ids), dim). Under cosine, they are stored at unit length.
            metadata: A dict or None for each id. Keys are `str`, and values are None, bool, int, float, str,
                bytes, dates, datetimes, lists and dicts.

        Raises:
            DuplicateIdError: An id exists already, or repeats in the batch. Nothing is changed.
            InvalidInputError: An argument is refused. The message names the row, and nothing is changed.
            ReadOnlyError: The handle is read-only.
            StorageError: The disk is full, or the system refuses the write. Nothing is changed.
        """
        batch = inputs.batch(ids, vectors, metadata, self._dim, self._metric, self._dtype)
        new = self._prepared(batch)
        self._write(lambda mutations: mutations.insert(new))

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
            StorageError: The disk is full, or the system refuses the write. Nothing is changed.
        """
        batch = inputs.batch(ids, vectors, metadata, self._dim, self._metric, self._dtype)
        new = self._prepared(batch.without_repeats())
        self._write(lambda mutations: mutations.upsert(new))

    def insert_new(
        self,
        ids: Ids,
        vectors: ArrayLike,
        metadata: MetadataRows = None,
        *,
        min_similarity: float | None = None,
        max_distance: float | None = None,
    ) -> list[Id | None]:
        """Adds the rows that have no near-duplicate, among the stored items or earlier in the batch.

        Rows are compared with each other exactly, and with stored items at a recall of 0.999.

        Args:
            ids: One id for each vector. An id is a signed 64-bit `int` or a `str`, and `7` is not `"7"`.
            vectors: Numbers of shape (len(ids), dim). Under cosine, they are stored at unit length.
            metadata: A dict or None for each id. Keys are `str`, and values are None, bool, int, float, str,
                bytes, dates, datetimes, lists and dicts.
            min_similarity: The similarity from which two vectors count as duplicates.
            max_distance: The distance up to which they do. Give exactly one of the two.

        Returns:
            For each row, None if it was added, or else the id that it duplicates.

        Raises:
            DuplicateIdError: A row that is no near-duplicate has an id that exists or repeats.
            InvalidInputError: An argument is refused. The message names the row, and nothing is changed.
            ReadOnlyError: The handle is read-only.
            StorageError: The disk is full, or the system refuses the write. Nothing is changed.
        """
        batch, floor = (
            inputs.batch(ids, vectors, metadata, self._dim, self._metric, self._dtype),
            inputs.similarity_floor(self._metric, min_similarity, max_distance),
        )
        return self._write(lambda mutations: mutations.insert_new(batch, floor))

    def update_metadata(
        self, ids: Ids, metadata: MetadataRows | Mapping[str, Any], *, replace: bool = False
    ) -> int:
        """Changes the metadata of items, and keeps their vectors. It costs about as much as `upsert`.

        Args:
            ids: The items to change. Those that do not exist are passed over.
            metadata: A dict or None for each id, or one dict for them all. Its keys are added to the item's
                metadata, in place of those with the same names. A key such as "job.state" sets the nested
                field, where the item has that nesting.
            replace: Makes it the item's whole metadata instead. None then removes that.

        Returns:
            The number of items that existed.

        Raises:
            InvalidInputError: An argument is refused. The message names the row, and nothing is changed.
            ReadOnlyError: The handle is read-only.
            StorageError: The disk is full, or the system refuses the write. Nothing is changed.
        """
        encoded, updates = inputs.metadata_updates(ids, metadata)
        return self._write(lambda mutations: mutations.update_metadata(encoded, updates, replace))

    def delete(self, ids: Ids | None = None, *, where: Where | None = None) -> int:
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
            StorageError: The disk is full, or the system refuses the write. Nothing is changed.
        """
        if (ids is None) == (where is None):
            raise InvalidInputError("delete takes exactly one of ids and where")
        chosen = parse_for_delete(where) if ids is None else inputs.encode_ids(ids)
        return self._write(lambda mutations: mutations.delete(chosen))
