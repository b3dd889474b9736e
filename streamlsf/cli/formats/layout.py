"""Works out a table's delimiter, header, columns and decimal mark from its first rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice

from streamlsf.cli.formats.batch import FormatError, Source, excerpt
from streamlsf.cli.formats.columns import Columns, choose_columns, numbered_groups
from streamlsf.cli.formats.delimiters import DELIMITERS, check_first_cells, has_spaced_header, plain_headers
from streamlsf.cli.formats.escapes import escape_evidence
from streamlsf.cli.formats.headers import SampledRow, commonest, find_header, names_a_column, omits_row_names
from streamlsf.cli.formats.records import Record, Splitter, trimmed
from streamlsf.cli.formats.scalars import (
    could_group_thousands,
    is_component,
    is_fractional,
    is_integer,
    looks_like_vector,
    sparse_hint,
)
from streamlsf.cli.formats.text import Lines, first_rows
from streamlsf.cli.formats.words import warn_of_counting_column
from streamlsf.limits import MAX_DIM

_SAMPLE_ROWS = 100
_MAX_COLUMNS = 4 * MAX_DIM
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_KEY = re.compile(r"\S*\d\S*")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal_mark: str
    header: Record | None
    first_line: int  # of the data
    titles: list[Record]  # above the table
    names: list[str]
    columns: Columns
    escapes: bool


def find_layout(lines: Lines) -> Layout | None:
    """None if the file holds no rows."""
    source = lines.source
    delimiters = source.options.delimiter or DELIMITERS
    if hint := _EXCEL_HINT.fullmatch(lines.peek() or ""):
        delimiters = source.options.delimiter or hint[1]
        lines.advance()
    sample = lines.sample(20 * _SAMPLE_ROWS, at_least=2)
    if delimiters == DELIMITERS and source.options.header is not False and has_spaced_header(source, sample):
        delimiters = " "
    escapes, doubtful_line = source.options.escapes, None
    if escapes is None and "\t" in delimiters and any("\t" in line for line in sample):
        escapes, doubtful_line = escape_evidence(lines)

    @cache
    def preview(delimiter: str) -> tuple[list[Record], bool]:
        escaped = bool(escapes if delimiter == "\t" else source.options.escapes)
        records = islice(Splitter(lines, delimiter, escapes=escaped).preview(len(sample)), _SAMPLE_ROWS)
        return first_rows(records, lambda record: len(record.cells)), escaped

    if source.labels:  # no vectors will show that a delimiter is wrong
        delimiters = max(sorted(delimiters, key="\t,;|".find), key=lambda each: _evenness(preview(each)[0]))

    def attempt(delimiter: str) -> Layout:
        records, escaped = preview(delimiter)
        return _layout(source, delimiter, _sampled(source, delimiter, records), escaped, doubtful_line)

    # A header shows the delimiter best, since the cells below it may hold any of the others.
    for delimiter in delimiters if len(delimiters) > 1 and source.options.header is not False else ():
        if headers := plain_headers(source, preview(delimiter)[0]):
            try:
                if (layout := attempt(delimiter)).header in headers:
                    return layout
            except FormatError:
                if any(names_a_column(source, header.cells) for header in headers):
                    raise
    failures = []
    for delimiter in delimiters:
        if not (records := preview(delimiter)[0]):
            return None
        split = sum(len(record.cells) > 1 for record in records)
        if delimiter == delimiters[-1] or (split and 3 * split >= len(records)) or len(records[-1].cells) > 1:
            try:
                return attempt(delimiter)
            except FormatError as error:
                failures.append((split, error))
                # Trying the comma now would split every decimal in two.
                if _splits_into_numbers(records):
                    raise
    raise max(failures, key=lambda failure: failure[0])[1]


def _evenness(records: Sequence[Record]) -> int:
    """How many records have the commonest number of cells, if that is more than one."""
    widths = [len(record.cells) for record in records]
    return widths.count(commonest(widths)) if commonest(widths) > 1 else 0


def _sampled(source: Source, delimiter: str, records: Sequence[Record]) -> list[SampledRow]:
    """Lines that are far too wide are not examined. A few are bad rows, and many are a bad file."""
    wide = [record for record in records if len(record.cells) > _MAX_COLUMNS]
    if 2 * len(wide) >= len(records):
        raise source.error(
            f"the line has {len(wide[0].cells):,} cells; the limit is {_MAX_COLUMNS:,}, "
            f"and {MAX_DIM:,} for the vector",
            wide[0].line,
        )
    if delimiter == " ":  # the mark of a comment has become a cell
        records = [
            each._replace(cells=each.cells[1:]) if each.cells[:1] == ["#"] else each for each in records
        ]
    return [SampledRow(record) for record in records if len(record.cells) <= _MAX_COLUMNS]


def _doubt_escapes(source: Source, has_header: bool, line: int) -> None:
    cause = "the backslash could begin an escape, as in PostgreSQL's COPY"
    if not has_header:  # which is how COPY writes unless it is asked
        raise source.error(f"{cause}; pass --escapes or --no-escapes", line)
    source.note(f"warning: on line {line}, {cause}; it is kept as it stands, unless you pass --escapes")


def _splits_into_numbers(records: Sequence[Record]) -> bool:
    cells = trimmed(records[-1].cells)
    return len(cells) > 1 and (is_component(cells[-1]) or looks_like_vector(cells[-1]))


def _layout(
    source: Source, delimiter: str, rows: list[SampledRow], escapes: bool, doubtful_line: int | None
) -> Layout:
    header = find_header(source, rows)
    if delimiter == "\t" and doubtful_line is not None:
        _doubt_escapes(source, header is not None, doubtful_line)
    if header is None:
        start = 0 if source.labels else _count_titles(rows)
        titles, data = rows[:start], rows[start:]
        width = commonest([len(row.cells) for row in data])
        names = [str(column + 1) for column in range(width)]
        first_line = data[0].record.line
        if source.options.delimiter is None and not source.labels:
            check_first_cells(source, delimiter, data)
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
        source = _name_by_position(source, names, lists, numbers, data, escapes)
    columns = choose_columns(
        source,
        names,
        lists=lists,
        numbers=numbers,
        sample=lambda column: [int(cell) if is_integer(cell) else cell for cell in cells(column)],
    )
    if len(columns.vector) == 1 and columns.vector[0] in numbers and source.options.vector_column is None:
        raise source.error("found no vectors; name their columns with --vector-column")
    mark = source.options.decimal or _decimal_mark(source, delimiter, columns, data)
    header_record = None if header is None else rows[header].record
    above = [row.record for row in titles]
    return Layout(delimiter, mark, header_record, first_line, above, names, columns, escapes)


def _count_titles(rows: Sequence[SampledRow]) -> int:
    """A title is one cell that holds no data. But above rows with ids, `apple,,,` is an id with no vector."""
    start = next((n for n, row in enumerate(rows) if len(row.cells) != 1 or row.numbers or row.lists), 0)
    if 0 in rows[start].numbers or 0 in rows[start].lists:
        return start
    return next((n for n in range(start) if len(rows[n].record.cells) > 1), start)


def _names(source: Source, header: SampledRow, data: Sequence[SampledRow]) -> list[str]:
    """Empty names at the end count only if something stands below them."""
    widths = [len(row.cells) for row in data]
    if omits_row_names(source, header, data):
        return ["", *header.cells]
    if min(widths, default=0) > len(header.record.cells):
        raise source.error(
            f"the header names {len(header.cells)} columns, but the rows have {min(widths)}; "
            "mend it, or pass --no-header --skip-bad",
            header.record.line,
        )
    return header.cells + [""] * (min(commonest(widths), len(header.record.cells)) - len(header.cells))


def _name_by_position(
    source: Source,
    names: Sequence[str],
    lists: set[int],
    numbers: set[int],
    data: Sequence[SampledRow],
    is_dump: bool,
) -> Source:
    """Settles the columns of a table with no header: an id may come first, and then the vector."""
    options, width = source.options, len(names)
    id_column, vector_column = options.id_column, options.vector_column
    firsts = [row.cells[0] for row in data if row.cells]
    open_question = id_column is None and not options.no_ids
    if source.labels:
        id_column = "1" if open_question else id_column
    elif vector_column is None and len(lists) == 1:
        vector_column = names[min(lists)]
        keys = len(set(filter(_KEY.fullmatch, firsts)))
        are_keys = keys == len(firsts)
        could_be_keys = are_keys or (is_dump and 2 * keys > len(firsts))
        if open_question and 0 not in lists and (width == 2 or (are_keys and is_dump)):
            id_column = "1"
        elif open_question and 0 not in lists and could_be_keys and not source.queries:
            raise source.error("the first column could be ids or metadata; pass --id-column 1 or --no-ids")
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
        elif open_question:
            warn_of_counting_column(source, [row.cells for row in data])
        vector = [c for c in range(width) if names[c] != id_column and (c or c in numbers)]
        if len(vector) < 2 or not numbers.issuperset(vector):
            raise source.error(
                f"found neither a header nor a plain vector in {excerpt(data[0].cells)}; "
                "name the columns by position with --vector-column (such as 2:101), or check --delimiter"
                + sparse_hint(data[0].cells),
                data[0].record.line,
            )
        unbroken = vector[-1] - vector[0] < len(vector)
        vector_column = (
            f"{vector[0] + 1}:{vector[-1] + 1}" if unbroken else ",".join(names[c] for c in vector)
        )
    return replace(source, options=replace(options, id_column=id_column, vector_column=vector_column))


def _could_be_ids(firsts: Sequence[str], data: Sequence[SampledRow]) -> bool:
    if not all(map(is_integer, firsts)) or len(set(firsts)) < len(firsts):
        return False
    values = [int(cell) for cell in firsts]
    rising = len(values) > 2 and values == sorted(values)
    return rising or len(values) > 20 or any(is_fractional(cell) for row in data for cell in row.cells)


def _decimal_mark(source: Source, delimiter: str, columns: Columns, data: Sequence[SampledRow]) -> str:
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
