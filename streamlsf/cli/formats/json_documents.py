"""JSON that is not in lines: an array, which is read one element at a time, or indented objects."""

from __future__ import annotations

import json
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from streamlsf.cli.formats.batch import BadRowError, Batch, FormatError, Row, Source, excerpt, gather_counted
from streamlsf.cli.formats.bulk_lines import action_of, bulk_fields, documents
from streamlsf.cli.formats.columns import listing
from streamlsf.cli.formats.json_tables import rows_at, rows_of
from streamlsf.cli.formats.objects import SAMPLE_RECORDS, Fields, as_record
from streamlsf.cli.formats.text import MAX_LINE_CHARS, Lines

_SPACE = re.compile(r"[\s\ufeff\x1a]*")
_ARRAY_OF_ROWS = re.compile(r"\[\s*([{\[]|\]\s*$)")
_INDENTED = re.compile(r"[{\[][ \t]*\n")
# An error this near the end of what has been read may only mean that a token is incomplete.
_LONGEST_TOKEN = 64
_PATHS_KEPT = 20


def begins_document(lines: Lines) -> bool:
    start = lines.beginning()
    is_array_of_labels = lines.source.labels and start.startswith("[")
    return is_array_of_labels or bool(_ARRAY_OF_ROWS.match(start) or _INDENTED.match(start))


def read_document(lines: Lines) -> Iterator[Batch]:
    source = lines.source
    values = _values(source, _Scanner(lines))
    first = list(islice(values, SAMPLE_RECORDS))
    records = []
    for value in first:
        with suppress(BadRowError):
            records.append(as_record(source, value))
    values = chain(first, values)
    if records and not source.labels and action_of(records[0]):
        fields = bulk_fields(source, records)
        values = (value for _, value in documents(source, enumerate(values), "element"))
    else:
        fields = Fields(source, records)
    rows = _rows(source, fields, islice(values, source.start, None))
    return gather_counted(source, rows, has_ids=fields.id is not None, fraction=lambda: lines.fraction)


def _rows(source: Source, fields: Fields, values: Iterable[Any]) -> Iterator[Row | BadRowError]:
    for value in values:
        try:
            yield value if isinstance(value, BadRowError) else fields.row(as_record(source, value))
        except BadRowError as problem:
            yield problem


def _values(source: Source, scanner: _Scanner) -> Iterator[Any]:
    """The rows of the document, and of any that follow it."""
    while letter := scanner.next_letter():
        if (path := source.options.rows) is not None:
            seen: list[str] = []
            if not (yield from _values_at(source, scanner, path.strip("."), seen)):
                found = f"; it has {listing([*map(repr, seen)])}" if seen else ""
                raise source.error(f"--rows {path!r} matches nothing in the document{found}")
        elif letter == "[":
            elements = scanner.elements()
            first = list(islice(elements, 1))
            if first and type(first[0]) in (int, float) and not source.labels:
                yield [*first, *elements]  # one indented vector
            else:
                yield from chain(first, elements)
        elif isinstance(value := scanner.value(), dict) and (table := rows_of(source, value)) is not None:
            yield from table
        else:
            yield value


def _values_at(
    source: Source, scanner: _Scanner, path: str, seen: list[str], above: str = ""
) -> Generator[Any, None, bool]:
    """The rows at a path in the next value, and whether it has that path. `seen` gets the nearest ones."""
    letter = scanner.next_letter()
    if not path:
        yield from scanner.elements() if letter == "[" else rows_at(source, scanner.value())
        return True
    if letter not in ("{", "["):
        scanner.value()
        return False
    found = False
    for step in scanner.steps():
        # A key may have dots of its own.
        if not found and f"{path}.".startswith(f"{step}."):
            seen.clear()
            found = yield from _values_at(source, scanner, path[len(step) + 1 :], seen, f"{above}{step}.")
            seen[:] = seen or [above + step]
        else:
            scanner.value()
            if len(seen) < _PATHS_KEPT:
                seen.append(above + step)
    return found


class _Scanner:
    """Feeds the standard decoder one value at a time, so that an array of any length takes little memory."""

    def __init__(self, lines: Lines) -> None:
        self._lines, self._chunks = lines, lines.chunks()
        self._decode = json.JSONDecoder().raw_decode
        self._text, self._at = "", 0
        self._first_line = 1  # of _text

    def next_letter(self) -> str:
        """Passes over white space. Empty at the end."""
        while True:
            space = _SPACE.match(self._text, self._at)
            self._at = space.end() if space else self._at
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def elements(self) -> Iterator[Any]:
        return (self.value() for _ in self.steps())

    def steps(self) -> Iterator[str]:
        """The keys of an object or the positions in an array. The caller takes the value after each."""
        closing = "}" if self.next_letter() == "{" else "]"
        self._at += 1
        position = 0
        while self.next_letter() != closing:
            yield self._key() if closing == "}" else str(position)
            if (letter := self.next_letter()) not in (",", closing):
                raise self._invalid(f"Expecting ',' or '{closing}'", self._at)
            self._at += letter == ","
            position += 1
        self._at += 1

    def _key(self) -> str:
        if not isinstance(key := self.value(), str) or self.next_letter() != ":":
            raise self._invalid("Expecting a key in double quotes, and ':'", self._at)
        self._at += 1
        self.next_letter()
        return key

    def value(self) -> Any:
        while True:
            try:
                value, end = self._decode(self._text, self._at)
            except json.JSONDecodeError as error:
                cut = error.pos > len(self._text) - _LONGEST_TOKEN or error.msg.startswith("Unterminated")
                if not (cut and self._read_more()):
                    raise self._invalid(error.msg, error.pos) from None
            except (ValueError, RecursionError):
                raise self._invalid("it nests too deeply or holds an enormous number", self._at) from None
            else:
                if end < len(self._text) - _LONGEST_TOKEN or not self._read_more():
                    self._at = end
                    return value

    def _read_more(self) -> bool:
        """Doubles what is pending, so that a long value is decoded only a few times."""
        pending = len(self._text) - self._at
        if pending > MAX_LINE_CHARS:
            raise self._lines.source.error(
                f"one value is longer than {MAX_LINE_CHARS:,} characters; "
                "name the array of rows in it with --rows, or save the rows as a JSON array"
            )
        more, size = [], 0
        while size <= pending and (chunk := next(self._chunks, None)) is not None:
            more.append(chunk)
            size += len(chunk)
        if size:
            self._first_line += self._text.count("\n", 0, self._at)
            self._text, self._at = "".join([self._text[self._at :], *more]), 0
        return size > 0

    def _invalid(self, cause: str, position: int) -> FormatError:
        line = self._first_line + self._text.count("\n", 0, position)
        rest = self._text[position : position + _LONGEST_TOKEN].strip()
        fault = f"not valid JSON ({cause}): {excerpt(rest)}" if rest else "the JSON is cut short"
        return self._lines.source.error(fault, line)
