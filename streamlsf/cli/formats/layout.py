"""Works out a table's delimiter, header, columns and decimal mark from its first rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

from streamlsf.cli.formats.batch import FormatError, Source, excerpt
from streamlsf.cli.formats.columns import (
    ID_NAMES,
    VECTOR_NAMES,
    Columns,
    choose_columns,
    fold,
    numbered_groups,
)
from streamlsf.cli.formats.records import Record, Splitter, trimmed
from streamlsf.cli.formats.scalars import (
    could_group_thousands,
    is_component,
    is_fractional,
    is_integer,
    looks_like_vector,
)
from streamlsf.cli.formats.text import Lines

_SAMPLE_ROWS = 100
# The comma is last, because it also turns up inside numbers and vectors.
_DELIMITERS = "\t;|,"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal_mark: str
    header: Record | None
    first_line: int  # of the data
    titles: list[Record]  # above the table
    names: list[str]
    columns: Columns


class _Row:
    """A sampled record, with the columns in which it has numbers and vectors."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.cells = trimmed(record.cells)
        if self.cells:  # numpy.savetxt writes the header as a comment
            self.cells[0] = self.cells[0].removeprefix("# ")
        self.numbers = {c for c, cell in enumerate(self.cells) if is_component(cell)}
        self.lists = {
            c for c, cell in enumerate(self.cells) if c not in self.numbers and looks_like_vector(cell)
        }


def find_layout(lines: Lines) -> Layout | None:
    """None if the file holds no rows."""
    source = lines.source
    delimiters = source.options.delimiter or _DELIMITERS
    if hint := _EXCEL_HINT.fullmatch(lines.peek() or ""):
        delimiters = source.options.delimiter or hint[1]
        lines.advance()
    sample = lines.sample(20 * _SAMPLE_ROWS, at_least=2)
    failures = []
    for delimiter in delimiters:
        records = list(islice(Splitter(lines, delimiter).preview(len(sample)), _SAMPLE_ROWS))
        if not records:
            return None
        split = sum(len(record.cells) > 1 for record in records)
        if delimiter == delimiters[-1] or (split and 3 * split >= len(records)) or len(records[-1].cells) > 1:
            try:
                return _layout(source, delimiter, [_Row(record) for record in records])
            except FormatError as error:
                failures.append((split, error))
                # Trying the comma now would split every decimal in two.
                if _splits_into_numbers(records):
                    raise
    raise max(failures, key=lambda failure: failure[0])[1]


def _splits_into_numbers(records: Sequence[Record]) -> bool:
    cells = trimmed(records[-1].cells)
    return len(cells) > 1 and (is_component(cells[-1]) or looks_like_vector(cells[-1]))


def _layout(source: Source, delimiter: str, rows: list[_Row]) -> Layout:
    header = _find_header(source, rows)
    if header is None:
        # A title is one cell that holds no data.
        start = next((i for i, r in enumerate(rows) if len(r.cells) != 1 or r.numbers or r.lists), 0)
        titles, data = rows[:start], rows[start:]
        width = _commonest([len(row.cells) for row in data])
        names = [str(column + 1) for column in range(width)]
        first_line = data[0].record.line
    else:
        titles, data = rows[:header], rows[header + 1 :]
        names = _names(source, rows[header], data)
        first_line = rows[header].record.line + rows[header].record.length

    def cells(column: int) -> list[str]:
        return [row.cells[column] for row in data if column < len(row.cells) and row.cells[column]]

    lists = {c for row in data for c in row.lists if c < len(names)}
    counts = Counter(c for row in data for c in row.numbers)
    numbers = {c for c in range(len(names)) if 2 * counts[c] >= len(cells(c)) > 0}
    if not data:
        numbers = {c for group in numbered_groups(names) for c in group}
    if header is None:
        source = _name_by_position(source, names, lists, numbers, data)
    columns = choose_columns(
        source,
        names,
        lists=lists,
        numbers=numbers,
        sample=lambda column: [int(cell) if is_integer(cell) else cell for cell in cells(column)],
    )
    if columns.vector[0] in numbers and not columns.spread and source.options.vector_column is None:
        raise source.error("found no vectors; name their columns with --vector-column")
    mark = source.options.decimal or _decimal_mark(source, delimiter, columns, data)
    header_record = None if header is None else rows[header].record
    return Layout(delimiter, mark, header_record, first_line, [row.record for row in titles], names, columns)


def _names(source: Source, header: _Row, data: Sequence[_Row]) -> list[str]:
    """Empty names at the end count only if something stands below them."""
    widths = [len(row.cells) for row in data]
    if min(widths, default=0) > len(header.record.cells):
        raise source.error(
            f"the header names {len(header.cells)} columns, but the rows have {min(widths)}; "
            "mend it, or pass --no-header --skip-bad",
            header.record.line,
        )
    return header.cells + [""] * (min(_commonest(widths), len(header.record.cells)) - len(header.cells))


def _commonest(values: Sequence[int]) -> int:
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value), default=0)


