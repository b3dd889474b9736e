"""Argument types and option groups that several commands share."""

from __future__ import annotations

import argparse
import codecs
import dataclasses
import json
import math
import textwrap
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

import streamlsf
from streamlsf.cli.formats.batch import Options
from streamlsf.cli.formats.detection import FORMATS
from streamlsf.cli.formats.tagged_json import from_json
from streamlsf.cli.shell_wording import for_the_shell
from streamlsf.conditions.parsing import parse as parse_where

Call: TypeAlias = argparse.Namespace
Commands: TypeAlias = "argparse._SubParsersAction[Parser]"


class UsageError(Exception):
    """The command was called wrongly."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def add_command(
    commands: Commands, name: str, run: Callable[[Call], int | None], *examples: str, index: bool = True
) -> Parser:
    """The docstring of `run` is the command's help, and its first line the summary."""
    summary, _, details = (run.__doc__ or "").partition("\n")
    parser = commands.add_parser(
        name,
        help=summary[:1].lower() + summary[1:].removesuffix("."),
        description=f"{summary}\n{textwrap.dedent(details)}",
        epilog="examples:" + "".join(f"\n  streamlsf {name} {line}" for line in examples)
        if examples
        else None,
    )
    parser.set_defaults(run=run)
    if index:
        parser.add_argument("index", metavar="INDEX", help="the folder of the index")
    return parser


def add_reading_command(
    commands: Commands, name: str, run: Callable[[Call], int | None], *examples: str
) -> Parser:
    """For a command that opens its index with `open_for_reading`."""
    parser = add_command(commands, name, run, *examples)
    parser.add_argument(
        "--immutable",
        action="store_true",
        help="read without locks or write permission; nothing may write to the index meanwhile",
    )
    return parser


def open_for_reading(call: Call) -> streamlsf.Index:
    return streamlsf.open(call.index, readonly=True, immutable=call.immutable)


def count_up_to(most: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        value = _float(text)  # so that 1e6 is a count too
        if not (value.is_integer() and 1 <= value <= most):
            raise argparse.ArgumentTypeError(f"expected a whole number from 1 to {most:,}, not {text!r}")
        return int(value)

    return count


def number_where(holds: Callable[[float], bool], wording: str) -> Callable[[str], float]:
    def number(text: str) -> float:
        value = _float(text)
        if not (math.isfinite(value) and holds(value)):
            raise argparse.ArgumentTypeError(f"expected a number {wording}, not {text!r}")
        return value

    return number


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


recall = number_where(lambda value: 0 < value <= 1, "above 0 and at most 1")


def _where(text: str) -> dict[str, Any]:
    try:
        condition = json.loads(text)
    except (ValueError, RecursionError):
        condition = None
    if not isinstance(condition, dict):
        raise argparse.ArgumentTypeError(
            f"""expected a JSON object such as '{{"lang": "en"}}', not {text!r}"""
        )
    try:
        typed: dict[str, Any] = from_json(condition)
        parse_where(typed)
    except (ValueError, TypeError, RecursionError) as error:
        raise argparse.ArgumentTypeError(for_the_shell(str(error).removeprefix("where: "))) from None
    return typed


def add_where(parser: Parser, meaning: str) -> None:
    parser.add_argument("--where", type=_where, metavar="JSON", help=meaning)


def _encoding(name: str) -> str:
    try:
        "".encode(name)  # refuses codecs that are not for text
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"unknown encoding {name!r}; try cp1252, cp1251 or gbk") from None


def _delimiter(text: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"expected one character, 'tab' or 'space', not {text!r}")
    return delimiter


def add_file_options(parser: Parser, *, queries: bool) -> None:
    group = parser.add_argument_group("reading files (each is worked out from the file unless given)")
    add = group.add_argument
    add("--format", choices=FORMATS, metavar="F", help="one of " + ", ".join(FORMATS))
    add(
        "--vector-column",
        metavar="C",
        help="the column or array of the vectors, by name, by position from 1, or by a dotted path "
        "such as data.0.embedding; "
        "for one column per dimension, FIRST:LAST, A,B,C or a pattern such as 'emb_*'",
    )
    add(
        "--rows",
        metavar="PATH",
        help="where the rows lie in a JSON document, such as result.points; . is the document itself",
    )
    ids = group.add_mutually_exclusive_group()
    ids.add_argument(
        "--id-column", metavar="C", help="the column of the ids, by name, position or dotted path"
    )
    ids.add_argument("--no-ids", action="store_true", help="no column holds ids")
    add("--encoding", type=_encoding, metavar="E", help="of text that is not Unicode, such as cp1252")
    add("--delimiter", type=_delimiter, metavar="D", help="between the cells of a table")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the file has a header line")
    add(
        "--escapes",
        action=argparse.BooleanOptionalAction,
        help="whether a table has backslash escapes and \\N for null, as PostgreSQL's COPY writes",
    )
    if not queries:
        add(
            "--id-type",
            choices=("int", "str", "mixed"),
            help="store every id as this type; mixed makes integers of those that are written as such",
        )
        add(
            "--number-column",
            action="append",
            default=[],
            dest="number_columns",
            metavar="C",
            help="read this CSV column as numbers, even if it looks like codes or versions; may be repeated",
        )
        add(
            "--text-column",
            action="append",
            default=[],
            dest="text_columns",
            metavar="C",
            help="keep this column as text, even if it holds numbers in CSV, or times; may be repeated",
        )
        add("--keep-case", action="store_true", help="do not lower-case CSV headers for metadata keys")


def file_options(call: Call) -> Options:
    names = (field.name for field in dataclasses.fields(Options))
    return Options(**{name: getattr(call, name) for name in names if name in call})


def add_timeout(parser: Parser) -> None:
    parser.add_argument(
        "--timeout",
        type=number_where(lambda seconds: seconds >= 0, "of seconds, from 0 up"),
        metavar="SECONDS",
        help="fail if another writer keeps a commit waiting so long (default: wait for good)",
    )


def add_batch(parser: Parser, meaning: str) -> None:
    parser.add_argument(
        "--batch",
        type=count_up_to(10**7),
        default=1000,
        metavar="N",
        help=f"{meaning} (default: %(default)s)",
    )
