"""Open and first answer in a new process, after the imports, with the files in the page cache."""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from tools import common
from tools.bench import command, ours

# A bare interpreter, so that nothing this command imports is loaded on streamlsf's behalf.
_SCRIPT = """
import sys, time, numpy, streamlsf
query = numpy.frombuffer(sys.stdin.buffer.read(), numpy.float32)
start = time.perf_counter()
index = streamlsf.open(sys.argv[1], readonly=True)
opened = time.perf_counter()
index.search(query)
print([opened - start, time.perf_counter() - opened])
"""


def first_answers(path: Path, queries: np.ndarray) -> np.ndarray:
    """For each query, in a process of its own: the seconds to open, and to answer."""
    run = [sys.executable, "-c", _SCRIPT, str(path)]
    return np.array([json.loads(subprocess.check_output(run, input=query.tobytes())) for query in queries])


def main() -> None:
    flags = command.parser(__doc__, sets=["text256", "planted128"], queries=10)
    ours.add_rebuild(flags)
    options = command.start(flags)
    rows, targets = [], []
    for data in command.datasets(options):
        path = ours.cached(options.cache, data, ours.usual_filters(data), rebuild=options.rebuild).path
        first_answers(path, data.queries)  # brings the pages into the page cache
        ms = first_answers(path, data.queries) * 1e3
        total = ms.sum(axis=1)
        figures = (*np.median(ms, axis=0), np.median(total), total.max())
        rows.append([data.name, f"{len(data.base):,}", len(ms), *(f"{value:.1f}" for value in figures)])
        targets.append(
            [f"{data.name}: open and first answer", *command.at_most(np.median(total), 50, " ms", 1)]
        )
    print("Medians, in ms.\n")
    print(common.table(["set", "items", "processes", "open", "first answer", "both", "slowest"], rows))
    command.print_targets(targets)


if __name__ == "__main__":
    main()
