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
from tools.bench.curves import TARGET, Point, first_reaching, frontier, time_at
from tools.bench.processes import Worker
from tools.bench.rivals import PEERS

# How many times faster than hnswlib, and than the fastest peer, streamlsf aims to be.
_AGAINST_HNSWLIB = {"glove100": 4, "text256": 4, "fashion784": 1}
_AGAINST_FASTEST = {"glove100": 1, "text256": 1, "planted128": 5}
_GAUSSIAN_AGAINST_SCAN = {"glove100": 7}


def peers_for(name: str) -> list[str]:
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
    """The set's usual filters on each kernel, the default kernel first; then Gaussian ones if asked for."""
    usual = ours.usual_filters(data)
    entries = [(usual, kernel) for kernel in (None, *options.kernels)]
    if data.name in options.gaussian and usual != "gaussian":
        entries.append(("gaussian", None))
    paths = {
        kind: ours.cached(options.cache, data, kind, rebuild=options.rebuild).path for kind in dict(entries)
    }
    entered: dict[str, Streamlsf] = {}
    for kind, kernel in entries:
        worker = stack.enter_context(Worker(STREAMLSF_KERNEL=kernel) if kernel else Worker())
        contender = Streamlsf(worker, paths[kind], kind, data, ours.usual_k(data))
        entered.setdefault(contender.name, contender)  # a forced kernel may be the default one
    return list(entered.values())


def print_times(curves: dict[str, list[Point]]) -> None:
    times = {name: time_at(points) for name, points in curves.items()}
    first = next(iter(times.values()))
    rows = []
    for name, points in curves.items():
        if reaching := first_reaching(points, TARGET):
            setting = f"{reaching.setting} (gives {reaching.recall:.3f})"
            rows.append([name, command.micros(times[name]), f"{times[name] / first:.2f}×", setting])
        else:
            rows.append([name, "not reached", "", f"{points[-1].setting} (gives {points[-1].recall:.3f})"])
    print(common.table(["index", f"µs at recall {TARGET}", "against first row", "next setting up"], rows))


def targets_of(name: str, times: dict[str, float], mine: list[str], peers: list[str]) -> list[list[str]]:
    rows = []

    def compare(entry: str, other: str | None, role: str, goals: dict[str, int]) -> None:
        if other and name in goals and math.isfinite(times[other]):
            what = f"{name}: {entry} against {role}{other}"
            rows.append([what, *command.at_least(times[other] / times[entry], goals[name])])

    for entry in mine:
        if "gaussian" in entry and name != "planted128":
            compare(entry, Scan.name, "a ", _GAUSSIAN_AGAINST_SCAN)
        else:
            compare(entry, next((peer for peer in peers if "hnswlib" in peer), None), "", _AGAINST_HNSWLIB)
            compare(entry, min(peers, key=times.get, default=None), "the fastest peer, ", _AGAINST_FASTEST)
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
    times = {name: time_at(points) for name, points in curves.items()}
    return panel, targets_of(data.name, times, [entry.name for entry in mine], [peer.name for peer in peers])


def main() -> None:
    flags = command.parser(__doc__, sets=common.SETS)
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
