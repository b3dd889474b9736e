"""An index that is being written to, with its defaults. Its rows have a UUID, a tenant and a time.

reading: a reader beside a writer, each a process with one core, and the same for the peers.
small-writes: the cost of one-row commits, of calls in a transaction, and of threads that commit together.
bulk: an ingest on one core and on two, searches during it, and searches once the index is left alone.
conditions: each condition of the application benchmark right after a write, against the best peer.
"""

from __future__ import annotations

import argparse

from tools import common
from tools.bench import command, ours
from tools.bench.application import comparison
from tools.bench.application.stores import Streamlsf
from tools.bench.application.timing import OURS
from tools.bench.application.workload import Workload
from tools.bench.motion import bulk, reading, small_writes
from tools.bench.motion.entrants import PEERS, Entrant, Loaded, loaded
from tools.bench.motion.stream import Stream

PARTS = ("reading", "small-writes", "bulk", "conditions")
_CONDITION_QUERIES = 60


def _parser() -> argparse.ArgumentParser:
    flags = command.parser(__doc__, rows=200_000)
    add = flags.add_argument
    add("--set", default="text256", help="default: %(default)s")
    add("--parts", nargs="*", choices=PARTS, default=PARTS, help="default: all; with none, it only loads")
    add("--peers", nargs="*", choices=PEERS, default=PEERS, help="default: all")
    add("--release", choices=["0.2.0"], help="also measure this release, built from git history")
    add("--upkeep", choices=("background", "inline"), help="the writer's mode (default: that of open)")
    add("--unpinned", action="store_true", help="let the reader and the writer use all cores")
    add("--seconds", type=float, default=16, help="of reading beside each writer (default: %(default)s)")
    add("--commits", type=int, help="of one row (default: enough for a merge, one for 15 rows)")
    add("--quiet-seconds", type=float, default=5, help="without work, after which an index has settled")
    ours.add_rebuild(flags)
    return flags


def _reading(stores: dict[Entrant, Loaded], stream: Stream, options: argparse.Namespace) -> list[list[str]]:
    asked = {name: stream.questions(options.queries, bool(at)) for at, name in enumerate(reading.CONDITIONS)}
    return reading.report(
        {
            entrant: reading.measure(entrant, store, stream, asked, options)
            for entrant, store in stores.items()
        }
    )


def _conditions(stream: Stream, options: argparse.Namespace) -> list[list[str]]:
    queries, workload = min(options.queries // 3, _CONDITION_QUERIES), Workload(stream.data, stream.rows)
    timings = comparison.time_conditions(
        workload, [OURS, *options.peers], queries, options.cache, options.rebuild
    )
    print(
        common.table(
            ["median ms, quiet / after a write", *comparison.titles(timings)], comparison.rows_of(timings)
        )
    )
    if not options.peers:
        return []
    worst, lead = comparison.least_lead(timings, "after_write")
    return [[f"after a write, lead over the best peer: {worst}", *command.at_least(lead, 1)]]


def main() -> None:
    options = command.start(_parser())
    stream = Stream(options.data, options.set, options.rows)
    stream = stream._replace(rows=min(stream.rows, len(stream.data.base)))
    print(f"{stream.rows:,} rows of {stream.name}.\n")
    keys = [options.release] * bool(options.release)
    keys += options.peers if "reading" in options.parts or not options.parts else []
    entrants = [Entrant(OURS, options.upkeep), *map(Entrant, keys)] if options.parts != ["conditions"] else []
    stores = {entrant: loaded(options.cache, entrant, stream, options.rebuild) for entrant in entrants}
    verdicts = []
    for part in options.parts:
        command.progress(part)
        if part == "reading":
            verdicts += _reading(stores, stream, options)
        elif part == "conditions":
            verdicts += _conditions(stream, options)
        else:
            module = bulk if part == "bulk" else small_writes
            results = {
                entrant: module.measure(entrant, store, stream, options)
                for entrant, store in stores.items()
                if entrant.kind is Streamlsf
            }
            verdicts += module.report(results)
    command.print_targets(verdicts)


if __name__ == "__main__":
    main()
