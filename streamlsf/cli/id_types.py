"""Text cannot say whether 7 is a number, but 7 and "7" are different ids."""

from __future__ import annotations

import streamlsf
from streamlsf.api.read_calls import ReadCalls
from streamlsf.cli.arguments import Parser, UsageError
from streamlsf.cli.formats.batch import Batch, Source, excerpt
from streamlsf.cli.formats.columns import listing
from streamlsf.cli.formats.scalars import is_integer
from streamlsf.errors import InvalidInputError
from streamlsf.results import Id, Item


def add_id_type(parser: Parser) -> None:
    parser.add_argument("--id-type", choices=("int", "str"), help='tells 7 from "7" where both are stored')


def typed_id(text: str, id_type: str | None, index: ReadCalls) -> Id:
    """The id that an argument stands for."""
    if id_type == "int" and not is_integer(text):
        raise UsageError(f"{text!r} is not a 64-bit integer, as --id-type int demands")
    if id_type == "str" or not is_integer(text):
        return text
    if id_type == "int" or text not in index:
        return int(text)
    if int(text) in index:
        raise InvalidInputError(
            f'both {text} and "{text}" are ids; choose with --id-type int or --id-type str'
        )
    return text


def missing_ids(texts: list[str], items: list[Item | None]) -> InvalidInputError:
    missing = [excerpt(text) for text, item in zip(texts, items, strict=True) if item is None]
    return InvalidInputError(f"no item has the id {listing(missing)}")


def check_other_spellings(tx: streamlsf.Transaction, source: Source, batch: Batch) -> bool:
    """Whether the index has one of these ids in the other type, which is an error if that was a guess."""
    others: list[Id] = [
        str(each) if isinstance(each, int) else int(each)
        for each in batch.ids or ()
        if isinstance(each, int) or is_integer(each)
    ]
    stored = next((item.id for item in tx.get(others) if item is not None), None)
    if stored is None:
        return False
    if not batch.id_type_guessed or source.options.id_type is not None:
        source.note(
            f'warning: both {stored} and "{stored}" are ids now, of two different items; see --id-type'
        )
        return True
    if isinstance(stored, int):
        cause = f'not all of its ids are numbers, so "{stored}" is text, but the index has the id {stored}'
        flags = "--id-type mixed to replace that item, or --id-type str"
    else:
        cause = f'its id {stored} is a number, but the index has the text "{stored}"'
        flags = "--id-type str to replace that item, or --id-type mixed"
    raise source.error(f"{cause}; pass {flags} to keep both")
