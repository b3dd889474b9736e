"""Sorts the keywords of a call. LangChain hands each store whatever it was given, for any store or search."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import streamlsf
from streamlsf import inputs, limits
from streamlsf.conditions.parsing import parse
from streamlsf.errors import InvalidInputError
from streamlsf.results import Metadata


def names_of(function: Callable[..., Any]) -> set[str]:
    return set(inspect.signature(function).parameters)


OF_OPEN = names_of(streamlsf.open)
_OF_SEARCH = ("recall", "exact", "query_threshold")
# A retriever's settings for its other search types, and what `invoke` and the indexing API pass on.
_OF_LANGCHAIN = ("fetch_k", "lambda_mult", "score_threshold", "verbose", "batch_size")


def ignore(given: Collection[str], known: Collection[str]) -> None:
    """Warns of each keyword that means nothing here, and refuses one that was probably meant to."""
    for name in given:
        if name in known or name in _OF_LANGCHAIN:
            continue
        similar = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
        if "filter" in known and ("filter" in name or "where" in name or name == "expr"):
            similar = ["filter"]  # other stores' names for it
        if similar:
            raise InvalidInputError(f"there is no keyword {name!r}; did you mean {similar[0]!r}?")
        warnings.warn(f"StreamLSFVectorStore ignores the keyword {name!r}", stacklevel=2)


def condition(filter: Any, keywords: Mapping[str, Any]) -> Metadata | None:
    """What `filter` asks for, or `where`, which is the index's name for it."""
    given = [each for each in (filter, keywords.get("where")) if each]
    if len(given) > 1:
        raise InvalidInputError("filter and where are two names for one thing; give only one")
    if not given:
        return None
    chosen: Metadata = given[0]
    if not isinstance(chosen, Mapping):
        raise InvalidInputError(
            f"filter must be a dict such as {{'lang': 'en'}}, not {type(chosen).__name__}"
        )
    parse(chosen)
    return chosen


def for_search(k: Any, filter: Any = None, **keywords: Any) -> dict[str, Any]:
    """The keywords for `Index.search`. They can be checked before the query has been embedded."""
    ignore(keywords, ("filter", "where", *_OF_SEARCH))
    _check_count("k", k)
    inputs.recall_target(keywords.get("recall"))
    chosen = {name: keywords[name] for name in _OF_SEARCH if name in keywords}
    return {**chosen, "where": condition(filter, keywords)}


def for_diverse_search(k: Any, fetch_k: Any, lambda_mult: Any, **keywords: Any) -> dict[str, Any]:
    _check_count("fetch_k", fetch_k)
    inputs.real_number("lambda_mult", lambda_mult)
    return for_search(k, **keywords)


def _check_count(name: str, value: Any) -> None:
    if not (inputs.is_integer(value) and value == 0):  # LangChain's stores answer that with no documents
        inputs.whole_number(name, value, limits.MAX_K)
