"""The calls of LangChain's `VectorStore`."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any, Self, cast

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore

import streamlsf
from streamlsf import inputs
from streamlsf.conditions.parsing import parse_for_delete
from streamlsf.errors import ClosedError, IndexNotFoundError, InvalidInputError, ReadOnlyError
from streamlsf.integrations.langchain import conversion, keywords, ranking
from streamlsf.integrations.retrying import in_transaction
from streamlsf.results import Metadata
from streamlsf.storage import paths

_MAX_BATCH = 2**31


class StreamLSFVectorStore(VectorStore):
    """A LangChain vector store on one index.

    Its scores are higher for nearer documents: the cosine, the dot product, or minus the Euclidean distance.
    A pickled copy opens the same index.

    Args:
        path: The index's folder. The first write creates it.
        embedding: The model that embeds texts and queries.
        **options: Keywords of `streamlsf.open`, such as `metric`.

    Raises:
        IndexNotFoundError: There is no index, and the store is only to read.
        InvalidInputError: An option is refused, or contradicts what the existing index has.
    """

    def __init__(self, path: str | os.PathLike[str], embedding: Embeddings, **options: Any) -> None:
        self._path = paths.path_with_links(path)
        self._embedding = embedding
        self._options = {name: value for name, value in options.items() if value is not None}
        if "unindexed" in self._options:  # it is read more than once, so it must not be an iterator
            self._options["unindexed"] = inputs.field_names("unindexed", options["unindexed"])
        # The async calls run in threads. A plain lock would stop all greenlets if gevent patched those later.
        self._lock = threading.RLock()
        self._closed = False
        self._index: streamlsf.Index | None = None
        self._existing()

    def __getstate__(self) -> dict[str, Any]:
        self._existing()  # refuses a closed store
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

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
            ids: An id for each text. One that is None or empty is drawn at random.
            **kwargs: `path`, which is required, `batch_size`, and keywords of `streamlsf.open`.

        Returns:
            The store.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        if "path" not in kwargs:
            raise InvalidInputError("path= is required: the folder that holds the index")
        for_store = keywords.OF_OPEN | keywords.names_of(cls)
        keywords.ignore(kwargs, {*for_store, "ids", "metadatas"})
        store = cls(embedding=embedding, **{name: kwargs[name] for name in kwargs.keys() & for_store})
        try:
            store.add_texts(texts, metadatas, ids=ids, batch_size=kwargs.get("batch_size"))
        except BaseException:
            store.close()
            raise
        return store

    def add_documents(
        self, documents: list[Document], ids: list[str] | None = None, **kwargs: Any
    ) -> list[str]:
        """Adds or replaces documents, in one commit.

        Args:
            documents: The documents.
            ids: An id for each document, in place of its own. One that has neither gets one drawn at random.
            **kwargs: `batch_size`, as in `add_texts`.

        Returns:
            The documents' ids.

        Raises:
            InvalidInputError: An argument is refused. The message names the row, and nothing is changed.
            ReadOnlyError: The handle is read-only.
            StorageError: The disk is full, or the system refuses the write. Nothing is changed.
        """
        texts, metadatas, own_ids = conversion.parts_of(documents)
        unnamed = ids is None or (isinstance(ids, Sized) and not len(ids))
        return self.add_texts(texts, metadatas, ids=own_ids if unnamed else ids, **kwargs)

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | int | None] | None = None,
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Adds or replaces documents, in one commit. All arguments are checked before any text is embedded.

        Args:
            texts: The documents' texts.
            metadatas: A dict for each text.
            ids: An id for each text. One that is None or empty is drawn at random.
            batch_size: How many texts to embed at a time. By default, all.
            **kwargs: Ignored, with a warning.

        Returns:
            The documents' ids.

        Raises:
            InvalidInputError: An argument is refused. The message names the row, and nothing is changed.
            ReadOnlyError: The handle is read-only.
            StorageError: The disk is full, or the system refuses the write. Nothing is changed.
        """
        keywords.ignore(kwargs, ("ids", "metadatas", "batch_size"))
        step = inputs.whole_number("batch_size", _MAX_BATCH if batch_size is None else batch_size, _MAX_BATCH)
        texts, records, names = conversion.checked(texts, metadatas, ids)
        if not texts:
            return []
        if (index := self._existing()) is not None and index.readonly:
            raise ReadOnlyError(f"{self._path} was opened for reading only")
        batches = (texts[start : start + step] for start in range(0, len(texts), step))
        vectors = [vector for batch in batches for vector in self._embedding.embed_documents(batch)]
        if len(vectors) != len(texts):
            raise InvalidInputError(f"the embedding gave {len(vectors)} vectors for {len(texts)} texts")
        in_transaction(
            self._open(dim=len(vectors[0])),
            lambda transaction: transaction.upsert(
                conversion.stored_ids(names, transaction), vectors, records
            ),
        )
        return cast(list[str], names)

    def delete(self, ids: list[str] | None = None, *, filter: Metadata | None = None, **kwargs: Any) -> bool:
        """Removes documents. It needs `ids` or `filter`, so that no slip empties the store.

        Args:
            ids: The ids to remove. Those that do not exist are passed over.
            filter: A condition on the documents' metadata, in the form of `Index.search`'s `where`. Together
                with `ids`, only those of them that meet it are removed.
            **kwargs: `where`, which is another name for `filter`.

        Returns:
            True.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ReadOnlyError: The handle is read-only.
        """
        keywords.ignore(kwargs, ("ids", "filter", "where"))
        where = keywords.condition(filter, kwargs)
        if ids is None and where is None:
            raise InvalidInputError("delete needs ids or a filter that is not empty")
        if ids is None:
            parse_for_delete(where)  # also while the store has no index yet
        names = None if ids is None else conversion.plain_ids(ids)

        def remove(transaction: streamlsf.Transaction) -> int:
            if names is None:
                return transaction.delete(where=where)
            chosen = set(conversion.stored_ids(names, transaction))
            return transaction.delete(
                chosen if where is None else chosen.intersection(transaction.ids(where))
            )

        if (index := self._existing()) is not None:
            in_transaction(index, remove)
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
        names = conversion.plain_ids(ids)
        if (index := self._existing()) is None:
            return []
        with index.snapshot() as snapshot:
            items = snapshot.get(conversion.stored_ids(names, snapshot))
        return [conversion.from_item(item.id, item.metadata) for item in items if item is not None]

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
        return [document for document, _ in self.similarity_search_with_score(query, k, **kwargs)]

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
            Pairs of a document and its similarity to the query, most similar first.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        options = keywords.for_search(k, **kwargs)
        return self.similarity_search_with_score_by_vector(self._embed_query(query), k, **options)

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
            Pairs of a document and its similarity to the query, most similar first.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
        """
        options = keywords.for_search(k, filter, **kwargs)
        if (index := self._existing()) is None or not k:
            return []
        hits = index.search(embedding, k, metadata=True, **options)
        return [(conversion.from_item(hit.id, hit.metadata), hit.similarity) for hit in hits]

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
        options = keywords.for_diverse_search(k, fetch_k, lambda_mult, **kwargs)
        embedding = self._embed_query(query)
        return self.max_marginal_relevance_search_by_vector(embedding, k, fetch_k, lambda_mult, **options)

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
        options = keywords.for_diverse_search(k, fetch_k, lambda_mult, filter=filter, **kwargs)
        if (index := self._existing()) is None or not k:
            return []
        with index.snapshot() as snapshot:
            hits = snapshot.search(embedding, max(k, fetch_k), **options)
            items = [item for item in snapshot.get(hits.ids) if item is not None]
        vectors = [item.vector for item in items]
        chosen = ranking.maximal_marginal_relevance(hits.similarities, vectors, hits.metric, k, lambda_mult)
        return [conversion.from_item(items[rank].id, items[rank].metadata) for rank in chosen]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        # LangChain asks for this before it searches, when the index may not exist yet.
        return lambda similarity: ranking.relevance(similarity, self._metric())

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

    def _metric(self) -> str:
        index = self._existing()
        return str(self._options.get("metric", "cosine")) if index is None else index.metric

    def _embed_query(self, query: str) -> list[float]:
        if not isinstance(query, str):
            raise InvalidInputError(f"the query must be a str, not {type(query).__name__}")
        self._existing()  # refuses a closed store
        return self._embedding.embed_query(query)

    def _existing(self) -> streamlsf.Index | None:
        """The index, or None while nobody has written to it."""
        try:
            return self._open(dim=None)
        except IndexNotFoundError:
            if self._options.get("readonly") or self._options.get("immutable"):
                raise
            return None

    def _open(self, dim: int | None) -> streamlsf.Index:
        with self._lock:
            if self._closed:
                raise ClosedError("the vector store is closed")
            if self._index is None:
                self._index = streamlsf.open(self._path, **{"dim": dim, **self._options})
            return self._index
