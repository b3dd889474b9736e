"""Lines to cells, for CSV and its relatives."""

from __future__ import annotations

import _csv
import csv
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from streamlsf.cli.formats.escapes import END_OF_DATA, unescaped
from streamlsf.cli.formats.text import BLANKS, Lines
from streamlsf.limits import MAX_METADATA_BYTES

# Whoever prints f"{id},{vector}" leaves out the quotes.
_CELL_OR_BARE_VECTOR = re.compile(r",( *\[[-+0-9.eE, ]*\] *(?![^,])|[^,]*)")


class Record(NamedTuple):
    line: int  # the first, from 1
    length: int  # in lines
    cells: list[str]  # none, if the quotes do not pair up
    is_quoted: bool = False  # its first cell is


def trimmed(cells: list[str]) -> list[str]:
    """The cells without their padding, and without the empty ones at the end."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


class Splitter:
    """Splits records so that a stray quote spoils its own line, and never swallows the rows below."""

    def __init__(self, lines: Lines, delimiter: str, *, escapes: bool) -> None:
        self._escapes = escapes
        self.delimiter = delimiter
        self.is_row: Callable[[list[str]], bool] = lambda cells: False  # until the layout is known
        self._lines = lines
        self._filler = BLANKS + delimiter + '"'
        csv.field_size_limit(max(csv.field_size_limit(), MAX_METADATA_BYTES))

    def preview(self, line_count: int) -> Iterator[Record]:
        """The records that begin in the coming lines, which stay unconsumed."""
        ahead = 0
        while ahead < line_count and (record := self._record(ahead)):
            if not self._is_blank(ahead, record):
                yield record
            ahead += record.length

    def consume(self) -> Iterator[Record]:
        while record := self._record(0):
            blank = self._is_blank(0, record)
            self._lines.advance(record.length)
            if not blank:
                yield record

    def _is_blank(self, ahead: int, record: Record) -> bool:
        line = self._lines.peek(ahead) or ""
        return (record.length == 1 and not line.strip(self._filler)) or (
            self._escapes and line == END_OF_DATA
        )

    def _record(self, ahead: int) -> Record | None:
        line = self._lines.peek(ahead)
        if line is None:
            return None
        number = self._lines.consumed + ahead + 1
        if self._escapes:
            return Record(number, 1, [*map(unescaped, line.split(self.delimiter))])
        if '"' not in line and self.delimiter != " ":
            if self.delimiter == "," and "[" in line:
                return Record(number, 1, _CELL_OR_BARE_VECTOR.findall("," + line))
            return Record(number, 1, line.split(self.delimiter))
        if quoted := self._quoted(ahead, strict=True):
            return Record(number, *quoted, line.startswith('"'))
        # Tab-separated files are often written with no quoting at all.
        if self.delimiter == "\t":
            return Record(number, 1, line.split("\t"))
        # Padding after a closing quote is harmless.
        if f'" {self.delimiter}' in line or line.endswith('" '):
            return Record(number, *(self._quoted(ahead, strict=False) or (1, [])))
        return Record(number, 1, [])

    def _quoted(self, ahead: int, *, strict: bool) -> tuple[int, list[str]] | None:
        first = self._lines.peek(ahead) or ""

        def feed() -> Iterator[str]:
            position = ahead
            while (line := self._lines.peek(position)) is not None:
                # A line that holds the closing quote is only a row of its own if the first one is too.
                if (
                    position > ahead
                    and self._is_whole_row(line)
                    and ('"' not in line or self._is_whole_row(first))
                ):
                    break
                yield line.rstrip(" ") + "\n" if self.delimiter == " " else line + "\n"
                position += 1
            raise csv.Error("the quote is never closed")

        reader = self._reader(feed(), strict=strict)
        try:
            cells = next(reader)
        except csv.Error:
            return None
        return reader.line_num, cells

    def _is_whole_row(self, line: str) -> bool:
        if self.delimiter not in line:
            return False
        try:
            return self.is_row(line.split(self.delimiter)) or self.is_row(next(self._reader(iter([line]))))
        except csv.Error:
            return False

    def _reader(self, lines: Iterator[str], *, strict: bool = True) -> _csv.Reader:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=strict)
