"""Finds the header among the first rows of a table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from streamlsf.cli.formats.batch import FormatError, Source, excerpt
from streamlsf.cli.formats.columns import VECTOR_NAMES, fold, id_names, numbered_groups
from streamlsf.cli.formats.records import Record, trimmed
from streamlsf.cli.formats.scalars import (
    MISSING,
    is_component,
    is_fractional,
    is_joined_numbers,
    looks_like_vector,
)

# A vector of more components than this is not in order by chance.
_ORDERED_BY_CHANCE = 8


class SampledRow:
    """A record, with the columns in which it has numbers and vectors."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.cells = trimmed(record.cells)
        if self.cells:  # numpy.savetxt writes the header as a comment
            self.cells[0] = self.cells[0].removeprefix("# ")
        self.numbers = {c for c, cell in enumerate(self.cells) if is_component(cell)}
        self.lists = {
            c for c, cell in enumerate(self.cells) if c not in self.numbers and looks_like_vector(cell)
        }
        if not self.lists and len(self.numbers) < 2:
            self.lists = {c for c, cell in enumerate(self.cells) if is_joined_numbers(cell)}

    @property
    def words(self) -> list[str]:
        return [cell for c, cell in enumerate(self.cells) if c not in self.numbers]

    @property
    def values(self) -> list[float]:
        return [float(self.cells[c].replace(",", ".").replace("−", "-")) for c in sorted(self.numbers)]


def commonest(values: Sequence[int]) -> int:
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value), default=0)


def find_header(source: Source, rows: list[SampledRow]) -> int | None:
    if source.options.header is False:
        return None
    if source.labels:
        return _header_of_labels(source, rows)
    filled = [row for row in rows if row.lists] or [row for row in rows if row.numbers]
    if not any(row.lists for row in filled):  # then the rows of the table are the ones rich in numbers
        most = max((len(row.numbers) for row in filled), default=0)
        filled = [row for row in filled if 2 * len(row.numbers) > most]
    width = commonest([len(row.cells) for row in filled])
    typical = set(map(id, filled))

    candidates: list[int] = []
    for position, row in enumerate(rows):
        if len(row.cells) >= width and not row.lists:
            below = rows[position + 1 :]
            if not row.numbers:
                candidates += [] if filled and _lacks_its_vector(row, filled[-1]) else [position]
                continue
            if _counts_up(row):
                is_data = any(names_a_column(source, rows[above].cells) for above in candidates)
                if not is_data and _counters_are_names(source, row, below, bool(candidates)):
                    return position
            elif not candidates and len(row.cells) == width and _numbers_are_names(source, row, below):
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
        if len(row.cells) > 1 and (
            _has_known_name(source, row.cells) or omits_row_names(source, row, filled)
        ):
            return position
    return 0 if source.options.header else None


def omits_row_names(source: Source, header: SampledRow, data: Sequence[SampledRow]) -> bool:
    """R's `write.table` begins each row with its name, and has no name for that column."""
    if not data or header.numbers or min(len(row.record.cells) for row in data) != len(header.cells) + 1:
        return False
    if header.record.is_quoted and all(row.record.is_quoted for row in data):
        return True
    is_vector = header.cells in (["x", "y"], ["x", "y", "z"]) or any(
        len(group) == len(header.cells) for group in numbered_groups(header.cells)
    )
    return is_vector and not any(0 in row.numbers for row in data)


def _header_of_labels(source: Source, rows: list[SampledRow]) -> int | None:
    """No vectors mark the rows here. A wrong guess shows when the rows of the two files are counted."""
    width = commonest([len(row.cells) for row in rows])
    position = next((n for n, row in enumerate(rows) if len(row.cells) > 1 or width <= 1), 0)
    row = rows[position]
    named = any(fold(cell) in id_names(source) for cell in row.words)
    return position if source.options.header or named or (width > 1 and not row.numbers) else None


def _lacks_its_vector(row: SampledRow, typical: SampledRow) -> bool:
    cells = [row.cells[c] for c in typical.lists or typical.numbers if c < len(row.cells)]
    return any(cells) and all(cell.lower() in MISSING for cell in cells if cell)


def names_a_column(source: Source, cells: Sequence[str]) -> bool:
    known = {*id_names(source), *VECTOR_NAMES, fold(source.options.vector_column or "id")}
    return any(fold(cell) in known for cell in cells)


def _has_known_name(source: Source, cells: Sequence[str]) -> bool:
    return names_a_column(source, cells) or bool(numbered_groups(cells))


def _counts_up(row: SampledRow) -> bool:
    """Whether the numbers are 0, 1, 2 or 1, 2, 3, which is how pandas names columns that have no names."""
    found = {row.cells[c] for c in row.numbers}
    size = len(row.numbers)
    return size > 1 and any(found == set(map(str, range(first, first + size))) for first in (0, 1))


def _counters_are_names(
    source: Source, row: SampledRow, below: Sequence[SampledRow], under_header: bool
) -> bool:
    if under_header and not _has_known_name(source, row.words):
        return False
    if source.options.header or "" in row.words or _has_known_name(source, row.words):
        return True
    if row.values != sorted(row.values):
        return False
    cells = [other.cells[c] for other in below for c in row.numbers if c < len(other.cells)]
    if len(row.values) > _ORDERED_BY_CHANCE or (
        row.values[0] == 0 and cells and all(map(is_fractional, cells))
    ):
        return True
    raise _ambiguous(source, row)


def _numbers_are_names(source: Source, row: SampledRow, below: Sequence[SampledRow]) -> bool:
    """Columns may be named by wavelengths, years or the numbers of features."""
    values = row.values
    is_whole = all(value.is_integer() for value in values)
    if names_a_column(source, row.words) or row.cells[0] == "":
        if source.options.header or (is_whole and _in_order(values)):
            return True
        if row.cells[0] and (is_whole or _in_order(values)):
            raise _ambiguous(source, row)
    others = [other for other in below if other.numbers]
    if len(values) < 3 or not others or not _in_order(values):
        return False
    # Such names give themselves away by being unlike every row below.
    long_run = len(values) > _ORDERED_BY_CHANCE and not any(_in_order(other.values) for other in others)
    far_above = min(values) > 10 * max(abs(value) for other in others for value in other.values)
    even_steps = is_whole and len({b - a for a, b in pairwise(values)}) == 1
    fractions_below = all(any(map(is_fractional, other.cells)) for other in others)
    if not (long_run or far_above or (even_steps and fractions_below)):
        return False
    if source.options.header:
        return True
    raise _ambiguous(source, row)


def _in_order(values: Sequence[float]) -> bool:
    return all(a < b for a, b in pairwise(values)) or all(a > b for a, b in pairwise(values))


def _ambiguous(source: Source, row: SampledRow) -> FormatError:
    return source.error(
        f"{excerpt(row.cells)} could be column names or a vector; pass --header or --no-header",
        row.record.line,
    )
