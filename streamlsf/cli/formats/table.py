"""CSV and TSV: rows of untyped cells to ids, vectors and typed metadata."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamlsf.cli.formats.batch import NO_VECTOR, BadRowError, Batch, NumberedRow, Row, Source, excerpt
from streamlsf.cli.formats.cell_types import CellType, text_warning
from streamlsf.cli.formats.columns import find_column, fold
from streamlsf.cli.formats.layout import Layout, find_layout
from streamlsf.cli.formats.records import Record, Splitter, trimmed
from streamlsf.cli.formats.scalars import (
    is_integer,
    parse_components,
    parse_vector_text,
    to_id,
    to_metadata,
    whole_number,
)
from streamlsf.cli.formats.text import TYPE_SAMPLE_LINES, Lines, gather

_TOTALS = frozenset({"Total", "TOTAL", "Totals", "Grand Total", "Grand total", "Sum", "SUM"})


def read_table(lines: Lines) -> Iterator[Batch]:
    source = lines.source
    has_comments = lines.beginning().startswith("# ")  # then numpy.savetxt may have added a footer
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
    splitter = Splitter(lines, layout.delimiter, escapes=layout.escapes)
    if not source.labels:  # without a vector, any line with enough delimiters would pass for a row
        splitter.is_row = table.is_row
    if layout.titles:
        source.note(f"the table begins below {excerpt(' '.join(trimmed(layout.titles[-1].cells)))}")
    if layout.escapes and source.options.escapes is None:
        source.note("read as PostgreSQL's COPY writes, with backslash escapes; --no-escapes keeps them")
    source.note(layout.columns.describe(table.names))
    if layout.columns.metadata or layout.columns.id is not None:
        table.choose_types(splitter.preview(len(lines.sample(TYPE_SAMPLE_LINES))))
    lines.resume()
    return gather(
        lines,
        _rows(lines, splitter, table, has_comments),
        has_ids=layout.columns.id is not None,
        id_type_guessed=True,
    )


def _rows(lines: Lines, splitter: Splitter, table: _Table, has_comments: bool) -> Iterator[NumberedRow]:
    for record in splitter.consume():
        if table.repeats_header(record.cells):
            continue
        if has_comments and " ".join(record.cells).startswith("# ") and not table.is_row(record.cells):
            continue
        try:
            lines.check_decoded("".join(record.cells), record.line)
            if table.is_labelled_total(record.cells) and not any(splitter.preview(len(lines.sample(100)))):
                raise BadRowError("the last row looks like a row of totals")
            yield record.line, table.row(record)
        except BadRowError as problem:
            yield record.line, problem


class _Table:
    """Converts the records of one file."""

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
        self._types = {
            c: CellType(source, key, layout.decimal_mark, from_postgres=layout.escapes)
            for c, key in self._keys.items()
        }
        self._integer_ids = self._warned_of_ids = False

    def choose_types(self, records: Iterable[Record]) -> None:
        source, id_column = self._source, self._columns.id
        for kind, names in (("number", source.options.number_columns), ("text", source.options.text_columns)):
            for name in names:
                if (
                    column := find_column(source, self._layout.names, name, f"--{kind}-column")
                ) in self._types:
                    self._types[column].kind = kind
        self._integer_ids = source.options.id_type is None
        for record in records:
            cells = record.cells
            if len(cells) < len(self.names) or self.repeats_header(cells):
                continue
            # A bad row, such as one of units, has no say.
            if (
                self._integer_ids
                and id_column is not None
                and whole_number(cell := cells[id_column].strip()) is None
            ):
                self._integer_ids = not cell or self.is_labelled_total(cells) or not self.is_row(cells)
            for column, cell_type in self._types.items():
                cell_type.observe(cells[column].strip(), record.line)
        for cell_type in self._types.values():
            cell_type.settle()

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
            if (value := self._types[column].value(record.cells[column].strip(), record.line)) is not None:
                fields[key] = value
        return Row(self._id(record), vector, to_metadata(fields))

    def _vector(self, cells: list[str]) -> NDArray[np.float64]:
        width, layout = len(self.names), self._layout
        if not cells:
            raise BadRowError("the quotes do not pair up")
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            hint = "; a cell that holds the delimiter needs quotes" if len(cells) > width else ""
            raise BadRowError(f"the row has {len(cells)} cells, not {width}{hint}")
        if not self._columns.vector:
            return NO_VECTOR
        if self._columns.spread:
            return parse_components([cells[c] for c in self._columns.vector], layout.decimal_mark)
        commas = (self._source.options.decimal or ("," if layout.delimiter != "," else ".")) == ","
        return parse_vector_text(cells[self._columns.vector[0]], decimal_commas=commas)

    def _id(self, record: Record) -> Any:
        if self._columns.id is None:
            return None
        cell = record.cells[self._columns.id].strip()
        if self._integer_ids and (whole := whole_number(cell)) is not None:
            return whole
        if self._integer_ids and cell and not self._warned_of_ids:
            self._warned_of_ids = True
            self._source.note(text_warning(self.names[self._columns.id], cell, record.line, "--id-type str"))
        id_type = self._source.options.id_type
        return (
            whole
            if id_type == "mixed" and (whole := whole_number(cell)) is not None
            else to_id(cell or None, id_type)
        )
