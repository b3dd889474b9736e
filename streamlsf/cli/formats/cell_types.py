"""The type of a column of text cells. Each column has one, so that a title such as 1984 stays text."""

from __future__ import annotations

import math
import re
from collections import Counter
from typing import Any

from streamlsf.cli.formats.batch import BadRowError, Source, excerpt
from streamlsf.cli.formats.python_literals import is_json, parse_literal
from streamlsf.cli.formats.scalars import MISSING, is_integer

_BOOLEANS = {"true": True, "false": False}
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?|inf)")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}((,\d{3})+\.\d+|([\u00a0\u202f]\d{3})+(\.\d+)?|( \d{3})+\.\d+)")
_CODE = re.compile(r"0\d+|\+\d{7,}|\d{19,}")  # postcodes, phone and account numbers
_DOTTED = re.compile(r"\d+\.(0*[1-9]\d*)")
_VERSION_NAME = re.compile(r"version|(?<![a-z])(ver|release|revision|rev|section|chapter|clause)(?![a-z])")
_SWAP_MARKS = str.maketrans(".,", ",.")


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


class CellType:
    """Is shown the first cells of a column, settles on a type, and then converts every cell."""

    def __init__(self, source: Source, name: str, decimal_mark: str, *, from_postgres: bool) -> None:
        self.kind: str | None = None  # until it is given or settled
        self._source, self._name, self._decimal_mark = source, name, decimal_mark
        self._booleans = _BOOLEANS | ({"t": True, "f": False} if from_postgres else {})
        self._counts: Counter[str] = Counter()
        self._dotted: dict[str, int] = {}  # cells such as 3.10, and their lines
        self._warned = False

    def observe(self, cell: str, line: int) -> None:
        if self.kind is None:
            self._counts[self._kind_of(cell)] += 1
            if _DOTTED.fullmatch(cell):
                self._dotted.setdefault(cell, line)

    def settle(self) -> None:
        if self.kind is not None:
            return
        counts = self._counts
        kind = max(("number", "boolean"), key=counts.__getitem__)
        filled = counts.total() - counts["empty"] - counts["missing"]
        if 2 * counts[kind] > filled and not counts["code"]:
            self.kind = "text" if kind == "number" and self._holds_versions() else kind
        elif not filled and not counts["missing"]:
            self.kind = "unknown"
        elif self._name == "metadata" or (
            counts["python"] and 2 * (counts["python"] + counts["json"]) > filled
        ):
            self.kind = "literal"
        else:
            self.kind = "text"

    def value(self, cell: str, line: int) -> Any:
        kind = self.kind
        if not cell or kind == "text":
            return cell or None
        if kind in ("literal", "unknown") and (parsed := self._literal(cell)) is not None:
            return parsed
        if kind in ("number", "unknown") and (number := _number(cell, self._decimal_mark)) is not None:
            return number
        if kind in ("boolean", "unknown") and cell.lower() in self._booleans:
            return self._booleans[cell.lower()]
        if kind == "unknown" or (kind == "literal" and not self._counts["python"]):
            return cell
        if cell.lower() in MISSING:
            return None
        if not self._warned:
            self._warned = True
            self._source.note(text_warning(self._name, cell, line, "--text-column"))
        return cell

    def _kind_of(self, cell: str) -> str:
        if not cell:
            return "empty"
        if _number(cell, self._decimal_mark) is not None:
            return "number"
        if cell.lower() in MISSING:
            return "missing"
        if cell.lower() in self._booleans:
            return "boolean"
        if cell[0] in "{[" and is_json(cell):
            return "json"
        if parse_literal(cell) is not None:
            return "python"
        return "code" if _CODE.fullmatch(cell) else "text"

    def _literal(self, cell: str) -> Any:
        if self._name != "metadata":
            return parse_literal(cell) if self.kind == "literal" else None
        parsed = parse_literal(cell) if cell.startswith("{") else None
        if parsed is None and cell.startswith("{'"):
            raise BadRowError(
                f"the metadata {excerpt(cell)} is not a dict of plain values; "
                "--text-column metadata keeps it as text"
            )
        return parsed

    def _holds_versions(self) -> bool:
        """As a number, 3.10 is 3.1. A program that writes numbers pads all of them with zeros, or none."""
        padded = [cell for cell in self._dotted if cell.endswith("0")]
        if padded and _VERSION_NAME.search(self._name.lower()):
            self._source.note(
                f"column {self._name!r} is kept as text, since {padded[0]} looks like a version; "
                "--number-column makes numbers of it"
            )
            return True
        for cell in padded:
            if cell.rstrip("0") in self._dotted:
                raise self._source.error(
                    f"as numbers, {cell} and {cell.rstrip('0')} in column {self._name!r} would be equal; "
                    f"pass --text-column {self._name!r} or --number-column {self._name!r}",
                    self._dotted[cell],
                )
        if padded and len({len(cell.partition(".")[2]) for cell in self._dotted}) > 1:
            self._source.note(
                f"warning: {padded[0]} in column {self._name!r} becomes the number {float(padded[0])} "
                "(--text-column keeps the column as text)"
            )
        return False


def text_warning(name: str, cell: str, line: int, flag: str) -> str:
    return (
        f"warning: line {line} has {excerpt(cell)} in column {name!r}, which is otherwise not text; "
        f"such cells are kept as text ({flag} keeps the whole column so)"
    )