def _find_header(source: Source, rows: list[_Row]) -> int | None:
    if source.options.header is False:
        return None
    filled = [row for row in rows if row.lists] or [row for row in rows if row.numbers]
    if not any(row.lists for row in filled):  # then the rows of the table are the ones rich in numbers
        most = max((len(row.numbers) for row in filled), default=0)
        filled = [row for row in filled if 2 * len(row.numbers) > most]
    width = _commonest([len(row.cells) for row in filled])
    typical = set(map(id, filled))

    candidates = []
    for position, row in enumerate(rows):
        if len(row.cells) >= width and not row.lists and (not row.numbers or _counts_up(row)):
            if not row.numbers:
                candidates.append(position)
                continue
            if _numbers_are_names(source, row, rows[position + 1 :], bool(candidates)):
                return position
        # Details above the header may hold numbers too, but seldom just as many cells as the table.
        if id(row) in typical and (
            row.lists or len(row.cells) == width or (candidates and len(row.cells) > width)
        ):
            break
    known = [position for position in candidates if _has_known_name(source, rows[position].cells)]
    if known or candidates:
        return (known or candidates)[-1 if filled else 0]
    # A header that is narrower than its rows must not pass for a title or a bad row.
    for position, row in enumerate(rows[: rows.index(filled[0])] if filled else ()):
        if len(row.cells) > 1 and _has_known_name(source, row.cells):
            return position
    return 0 if source.options.header else None


def _has_known_name(source: Source, cells: Sequence[str]) -> bool:
    given = (source.options.id_column, source.options.vector_column)
    known = {*ID_NAMES, *VECTOR_NAMES, *(fold(name) for name in given if name)}
    return any(fold(cell) in known for cell in cells) or bool(numbered_groups(cells))


def _counts_up(row: _Row) -> bool:
    """Whether the numbers are 0, 1, 2 or 1, 2, 3, which is how pandas names columns that have no names."""
    found = {row.cells[c] for c in row.numbers}
    size = len(row.numbers)
    return size > 1 and any(found == set(map(str, range(first, first + size))) for first in (0, 1))


def _numbers_are_names(source: Source, row: _Row, below: Sequence[_Row], under_header: bool) -> bool:
    words = [cell for c, cell in enumerate(row.cells) if c not in row.numbers]
    if under_header and not _has_known_name(source, words):
        return False
    if source.options.header or "" in words or _has_known_name(source, words):
        return True
    ordered = [int(row.cells[c]) for c in sorted(row.numbers)]
    if ordered != sorted(ordered):
        return False
    values = [other.cells[c] for other in below for c in row.numbers if c < len(other.cells)]
    if len(ordered) > 8 or (ordered[0] == 0 and values and all(map(is_fractional, values))):
        return True
    raise source.error(
        f"{excerpt(row.cells)} could be column names or a vector; pass --header or --no-header",
        row.record.line,
    )


def _name_by_position(
    source: Source, names: Sequence[str], lists: set[int], numbers: set[int], data: Sequence[_Row]
) -> Source:
    """Settles the columns of a table with no header: an id may come first, and then the vector."""
    options, width = source.options, len(names)
    id_column, vector_column = options.id_column, options.vector_column
    firsts = [row.cells[0] for row in data if row.cells]
    open_question = id_column is None and not options.no_ids
    if vector_column is None and len(lists) == 1:
        vector_column = names[min(lists)]
        if open_question and width == 2 and 1 in lists:
            id_column = "1"
    elif vector_column is None:
        if 0 not in numbers or any(re.match(r"0\d", cell) for cell in firsts):
            numbers = numbers - {0}
            id_column = "1" if open_question else id_column
        elif source.queries and source.dim == width - 1:
            id_column = "1"
        elif open_question and not source.queries and _could_be_ids(firsts, data):
            raise source.error(
                "the first column could be ids or part of the vector; pass --id-column 1 or --no-ids"
            )
        vector = [c for c in range(width) if names[c] != id_column and (c or c in numbers)]
        if len(vector) < 2 or not numbers.issuperset(vector):
            raise source.error(
                f"found neither a header nor a plain vector in {excerpt(data[0].cells)}; "
                "name the columns by position with --vector-column (such as 2:101), or check --delimiter",
                data[0].record.line,
            )
        unbroken = vector[-1] - vector[0] < len(vector)
        vector_column = (
            f"{vector[0] + 1}:{vector[-1] + 1}" if unbroken else ",".join(names[c] for c in vector)
        )
    return replace(source, options=replace(options, id_column=id_column, vector_column=vector_column))


def _could_be_ids(firsts: Sequence[str], data: Sequence[_Row]) -> bool:
    if not all(map(is_integer, firsts)) or len(set(firsts)) < len(firsts):
        return False
    values = [int(cell) for cell in firsts]
    rising = len(values) > 2 and values == sorted(values)
    return rising or len(values) > 20 or any(is_fractional(cell) for row in data for cell in row.cells)


def _decimal_mark(source: Source, delimiter: str, columns: Columns, data: Sequence[_Row]) -> str:
    vector = columns.vector if columns.spread else []
    # Between commas, a quoted "1,5" outside the vector is more often a list than a number.
    for group in (vector, columns.metadata if delimiter != "," else []):
        found = [(row, row.cells[c]) for row in data for c in group if c < len(row.cells)]
        marked = [
            (row, cell) for row, cell in found if re.fullmatch(r"[-+−]?[\d\s.,]*[.,]\d+([eE].\d*)?", cell)
        ]
        votes = Counter(
            max(".,", key=cell.rfind)
            for _, cell in marked
            if not could_group_thousands(cell) and cell.count(max(".,", key=cell.rfind)) == 1
        )
        if votes:
            return votes.most_common(1)[0][0]
        for row, cell in marked:
            if "," in cell and could_group_thousands(cell):
                raise source.error(
                    f"the comma in {cell!r} could mark decimals or thousands; settle it with --decimal",
                    row.record.line,
                )
    return "."
