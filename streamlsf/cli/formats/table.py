"""CSV and TSV: rows of untyped cells to ids, vectors and typed metadata."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamlsf.cli.formats.batch import BadRowError, Batch, Row, Source, excerpt
from streamlsf.cli.formats.columns import find_column, fold
from streamlsf.cli.formats.layout import Layout, find_layout
from streamlsf.cli.formats.records import Record, Splitter, trimmed
from streamlsf.cli.formats.scalars import is_integer, parse_components, parse_vector_text, to_id, to_metadata
from streamlsf.cli.formats.text import Lines, NumberedRow, gather

_TYPE_SAMPLE_LINES = 100_000
_MISSING = frozenset({"na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n"})
_BOOLEANS = {"true": True, "false": False}
_TOTALS = frozenset({"Total", "TOTAL", "Totals", "Grand Total", "Grand total", "Sum", "SUM"})
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?|inf)")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}((,\d{3})+\.\d+|([\u00a0\u202f]\d{3})+(\.\d+)?|( \d{3})+\.\d+)")
_CODE = re.compile(r"0\d+|\+\d{7,}|\d{19,}")  # postcodes, phone and account numbers
_SWAP_MARKS = str.maketrans(".,", ",.")


def read_table(lines: Lines) -> Iterator[Batch]:
    source = lines.source
    layout = find_layout(lines)
    if layout is None:
        return iter(())
    for record in (*layout.titles, *filter(None, [layout.header])):
        try:
            lines.check_decoded("".join(record.cells), record.line)
        except BadRowError as problem:
            raise source.error(str(problem), record.line) from None
    if layout.columns.spread:
        source.check_dim(len(layout.columns.vector))
    lines.advance(layout.first_line - 1 - lines.consumed)

    table = _Table(source, layout)
    splitter = Splitter(lines, layout.delimiter)
    splitter.is_row = table.is_row
    if layout.titles:
        source.note(f"the table begins below {excerpt(' '.join(trimmed(layout.titles[-1].cells)))}")
    source.note(layout.columns.describe(table.names))
    if layout.columns.metadata or layout.columns.id is not None:
        table.choose_types(splitter.preview(len(lines.sample(_TYPE_SAMPLE_LINES))))
    lines.resume()
    return gather(lines, _rows(lines, splitter, table), has_ids=layout.columns.id is not None)


def _rows(lines: Lines, splitter: Splitter, table: _Table) -> Iterator[NumberedRow]:
    for record in splitter.consume():
        if table.repeats_header(record.cells):
            continue
        try:
            lines.check_decoded("".join(record.cells), record.line)
            if table.is_labelled_total(record.cells) and not any(splitter.preview(len(lines.sample(100)))):
                raise BadRowError("the last row looks like a row of totals")
            yield record.line, table.row(record)
        except BadRowError as problem:
            yield record.line, problem


def _whole(cell: str) -> int | None:
    """pandas writes 7.0 for 7 in any column that has ever had a gap."""
    digits = cell.removesuffix(".0")
    return int(digits) if is_integer(digits) else None


def _number(cell: str, decimal_mark: str) -> int | float | None:
    if is_integer(cell):
        return int(cell)
    text = (cell.translate(_SWAP_MARKS) if decimal_mark == "," else cell).replace("−", "-")
    if _GROUPED.fullmatch(text):
        text = re.sub(r"[,\s]", "", text)
    if not _NUMBER.fullmatch(text) or _CODE.fullmatch(text):
        return None
    if text.lstrip("+-").isdigit():
        return int(text) if len(text) < 19 else None
    number = float(text)
    return number if math.isfinite(number) or "inf" in text else None


class _Table:
    """Converts cells. Each column has one type, so that a title such as 1984 stays text."""

    def __init__(self, source: Source, layout: Layout) -> None:
        self._source, self._layout, self._columns = source, layout, layout.columns
        self.names = [name if source.options.keep_case else fold(name) for name in layout.names]
        self._keys = {
            c: self.names[c] if layout.header and self.names[c] else f"column_{c + 1}"
            for c in self._columns.metadata
        }
        for key, count in Counter(self._keys.values()).items():
            if count > 1:
                raise source.error(f"{count} columns are named {key!r}; rename them, or try --keep-case")
        self._types = dict.fromkeys(self._columns.metadata, "text")
        self._integer_ids = False
        self._warned: set[int] = set()

    def choose_types(self, records: Iterable[Record]) -> None:
        source, id_column = self._source, self._columns.id
        kinds: dict[int, Counter[str]] = {column: Counter() for column in self._columns.metadata}
        for name in source.options.text_columns:
            kinds.pop(find_column(source, self._layout.names, name, "--text-column"), None)
        self._integer_ids = source.options.id_type is None
        for record in records:
            cells = record.cells
            if len(cells) < len(self.names) or self.repeats_header(cells):
                continue
            # A bad row, such as one of units, has no say.
            if (
                self._integer_ids
                and id_column is not None
                and _whole(cell := cells[id_column].strip()) is None
            ):
                self._integer_ids = not cell or self.is_labelled_total(cells) or not self.is_row(cells)
            for column, counts in kinds.items():
                counts[self._kind(cells[column].strip())] += 1
        for column, counts in kinds.items():
            kind = max(("number", "boolean"), key=counts.__getitem__)
            others = counts.total() - counts[kind] - counts["empty"] - counts["missing"]
            if counts[kind] > others and not counts["code"]:
                self._types[column] = kind
            elif not counts[kind] and not others and not counts["missing"]:
                self._types[column] = "unknown"

    def repeats_header(self, cells: list[str]) -> bool:
        """Files that were joined with `cat` repeat their header."""
        names = self._layout.names
        if self._layout.header is None or len(cells) < len(names) or cells[-1].strip() not in (names[-1], ""):
            return False
        return trimmed(cells) == names and not all(map(is_integer, names))

    def is_labelled_total(self, cells: list[str]) -> bool:
        return bool(cells) and cells[0].strip() in _TOTALS

    def is_row(self, cells: list[str]) -> bool:
        try:
            self._vector(cells)
        except BadRowError:
            return False
        return True

    def row(self, record: Record) -> Row:
        vector = self._vector(record.cells)
        fields = {}
        for column, key in self._keys.items():
            if (value := self._value(column, record)) is not None:
                fields[key] = value
        return Row(self._id(record), vector, to_metadata(fields))

    def _vector(self, cells: list[str]) -> NDArray[np.float64]:
        width, layout = len(self.names), self._layout
        if not cells:
            raise BadRowError("the quotes do not pair up")
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            hint = "; a cell that holds the delimiter needs quotes" if len(cells) > width else ""
            raise BadRowError(f"the row has {len(cells)} cells, not {width}{hint}")
        if self._columns.spread:
            return parse_components([cells[c] for c in self._columns.vector], layout.decimal_mark)
        commas = (self._source.options.decimal or ("," if layout.delimiter != "," else ".")) == ","
        return parse_vector_text(cells[self._columns.vector[0]], decimal_commas=commas)

    def _id(self, record: Record) -> Any:
        if self._columns.id is None:
            return None
        cell = record.cells[self._columns.id].strip()
        if self._integer_ids and (whole := _whole(cell)) is not None:
            return whole
        if self._integer_ids and cell:
            self._warn_of_text(self._columns.id, record, "--id-type str")
        return to_id(cell or None, self._source.options.id_type)

    def _kind(self, cell: str) -> str:
        if not cell:
            return "empty"
        if _number(cell, self._layout.decimal_mark) is not None:
            return "number"
        if cell.lower() in _MISSING:
            return "missing"
        if cell.lower() in _BOOLEANS:
            return "boolean"
        return "code" if _CODE.fullmatch(cell) else "text"

    def _value(self, column: int, record: Record) -> Any:
        cell, kind = record.cells[column].strip(), self._types[column]
        if not cell or kind == "text":
            return cell or None
        if kind != "boolean" and (number := _number(cell, self._layout.decimal_mark)) is not None:
            return number
        if kind != "number" and cell.lower() in _BOOLEANS:
            return _BOOLEANS[cell.lower()]
        if kind != "unknown":
            if cell.lower() in _MISSING:
                return None
            self._warn_of_text(column, record, "--text-column")
        return cell

    def _warn_of_text(self, column: int, record: Record, flag: str) -> None:
        if column not in self._warned:
            self._warned.add(column)
            self._source.note(
                f"warning: line {record.line} has {excerpt(record.cells[column].strip())} in column "
                f"{self.names[column]!r}, which is otherwise not text; such cells are kept as text "
                f"({flag} keeps the whole column so)"
            )
