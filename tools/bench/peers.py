"""Recall against time per query: streamlsf and its peers, one thread each, taking turns.

The first run builds and tunes every peer, which takes about an hour. Later runs reuse the cache.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from contextlib import ExitStack

from tools import common
from tools.bench import command, ours, plots
from tools.bench.contenders import Contender, PeerContender, Scan, Streamlsf
from tools.bench.curves import REPORTED, TARGET, Point, first_reaching, frontier, time_at
from tools.bench.processes import Worker
from tools.bench.rivals import PEERS

# How many times faster than the fastest peer streamlsf aims to be.
_AGAINST_FASTEST = {"glove100": 1.25, "text256": 1.25, "planted128": 5} | dict.fromkeys(
    common.METRIC_SETS, 0.8
)
_AGAINST_HNSWLIB = dict(zip(common.METRIC_SETS, (1, 2, 2), strict=True))
_OPTIMIZED = "after optimize()"
_GAUSSIAN_AGAINST_SCAN = {"glove100": 7}


def peers_for(name: str) -> list[str]:
    if name in common.METRIC_SETS:
        return ["hnswlib", "symphonyqg", "scann", "lorann"]
    if name == "planted128":
        return ["hnswlib", "faiss"]
    return [key for key in PEERS if key != "hannoy" or name == "fashion784"]  # hannoy is slow to build


def take_turns(contenders: Sequence[Contender], rounds: int) -> dict[str, list[Point]]:
    """Each contender's frontier, from the fastest round of each of its settings."""
    points: dict[str, list[Point]] = {contender.name: [] for contender in contenders}
    for _ in range(rounds):
        for contender in contenders:
            points[contender.name] += contender.turn()
    return {name: frontier(measured) for name, measured in points.items()}


def enter_ours(data: common.Dataset, options: argparse.Namespace, stack: ExitStack) -> list[Streamlsf]:
    """The usual filters on each kernel, the default one first; Gaussian ones if asked for; optimized."""
    usual = ours.usual_filters(data)
    entries = [(usual, kernel) for kernel in (None, *options.kernels)]
    if data.name in options.gaussian and usual != "gaussian":
        entries.append(("gaussian", None))
    paths = {
        kind: ours.cached(options.cache, data, kind, rebuild=options.rebuild).path for kind in dict(entries)
    }
    paths[_OPTIMIZED] = ours.optimized(options.cache, data, usual, rebuild=options.rebuild)
    entries.append((_OPTIMIZED, None))
    entered: dict[str, Streamlsf] = {}
    for kind, kernel in entries:
        worker = stack.enter_context(Worker(STREAMLSF_KERNEL=kernel) if kernel else Worker())
        contender = Streamlsf(worker, paths[kind], kind, data, ours.usual_k(data))
        entered.setdefault(contender.name, contender)  # a forced kernel may be the default one
    return list(entered.values())


def print_times(curves: dict[str, list[Point]]) -> None:
    def cells(points: list[Point], level: float) -> list[str]:
        reaching = first_reaching(points, level)
        shown = reaching or points[-1]
        return [
            command.micros(time_at(points, level)) if reaching else "not reached",
            f"{shown.setting} ({shown.recall:.3f})",
        ]

    rows = [
        [name, *(cell for level in REPORTED for cell in cells(points, level))]
        for name, points in curves.items()
    ]
    print(
        common.table(
            ["index", *(cell for level in REPORTED for cell in (f"µs at {level}", "next setting up"))], rows
        )
    )


def targets_of(
    name: str, curves: dict[str, list[Point]], mine: list[str], peers: list[str]
) -> list[list[str]]:
    rows = []
    for level in REPORTED:
        times = {entry: time_at(points, level) for entry, points in curves.items()}
        for entry in mine:
            other, goal = min(peers, key=times.get, default=None), _AGAINST_FASTEST.get(name, 1)
            if "gaussian" in entry and name != "planted128":
                other, goal = Scan.name, _GAUSSIAN_AGAINST_SCAN.get(name) if level == TARGET else None
            if other and goal and math.isfinite(times[other]):
                what = f"{name} at {level}: {entry} against {other}"
                rows.append([what, *command.at_least(times[other] / times[entry], goal)])
            for peer in peers if level == TARGET and name in _AGAINST_HNSWLIB else ():
                if peer.startswith("hnswlib"):
                    what = f"{name} at {level}: {entry} against {peer}"
                    rows.append([what, *command.at_least(times[peer] / times[entry], _AGAINST_HNSWLIB[name])])
    return rows


def compete(data: common.Dataset, options: argparse.Namespace) -> plots.Outcome:
    k = ours.usual_k(data)
    keys = [key for key in peers_for(data.name) if key in options.peers]
    peers = [PeerContender(PEERS[key], options.cache, data, k, options.retune) for key in keys]
    with ExitStack() as stack:
        mine = [] if options.peers_only else enter_ours(data, options, stack)
        curves = take_turns([*mine, *peers, Scan(data, k)], options.rounds)
    print(f"{data}, recall@{k}, best of {options.rounds} rounds.")
    print("".join(f"Plan: {plan}.\n" for plan in dict.fromkeys(entry.plan for entry in mine)))
    for entry in mine:
        default = ours.fastest(entry.defaults)
        print(
            f"{entry.name} by default: {command.micros(default.seconds)} µs, recall {default.recall:.3f}.\n"
        )
    print_times(curves)
    if options.points:
        rows = [
            [name, p.setting, f"{p.recall:.4f}", command.micros(p.seconds)]
            for name in curves
            for p in curves[name]
        ]
        print(common.table(["index", "setting", "recall", "µs"], rows))
    lines = {
        name: [(point.recall, point.seconds * 1e6) for point in points] for name, points in curves.items()
    }
    panel = plots.Panel(
        data.name, f"recall@{k}", "µs per query", lines, {"yscale": "log", "xlim": (0.75, 1.005)}
    )
    return panel, targets_of(data.name, curves, [entry.name for entry in mine], [peer.name for peer in peers])


def main() -> None:
    flags = command.parser(__doc__, sets=common.SETS + common.METRIC_SETS)
    flags.add_argument("--peers", nargs="*", choices=list(PEERS), default=list(PEERS))
    flags.add_argument(
        "--kernels", nargs="*", default=["avx2"], help="kernels to force, beside the default one"
    )
    flags.add_argument(
        "--gaussian", nargs="*", default=[], metavar="SET", help="add Gaussian filters on these"
    )
    flags.add_argument("--rounds", type=int, default=3, help="turns each (default: %(default)s)")
    flags.add_argument("--retune", action="store_true", help="search the peers' settings again")
    flags.add_argument("--peers-only", action="store_true", help="leave streamlsf out")
    flags.add_argument("--points", action="store_true", help="also print every point of the curves")
    ours.add_rebuild(flags)
    command.add_plots(flags)
    options = command.start(flags)
    results = [compete(data, options) for data in command.datasets(options)]
    plots.conclude(options.plots, "peers", results)


if __name__ == "__main__":
    main()
