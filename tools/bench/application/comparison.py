"""Times each condition on each store, and compares them."""

from __future__ import annotations

from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from tools.bench import cache, command
from tools.bench.application import loading
from tools.bench.application.contender import Contender
from tools.bench.application.stores import STORES
from tools.bench.application.timing import OURS, K, Timing, time_condition, warm_up
from tools.bench.application.workload import Workload, questions
from tools.bench.curves import TARGET

Timings = dict[str, dict[str, Timing]]  # by condition and store


def time_conditions(
    workload: Workload, stores: list[str], queries: int, root: Path, rebuild: bool
) -> Timings:
    for key in stores:
        loading.load(root, workload, key, rebuild and key == OURS)
    asked = questions(workload, 3 * queries, K)
    spare_rows = [workload.spare_row(number) for number in range(len(asked) * queries)]
    timings: Timings = {name: {} for name in asked}
    for key in stores:
        command.progress(f"{workload.rows:,} rows: {key}")
        with (
            cache.copy_in_memory(loading.folder_of(root, workload, key), root) as folder,
            closing(Contender(key, folder, workload.data.dim)) as worker,
        ):
            for cases in asked.values():
                worker.call(warm_up, cases)
            quiet = [worker.call(time_condition, cases, [], None) for cases in asked.values()]
            for number, (name, cases) in enumerate(asked.items()):
                writes = spare_rows[number :: len(asked)]
                timings[name][key] = worker.call(time_condition, cases, writes, quiet[number])
    return timings


def titles(timings: Timings) -> list[str]:
    """Of the columns of `rows_of`, but the first."""
    names = [f"{STORES[key].name} {version(STORES[key].package)}" for key in timings["none"] if key != OURS]
    return [OURS, *names, "our recall"]


def rows_of(timings: Timings) -> list[list[str]]:
    return [[name, *map(_cell, each.values()), f"{each[OURS].recall:.3f}"] for name, each in timings.items()]


def _cell(timing: Timing) -> str:
    short = f" (recall {timing.recall:.2f})" * (timing.recall < TARGET)
    return f"{timing.quiet * 1e3:,.2f} / {timing.after_write * 1e3:,.2f}{short}"


def least_lead(timings: Timings, mode: str) -> tuple[str, float]:
    """The condition with the least lead over the best peer, and that lead."""
    leads = {name: _best_peer(each, mode) / getattr(each[OURS], mode) for name, each in timings.items()}
    return min(leads.items(), key=lambda pair: pair[1])


def _best_peer(timings: dict[str, Timing], mode: str) -> float:
    peers = [timing for key, timing in timings.items() if key != OURS]
    return min(getattr(timing, mode) for timing in [each for each in peers if each.recall >= TARGET] or peers)
