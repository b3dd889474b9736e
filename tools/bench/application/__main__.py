"""An application's workload: UUIDs, text, tenants and dates, beside other embedded stores.

Each search has a condition with values of its own, and returns the texts of its ten hits. Each store runs in
a process of its own, at the quickest of its settings that reaches a recall of 0.95, one after another.
"""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple

from tools import common
from tools.bench import command, ours, processes
from tools.bench.application import comparison, loading
from tools.bench.application.stores import STORES
from tools.bench.application.timing import OURS, K, open_store, time_condition
from tools.bench.application.workload import Workload, questions
from tools.bench.curves import TARGET

_TOO_SLOW_FOR_ALL = ("qdrantedge", "chroma")  # they need over 20 minutes for a million rows
_MANY_ROWS = 500_000


class Run(NamedTuple):
    rows: int
    timings: comparison.Timings
    loads: dict[str, dict[str, Any]]
    bare_seconds: float
    reader_memory: int


def measure(workload: Workload, options: argparse.Namespace) -> Run:
    stores = options.stores or [
        key for key in STORES if workload.rows < _MANY_ROWS or key not in _TOO_SLOW_FOR_ALL
    ]
    timings = comparison.time_conditions(workload, stores, options.queries, options.cache, options.rebuild)
    loads = {key: loading.load(options.cache, workload, key) for key in stores}
    bare_seconds = loading.load_bare(options.cache, workload, options.rebuild)
    asked = questions(workload, 3 * options.queries, K)
    with processes.Worker() as reader:
        reader.call(open_store, OURS, loading.folder_of(options.cache, workload, OURS), workload.data.dim)
        memory = max(reader.watch(time_condition, cases, [], None)[1] for cases in asked.values())
    return Run(workload.rows, timings, loads, bare_seconds, memory)


def print_run(run: Run) -> None:
    print(f"{run.rows:,} rows. Median ms: quiet / after a one-row write.\n")
    rows, loads = comparison.rows_of(run.timings), run.loads.values()
    rows.append(["ingest, rows/s", *(f"{run.rows / each['seconds']:,.0f}" for each in loads), ""])
    rows.append(["on disk, MB", *(f"{each['size'] / 1e6:,.0f}" for each in loads), ""])
    print(common.table(["condition", *comparison.titles(run.timings)], rows))


def verdicts(run: Run, smaller: Run | None) -> list[list[str]]:
    """Of each target for conditions, the condition that does worst."""
    own, load = {name: each[OURS] for name, each in run.timings.items()}, run.loads[OURS]
    rows = []
    for mode in ("quiet", "after_write"):
        seconds = {name: getattr(timing, mode) for name, timing in own.items()}
        label = mode.replace("_", " a ")
        if len(run.loads) > 1:
            worst, lead = comparison.least_lead(run.timings, mode)
            rows.append([f"{label}, lead over the best peer: {worst}", *command.at_least(lead, 2)])
        worst = max(seconds, key=seconds.__getitem__)
        rows.append(
            [f"{label}, against no condition: {worst}", *command.at_most(seconds[worst] / seconds["none"], 5)]
        )
        if smaller:
            growth = {name: seconds[name] / getattr(smaller.timings[name][OURS], mode) for name in seconds}
            worst = max(growth, key=growth.__getitem__)
            rows.append(
                [f"{label}, against {smaller.rows:,} rows: {worst}", *command.at_most(growth[worst], 4)]
            )
    rows += [
        ["lowest recall", *command.at_least(min(timing.recall for timing in own.values()), TARGET, "", 3)],
        ["ingest against bare vectors", *command.at_least(run.bare_seconds / load["seconds"], 0.6)],
        ["written a row", *command.at_most(load["written"] / run.rows / 1e3, 10, " KB")],
        ["size against the raw data", *command.at_most(load["size"] / load["raw"], 2)],
        ["a reader's own memory", *command.at_most(run.reader_memory / 1e6, 100, " MB", 0)],
    ]
    return [[f"{run.rows:,} rows, {row[0]}", *row[1:]] for row in rows]


def main() -> None:
    flags = command.parser(__doc__, queries=200)
    flags.add_argument("--set", default="text256", help="default: %(default)s")
    flags.add_argument(
        "--rows", type=int, nargs="+", default=[150_000, 1_000_000], help="default: %(default)s"
    )
    flags.add_argument(
        "--stores", nargs="+", choices=list(STORES), help="default: all that load in 20 minutes"
    )
    ours.add_rebuild(flags)
    options = command.start(flags)
    options.stores = options.stores and list(dict.fromkeys([OURS, *options.stores]))
    data, runs = common.load(options.data, options.set), []
    for rows in options.rows:
        runs.append(measure(Workload(data, rows), options))
        print_run(runs[-1])
    command.print_targets(
        [row for run in runs for row in verdicts(run, runs[0] if run is not runs[0] else None)]
    )


if __name__ == "__main__":
    main()
