"""Evidence for one delimiter against another that also stands in the lines, inside their cells."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import takewhile

from streamlsf.cli.formats.batch import Source, excerpt
from streamlsf.cli.formats.columns import fold, id_names, numbered_groups
from streamlsf.cli.formats.headers import SampledRow, commonest, names_a_column
from streamlsf.cli.formats.records import Record
from streamlsf.cli.formats.scalars import is_component, is_fractional
from streamlsf.cli.formats.text import BLANKS
from streamlsf.cli.formats.words import is_comment, split_fields, trailing_numbers

# The comma is last, because it also turns up inside numbers and vectors.
DELIMITERS = "\t;|,"
_NUMBER_AT_END = re.compile(r"([,;|]) *([^,;|]+)$")
_VECTOR_WITHIN = re.compile(r'([,;|]) *"?\[ *-?\d*\.\d')


def plain_headers(source: Source, records: Sequence[Record]) -> list[Record]:
    """The first records that are as wide as the rows, and hold only names and no other delimiter."""

    def is_plain(record: Record) -> bool:
        if any(mark in cell for cell in record.cells for mark in DELIMITERS):
            return False
        row = SampledRow(record)
        return not row.lists and (not row.numbers or names_a_column(source, row.cells))

    width = commonest([len(record.cells) for record in records])
    return list(takewhile(is_plain, (record for record in records if len(record.cells) == width > 1)))


def check_first_cells(source: Source, delimiter: str, rows: Sequence[SampledRow]) -> None:
    """In a table without a header, `a,0.5|0.25|1` must not pass for the id `a,0.5` and two components."""
    rows = [row for row in rows if len(row.cells) > 1]
    if not rows or any(0 in row.numbers or 0 in row.lists for row in rows):
        return
    found = [_VECTOR_WITHIN.search(row.cells[0]) for row in rows]
    if not all(found):
        found = [_NUMBER_AT_END.search(row.cells[0]) for row in rows]
        ends = [match[2] for match in found if match and is_component(match[2])]
        # In `doc,3|0.5|0.25` the whole number is unlike the components, and so belongs to the id.
        has_fractions = any(is_fractional(cell) for row in rows for cell in row.cells[1:])
        if len(ends) < len(rows) or (has_fractions and not any(map(is_fractional, ends))):
            return
    if (match := found[0]) and match[1] != delimiter:
        raise source.error(
            f"{excerpt(rows[0].cells[0])} could be one cell or several; "
            f"pass --delimiter {match[1]!r} or --delimiter {delimiter!r}",
            rows[0].record.line,
        )


def has_spaced_header(source: Source, lines: Sequence[str]) -> bool:
    """Whether names stand above rows of numbers, all between spaces, as R and `numpy.savetxt` write them."""
    lines = [line for line in lines if line.strip(BLANKS)]
    start = next((n for n, line in enumerate(lines) if not is_comment(split_fields(line))), len(lines))
    has_numbers = start < len(lines) and any(map(is_component, split_fields(lines[start])))
    position = start - 1 if has_numbers else start
    if not 0 <= position < len(lines) - 1 or any(mark in lines[position] for mark in DELIMITERS):
        return False
    names = split_fields(lines[position].lstrip(BLANKS).removeprefix("#"))
    row = re.findall(r'"[^"]*"|\S+', lines[position + 1])
    if len(names) < 2 or len(row) - len(names) not in (0, 1) or sum(map(is_component, row)) < 2:
        return False
    bare = [cell for cell in row if not (cell.startswith('"') or is_component(cell))]
    if "\t" in lines[position + 1] or any(mark in cell for cell in bare for mark in DELIMITERS):
        return False
    is_quoted = all(name[0] == name[-1] == '"' for name in names)
    has_id = any(fold(name) in id_names(source) for name in names)
    is_known = has_id or bool(numbered_groups(names)) or names in (["x", "y"], ["x", "y", "z"])
    return is_quoted or (is_known and not any(map(is_component, names)))


def has_delimited_start(source: Source, lines: Sequence[str]) -> bool:
    """Whether lines that end in numbers between spaces begin as a table's do, as in `a,0.5 0.25 1`."""
    for line in takewhile(lambda line: not trailing_numbers(split_fields(line)), lines):
        if len(names := re.split("[,;|]", line.replace('"', ""))) > 1 and names_a_column(source, names):
            return True
    return all(re.match(r"[^ ,;|]+[,;|]-?\d*\.\d+\S* ", line) for line in lines)
