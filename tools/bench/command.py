"""What every benchmark command starts with: its common flags, one thread, and the heading."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from tools import common

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS", "LANCE_CPU_THREADS")


def parser(
    description: str | None, *, sets: Sequence[str] = (), rows: int | None = None, queries: int = 1000
) -> argparse.ArgumentParser:
    """The common flags, with this command's defaults. Without `sets`, the command generates its data."""
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("data", type=Path, help="the folder that tools.make_datasets filled")
    if sets:
        flags.add_argument("--sets", nargs="+", default=list(sets), help="default: %(default)s")
    if sets or rows:
        flags.add_argument("--rows", type=int, default=rows, help=f"rows to use (default: {rows or 'all'})")
    flags.add_argument("--queries", type=int, default=queries, help="default: %(default)s")
    flags.add_argument("--cache", type=Path, help="for built and scratch indexes (default: DATA/cache)")
    return flags


def add_plots(flags: argparse.ArgumentParser) -> None:
    flags.add_argument("--plots", type=Path, help="write plots to this folder")


def start(flags: argparse.ArgumentParser) -> argparse.Namespace:
    options = flags.parse_args()
    options.cache = (options.cache or options.data / "cache").resolve()
    options.cache.mkdir(parents=True, exist_ok=True)
    use_one_thread()
    sys.stdout.reconfigure(line_buffering=True)
    print(f"{common.hardware()}\n")
    return options


def use_one_thread() -> None:
    from threadpoolctl import threadpool_limits

    # The variables reach libraries not yet loaded, and child processes; the call reaches NumPy's BLAS.
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    threadpool_limits(1)


def datasets(options: argparse.Namespace) -> list[common.Dataset]:
    return [common.load(options.data, name, options.rows, options.queries) for name in options.sets]


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def at_least(value: float, target: float, unit: str = "×", digits: int = 2) -> tuple[str, str, str]:
    """Three table cells: the figure, its target and whether it is met."""
    return f"{value:,.{digits}f}{unit}", f"≥ {target:,g}{unit}", "met" if value >= target else "MISSED"


def at_most(value: float, target: float, unit: str = "×", digits: int = 2) -> tuple[str, str, str]:
    return f"{value:,.{digits}f}{unit}", f"≤ {target:,g}{unit}", "met" if value <= target else "MISSED"


def print_targets(rows: Sequence[Sequence[str]]) -> None:
    if rows:
        print(common.table(["what", "measured", "target", "result"], rows))


def micros(seconds: float) -> str:
    return f"{seconds * 1e6:,.0f}"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.1f}"
