"""The text that PostgreSQL's COPY writes: tabs, no quotes, backslash escapes, and `\\N` for null."""

from __future__ import annotations

import re

from streamlsf.cli.formats.text import TYPE_SAMPLE_LINES, Lines

END_OF_DATA = "\\."
_ESCAPE = re.compile(r"\\(.?)")
_LETTERS = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "v": "\v", "\\": "\\"}
_NULL = re.compile(r"(?:^|\t)\\N(?:\t|$)")


def unescaped(cell: str) -> str:
    if "\\" not in cell:
        return cell
    return "" if cell == "\\N" else _ESCAPE.sub(lambda match: _LETTERS.get(match[1], match[1]), cell)


def escape_evidence(lines: Lines) -> tuple[bool, int | None]:
    """Whether tab-separated text certainly has escapes, and if not, the first line that may have one."""
    marked = [(n, line) for n, line in enumerate(lines.sample(TYPE_SAMPLE_LINES), 1) if "\\" in line]
    letters = {letter for _, line in marked for letter in _ESCAPE.findall(_NULL.sub("\t", line))}
    if not marked or not letters <= {*_LETTERS, "N", "."}:  # COPY would have doubled that backslash
        return False, None
    if any(_NULL.search(line) or line == END_OF_DATA for _, line in marked):
        return True, None
    return False, (lines.consumed + marked[0][0] if letters <= _LETTERS.keys() else None)
