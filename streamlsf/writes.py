"""The writing calls that an index and a transaction share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

from numpy.typing import ArrayLike

from streamlsf import inputs
from streamlsf.errors import InvalidInputError
from streamlsf.inputs import Ids, MetadataRows
from streamlsf.reads import Reads
from streamlsf.results import Id
from streamlsf.search.where import Where, parse
from streamlsf.writer import Writer

T = TypeVar("T")


class Writes(Reads):
    @abstractmethod
    def _write(self, change: Callable[[Writer], T]) -> T: ...

    def insert(self, ids: Ids, vectors: ArrayLike, metadata: MetadataRows = None) -> None:
        """Adds items. Raises `DuplicateIdError` if an id exists or repeats."""
        batch = inputs.batch(ids, vectors, metadata, self._dim)
        self._write(lambda writer: writer.insert(batch))

    def upsert(self, ids: Ids, vectors: ArrayLike, metadata: MetadataRows = None) -> None:
        """Adds items, or replaces them whole. The last of a repeated id wins."""
        batch = inputs.batch(ids, vectors, metadata, self._dim)
        self._write(lambda writer: writer.upsert(batch))

    def insert_new(
        self, ids: Ids, vectors: ArrayLike, metadata: MetadataRows = None, *, min_similarity: float
    ) -> list[Id | None]:
        """Adds the rows that have no near-duplicate, stored or earlier in the batch.

        Returns for each row None if it was added, or else the id that it duplicates.
        """
        batch, floor = (
            inputs.batch(ids, vectors, metadata, self._dim),
            inputs.similarity_floor(min_similarity),
        )
        return self._write(lambda writer: writer.insert_new(batch, floor))

    def delete(self, ids: Ids | None = None, *, where: Where | None = None) -> int:
        """Removes items, by id or by metadata, and returns how many there were."""
        if (ids is None) == (where is None):
            raise InvalidInputError("delete takes exactly one of ids and where")
        if ids is None and not where:
            raise InvalidInputError("an empty where would delete everything; to do that, delete(index.ids())")
        chosen = parse(where) if ids is None else inputs.encode_ids(ids)
        return self._write(lambda writer: writer.delete(chosen))
