"""Streaming runbooks in the format of big-ann-benchmarks, scaled to a set, and the truth at each search."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tools import common

_ABSENT = -1


class Step(NamedTuple):
    """`insert` and `replace` give `ids` the vectors of `rows`; `delete` has only ids, `search` neither."""

    operation: str
    ids: range = range(0)
    rows: range = range(0)


def read(path: Path) -> dict[Any, Any]:
    import yaml

    return next(iter(yaml.safe_load(path.read_text()).values()))


def scaled(runbook: Mapping[Any, Any], rows: int) -> list[Step]:
    """The numbered steps, stretched so that the highest row that they name is the set's last."""
    entries = [runbook[number] for number in sorted(key for key in runbook if isinstance(key, int))]
    highest = max(entry.get(key, 0) for entry in entries for key in ("end", "tags_end", "ids_end"))

    def span(entry: Mapping[str, int], prefix: str = "") -> range:
        return range(entry[f"{prefix}start"] * rows // highest, entry[f"{prefix}end"] * rows // highest)

    steps = []
    for entry in entries:
        match operation := entry["operation"]:
            case "search":
                steps.append(Step(operation))
            case "insert":
                steps.append(Step(operation, span(entry), span(entry)))
            case "delete":
                steps.append(Step(operation, span(entry)))
            case "replace":
                ids, source = span(entry, "tags_"), span(entry, "ids_")
                length = min(len(ids), len(source))  # rounding can leave them one apart
                steps.append(Step(operation, ids[:length], source[:length]))
            case _:
                raise ValueError(f"the runbook has an unknown operation {operation!r}")
    return steps


def _states(steps: Sequence[Step], rows: int) -> Iterator[np.ndarray]:
    """At each search, the row whose vector each id holds."""
    row_of = np.full(rows, _ABSENT)
    for step in steps:
        if step.operation == "search":
            yield row_of
        else:
            row_of[step.ids.start : step.ids.stop] = step.rows or _ABSENT


def truths(steps: Sequence[Step], vectors: np.ndarray, queries: np.ndarray, k: int) -> np.ndarray:
    """The ids of each query's k nearest at each search, with shape (searches, queries, k).

    Ids come and go in runs. Each run is searched once, and a search step merges the runs then alive.
    """
    cuts = {0, len(vectors)}
    for row_of in _states(steps, len(vectors)):
        offsets = np.where(row_of == _ABSENT, len(vectors), row_of - np.arange(len(vectors)))
        cuts.update((np.flatnonzero(np.diff(offsets)) + 1).tolist())
    searched: dict[tuple[int, int], common.Nearest] = {}
    result = []
    for row_of in _states(steps, len(vectors)):
        alive = []
        for start, stop in pairwise(sorted(cuts)):
            if (row := int(row_of[start])) == _ABSENT:
                continue
            if (start, row) not in searched:
                searched[start, row] = run = common.Nearest(queries, k)
                for ids in np.array_split(np.arange(start, stop), 1 + (stop - start) // 20_000):
                    run.add(ids, vectors[ids + (row - start)])
            alive.append(searched[start, row])
        if sum(run.ids.shape[1] for run in alive) < k:
            raise ValueError(f"a search step finds fewer than {k} items alive: use more rows")
        best = np.argsort(-np.hstack([run.similarities for run in alive]), axis=1)[:, :k]
        result.append(np.take_along_axis(np.hstack([run.ids for run in alive]), best, 1))
    return np.array(result)


def cluster_order(vectors: np.ndarray, clusters: int = 64) -> np.ndarray:
    """Row numbers, one cluster of spherical k-means after the other."""
    rng = np.random.default_rng(0)
    sample = common.unit(vectors[rng.choice(len(vectors), min(len(vectors), 20_000), replace=False)])
    centres = sample[:clusters].copy()
    for _ in range(10):
        labels = (sample @ centres.T).argmax(axis=1)
        np.add.at(centres, labels, sample)  # the old centre counts too, so that none is ever empty
        centres = common.unit(centres)
    return np.argsort((vectors @ centres.T).argmax(axis=1), kind="stable")
