"""Small line plots for the manual."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from tools.bench.command import print_targets, progress

_COLUMNS = 2


@dataclass
class Panel:
    title: str
    xlabel: str
    ylabel: str
    lines: Mapping[str, Sequence[tuple[float, float]]]
    axes: dict[str, Any] = field(default_factory=dict)  # for matplotlib's Axes.set, such as yscale="log"


Outcome: TypeAlias = tuple[Panel, list[list[str]]]  # one run's plot, and its rows of the table of targets


def conclude(folder: Path | None, name: str, outcomes: Sequence[Outcome]) -> None:
    print_targets([row for _, rows in outcomes for row in rows])
    save(folder, name, [panel for panel, _ in outcomes])


def save(folder: Path | None, name: str, panels: Sequence[Panel]) -> None:
    """Write NAME.png, unless no folder was asked for. A label has one colour in all panels."""
    if folder is None or not panels:
        return
    from matplotlib.figure import Figure
    from PIL import Image

    columns = min(_COLUMNS, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure((5.2 * columns, 3.6 * rows), dpi=90, layout="constrained")
    labels = list(dict.fromkeys(label for panel in panels for label in panel.lines))
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        for label, points in panel.lines.items():
            marker = "o" if len(points) <= 25 else None
            color = f"C{labels.index(label)}"
            axes.plot(*zip(*points, strict=True), color=color, marker=marker, markersize=3, label=label)
        axes.set(title=panel.title, xlabel=panel.xlabel, ylabel=panel.ylabel, **panel.axes)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=7)
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png")
    folder.mkdir(parents=True, exist_ok=True)
    # A palette makes the file a third of the size.
    palette = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    palette.save(folder / f"{name}.png", optimize=True)
    progress(f"wrote {folder / name}.png")
