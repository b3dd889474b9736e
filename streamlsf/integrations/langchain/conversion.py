"""How LangChain's documents and their ids are stored as items."""

from __future__ import annotations

import re
import uuid
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np
from langchain_core.documents import Document

from streamlsf import inputs
from streamlsf.errors import InvalidInputError
from streamlsf.metadata import column_as_list, unpack_many
from streamlsf.results import Id, Metadata

# The text sits beside the document's own fields, so that a filter is the index's `where` unchanged.
_TEXT = "__text__"
_DECIMAL = re.compile(r"0|-?[1-9][0-9]{0,18}")


def parts_of(documents: Any) -> tuple[list[str], list[Metadata], list[str | None]]:
    """The documents' texts, metadata and ids."""
    rows = _listed("documents", documents)
    for row, document in enumerate(rows):
        if not hasattr(document, "page_content"):
            raise InvalidInputError(f"row {row}: expected a Document, not {type(document).__name__}")
    return (
        [row.page_content for row in rows],
        [row.metadata for row in rows],
        [getattr(row, "id", None) for row in rows],
    )


def checked(texts: Any, metadatas: Any, ids: Any) -> tuple[list[str], list[Metadata], list[Id]]:
    """The texts, the items' metadata and their ids, of which the index will refuse none."""
    texts = _listed("texts", texts)
    for name, values in (("metadatas", metadatas), ("ids", ids)):
        if isinstance(values, set | frozenset):
            raise InvalidInputError(f"{name} is a set, which has no order to pair it with texts; use a list")
    metadatas, ids = _one_per_text("metadatas", metadatas, texts), _one_per_text("ids", ids, texts)
    records = [_record(row, *pair) for row, pair in enumerate(zip(texts, metadatas, strict=True))]
    ids = plain_ids(str(uuid.uuid4()) if id is None or (isinstance(id, str) and not id) else id for id in ids)
    inputs.metadata_rows(records, inputs.encode_ids(ids))
    return texts, records, ids


def _listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | bytes):
        raise InvalidInputError(f"{name} must be a list, not one string")
    # Going through a mapping or a table would give its keys.
    if isinstance(values, Mapping) or hasattr(values, "columns") or not np.iterable(values):
        raise InvalidInputError(f"{name} must be a list, not {type(values).__name__}")
    return list(column_as_list(values))


def _one_per_text(name: str, values: Any, texts: list[str]) -> list[Any]:
    rows = [] if values is None or (isinstance(values, dict) and not values) else _listed(name, values)
    if rows and len(rows) != len(texts):
        raise InvalidInputError(f"there are {len(texts)} texts but {len(rows)} {name}")
    return rows or [None] * len(texts)


def _record(row: int, text: object, fields: object) -> Metadata:
    if not isinstance(text, str):
        raise InvalidInputError(f"row {row}: a text must be a str, not {type(text).__name__}")
    fields = {} if fields is None else fields
    if not isinstance(fields, Mapping):
        raise InvalidInputError(f"row {row}: metadata must be a dict or None, not {type(fields).__name__}")
    if _TEXT in fields:
        raise InvalidInputError(f"row {row}: the metadata key {_TEXT!r} is reserved; rename it")
    return {**fields, _TEXT: text}


def from_item(id: Id, record: Metadata | None) -> Document:
    fields = dict(record or {})
    text = fields.pop(_TEXT, None)
    if not isinstance(text, str | bytes):  # release 0.1.0 stored any value as a text
        text = "" if text is None else str(text)
    return Document(id=str(id), page_content=text, metadata=fields)


def plain_ids(ids: Iterable[Any]) -> list[Id]:
    encoded = inputs.encode_ids(ids)
    return unpack_many(b"".join(encoded), len(encoded))


def stored_ids(ids: list[Id], index: Container[Id]) -> list[Id]:
    """Each id in the form that the index has it.

    A `Document` can only have a `str` as its id, so to the store 7 and "7" are one id. To the index they are
    two, and if it holds both, each stands for itself.
    """
    first_forms: dict[str, Id] = {}

    def stored(id: Id) -> Id:
        if (other := _other_form(id)) is None or id in index:
            return id
        return other if other in index else first_forms.setdefault(str(id), id)

    return [stored(id) for id in ids]


def _other_form(id: Id) -> Id | None:
    if isinstance(id, int):
        return str(id)
    return int(id) if _DECIMAL.fullmatch(id) and -(2**63) <= int(id) < 2**63 else None
