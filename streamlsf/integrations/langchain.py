"""A LangChain vector store on one index."""

from __future__ import annotations

import os
import threading
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

import streamlsf
from streamlsf import inputs
from streamlsf.errors import ClosedError, IndexNotFoundError, InvalidInputError
from streamlsf.results import Id, Metadata

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}: install streamlsf with its 'langchain' extra") from error

__all__ = ["StreamLSFVectorStore"]

# The text sits beside the document's own fields, so that a filter is the index's `where` unchanged.
_TEXT = "__text__"


class StreamLSFVectorStore(VectorStore):
    """A LangChain vector store on one index. Its scores are cosine similarities.

    Args:
        path: The index's folder. The first write creates it.
        embedding: The model that embeds texts and queries.
        **options: Keywords of `streamlsf.open`.

    Raises:
        IndexNotFoundError: `readonly=True` was given, and there is no index.
    """

    def __init__(self, path: str | os.PathLike[str], embedding: Embeddings, **options: Any) -> None:
        self._path = inputs.folder_path(path)
        self._embedding = embedding
        self._options = options
        self._lock = threading.Lock()  # the async calls run in threads
        self._closed = False
        self._index: streamlsf.Index | None = None
        self._existing()

    @property
    def embeddings(self) -> Embeddings:
        """The model that embeds texts and queries."""
        return self._embedding

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Opens or creates a store, and adds texts to it.

        Args:
            texts: The documents' texts.
            embedding: The model that embeds texts and queries.
            metadatas: A dict for each text.
            ids: An id for each text. A missing one is drawn at random.
            **kwargs: `path`, which is required, and keywords of `streamlsf.open`.

        Returns:
            The store.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        if "path" not in kwargs:
            raise InvalidInputError("path= is required: the folder that holds the index")
        store = cls(embedding=embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Adds or replaces documents, in one commit.

        Args:
            texts: The documents' texts.
            metadatas: A dict for each text.
            ids: An id for each text. A missing one is drawn at random.
            **kwargs: Ignored.

        Returns:
            The documents' ids.

        Raises:
            InvalidInputError: An argument is refused. The message names the row, and nothing is changed.
            ReadOnlyError: The handle is read-only.
            StorageError: The disk is full, or the system refuses the write. Nothing is changed.
        """
        if isinstance(texts, str) or isinstance(ids, str):
            raise InvalidInputError("texts and ids must be lists of strings, not one string")
        texts = list(texts)
        for name, values in (("metadatas", metadatas), ("ids", ids)):
            if values is not None and len(values) != len(texts):
                raise InvalidInputError(f"there are {len(texts)} texts but {len(values)} {name}")
        if not texts:
            return []
        records = []
        for row, text in enumerate(texts):
            fields = (metadatas[row] if metadatas else None) or {}
            if _TEXT in fields:
                raise InvalidInputError(f"row {row}: the metadata key {_TEXT!r} is reserved; rename it")
            records.append({**fields, _TEXT: text})
        names = [str(uuid.uuid4()) if id is None else id for id in ids or [None] * len(texts)]
        vectors = self._embedding.embed_documents(texts)
        self._open(dim=len(vectors[0])).upsert(names, vectors, records)
        return names

    def delete(self, ids: list[str] | None = None, *, filter: Metadata | None = None, **kwargs: Any) -> bool:
        """Removes documents. One of `ids` and `filter` is required, so that no slip empties the store.

        Args:
            ids: The ids to remove. Those that do not exist are passed over.
            filter: A condition on the documents' metadata, in the form of `Index.search`'s `where`.
            **kwargs: Ignored.

        Returns:
            True.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ReadOnlyError: The handle is read-only.
        """
        if (ids is None) == (not filter):
            raise InvalidInputError("delete needs exactly one of ids and filter")
        if (index := self._existing()) is not None:
            index.delete(ids, where=filter or None)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """Reads documents by id.

        Args:
            ids: The ids to look up.

        Returns:
            The documents that exist, in the order of their ids.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        index = self._existing()
        items = [] if index is None else index.get(ids)
        return [_document(item.id, item.metadata) for item in items if item is not None]

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        """Finds the documents that are most similar to a text.

        Args:
            query: The text to embed and search for.
            k: How many documents to return.
            **kwargs: `filter`, and keywords of `Index.search` such as `recall` and `exact`.

        Returns:
            The documents, most similar first.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        """Finds the documents that are most similar to a vector.

        Args:
            embedding: The query's vector.
            k: How many documents to return.
            **kwargs: `filter`, and keywords of `Index.search` such as `recall` and `exact`.

        Returns:
            The documents, most similar first.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        return [
            document for document, _ in self.similarity_search_with_score_by_vector(embedding, k, **kwargs)
        ]

    def similarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """Finds the documents that are most similar to a text, with their scores.

        Args:
            query: The text to embed and search for.
            k: How many documents to return.
            **kwargs: `filter`, and keywords of `Index.search` such as `recall` and `exact`.

        Returns:
            Pairs of a document and its cosine with the query, most similar first.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        return self.similarity_search_with_score_by_vector(self._embedding.embed_query(query), k, **kwargs)

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, filter: Metadata | None = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """Finds the documents that are most similar to a vector, with their scores.

        Args:
            embedding: The query's vector.
            k: How many documents to return.
            filter: A condition on the documents' metadata, in the form of `Index.search`'s `where`.
            **kwargs: Keywords of `Index.search`, such as `recall` and `exact`.

        Returns:
            Pairs of a document and its cosine with the query, most similar first.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        if (index := self._existing()) is None:
            return []
        hits = index.search(embedding, k, where=filter or None, metadata=True, **kwargs)
        return [(_document(hit.id, hit.metadata), hit.similarity) for hit in hits]

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """Finds documents that are similar to a text, and unlike each other.

        Args:
            query: The text to embed and search for.
            k: How many documents to return.
            fetch_k: How many of the nearest documents to choose from.
            lambda_mult: From 0, for the most varied choice, to 1, for the most similar one.
            **kwargs: `filter`, and keywords of `Index.search` such as `recall` and `exact`.

        Returns:
            The documents, in the order in which they were chosen.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        embedding = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(embedding, k, fetch_k, lambda_mult, **kwargs)

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Metadata | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        """Finds documents that are similar to a vector, and unlike each other.

        Args:
            embedding: The query's vector.
            k: How many documents to return.
            fetch_k: How many of the nearest documents to choose from.
            lambda_mult: From 0, for the most varied choice, to 1, for the most similar one.
            filter: A condition on the documents' metadata, in the form of `Index.search`'s `where`.
            **kwargs: Keywords of `Index.search`, such as `recall` and `exact`.

        Returns:
            The documents, in the order in which they were chosen.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        if (index := self._existing()) is None:
            return []
        with index.snapshot() as snapshot:
            hits = snapshot.search(embedding, max(k, fetch_k), where=filter or None, **kwargs)
            items = [item for item in snapshot.get(hits.ids) if item is not None]
        vectors = [item.vector.tolist() for item in items]
        chosen = maximal_marginal_relevance(np.asarray(embedding), vectors, lambda_mult, k)
        return [_document(items[rank].id, items[rank].metadata) for rank in chosen]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        return lambda cosine: min(max((1 + cosine) / 2, 0.0), 1.0)

    def close(self) -> None:
        """Closes the index. Later calls raise `ClosedError`."""
        with self._lock:
            self._closed = True
            if self._index is not None:
                self._index.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _existing(self) -> streamlsf.Index | None:
        """The index, or None while nobody has written to it."""
        try:
            return self._open(dim=None)
        except IndexNotFoundError:
            if self._options.get("readonly"):
                raise
            return None

    def _open(self, dim: int | None) -> streamlsf.Index:
        with self._lock:
            if self._closed:
                raise ClosedError("the vector store is closed")
            if self._index is None:
                self._index = streamlsf.open(self._path, **{"dim": dim, **self._options})
            return self._index


def _document(id: Id, record: Metadata | None) -> Document:
    fields = dict(record or {})
    return Document(id=str(id), page_content=fields.pop(_TEXT, ""), metadata=fields)
