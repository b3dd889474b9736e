"""Messages, progress and tables."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Self

_REDRAW_SECONDS = 0.1
_LOG_SECONDS = 5.0
_ERASE_LINE = "\r\x1b[K"
_BAR_WIDTH = 30


def printable(text: str) -> str:
    """Messages quote files, which must not be able to send codes to the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def size_text(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size:.0f} bytes"


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    for name, value in fields:
        print(f"{name:<17}{value}")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}" if minutes >= 60 else f"{minutes}:{seconds:02}"


class Progress:
    """A bar that is redrawn on a terminal, and elsewhere a plain line every few seconds."""

    def __init__(self, label: str) -> None:
        self.rows = 0
        self._label = "".join(filter(str.isprintable, label))
        self._terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._began = time.monotonic()
        self._due = self._began + (0 if self._terminal else _LOG_SECONDS)
        # Time left is judged from here on, since a resumed run does not begin at 0%.
        self._origin: tuple[float, float] | None = None
        self._drawn = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.erase()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def advance(self, rows: int, fraction: float | None) -> None:
        self.rows += rows
        now = time.monotonic()
        if fraction is not None and self._origin is None:
            self._origin = (now, fraction)
        if now < self._due:
            return
        self._due = now + (_REDRAW_SECONDS if self._terminal else _LOG_SECONDS)
        figures = [counted(self.rows, "row"), f"{self.rows / max(self.seconds, 1e-6):,.0f} rows/s"]
        if fraction is not None and self._origin is not None:
            figures.insert(0, f"{int(100 * fraction)}%")
            since, first = self._origin
            if fraction > first:
                figures.append(f"{_clock((now - since) * (1 - fraction) / (fraction - first))} left")
        if self._terminal:
            self._draw("  ".join(figures), fraction)
        else:
            tell(f"{self._label}: {', '.join(figures)}")

    def tell(self, message: str) -> None:
        self.erase()
        tell(message)

    def erase(self) -> None:
        if self._drawn:
            print(_ERASE_LINE, end="", file=sys.stderr, flush=True)
            self._drawn = False

    def _draw(self, figures: str, fraction: float | None) -> None:
        # A line that wraps cannot be redrawn, so the bar and then the label give way.
        columns = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1
        label = os.path.basename(self._label)[-20:]
        width = min(_BAR_WIDTH, columns - len(label) - 55)
        if fraction is not None and width >= 5:
            label += f" [{'#' * int(width * fraction):-<{width}}]"
        line = f"{label} {figures}"
        line = line if len(line) <= columns else figures[:columns]
        print(_ERASE_LINE + line, end="", file=sys.stderr, flush=True)
        self._drawn = True
