"""`search_many` on one core and on more, against a loop over `search`."""

from __future__ import annotations

import os
from functools import partial

import streamlsf
from tools import common
from tools.bench import command, ours


def report(index: streamlsf.Index, data: common.Dataset, thread_counts: list[int], rounds: int) -> None:
    k = ours.usual_k(data)
    loop = ours.best_of(rounds, index, data.queries, data.truth, k)
    rows = [["a loop over `search`", f"{loop.recall:.3f}", f"{1 / loop.seconds:,.0f}", "1.00×"]]
    for threads in thread_counts:
        call = partial(index.search_many, k=k, threads=threads)
        answers, seconds = common.time_each(call, [data.queries] * rounds)
        recall = common.recall([hits.ids for hits in answers[0]], data.truth, k)
        each = seconds.min() / len(data.queries)
        name = f"`search_many`, threads={threads}"
        rows.append([name, f"{recall:.3f}", f"{1 / each:,.0f}", f"{loop.seconds / each:.2f}×"])
    print(f"{data}, default recall target, best of {rounds} rounds.\n")
    print(common.table(["call", "recall", "queries/s", "against the loop"], rows))


def main() -> None:
    cores = os.cpu_count() or 1
    flags = command.parser(__doc__, sets=["text256", "glove100"])
    doubling = sorted({cores, *(2**power for power in range(cores.bit_length()))})
    flags.add_argument("--threads", nargs="+", type=int, default=doubling, help="default: %(default)s")
    flags.add_argument("--rounds", type=int, default=5, help="default: %(default)s")
    ours.add_rebuild(flags)
    options = command.start(flags)
    for data in command.datasets(options):
        path = ours.cached(options.cache, data, ours.usual_filters(data), rebuild=options.rebuild).path
        with streamlsf.open(path, readonly=True) as index:
            report(index, data, options.threads, options.rounds)


if __name__ == "__main__":
    main()
