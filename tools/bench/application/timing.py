"""What runs in a store's own process."""

from __future__ import annotations

import time
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tools.bench.application.stores import STORES, Store
from tools.bench.application.workload import Batch, Question
from tools.bench.curves import TARGET

OURS = "streamlsf"
K = 10
_SECONDS, _LEAST_QUERIES = 0.4, 5  # a slow store gets fewer queries

_opened: list[Store] = []


class Timing(NamedTuple):
    effort: Any
    recall: float
    quiet: float
    after_write: float = 0.0


def open_store(key: str, folder: Path, dim: int) -> None:
    _opened.append(STORES[key](folder, dim))


def close_store() -> None:
    _opened.pop().close()


def warm_up(cases: list[Question]) -> None:
    _run(_opened[0], cases[::3], [], _opened[0].efforts[0])


def time_condition(cases: list[Question], writes: list[Batch], quiet: Timing | None) -> Timing:
    """A third of the cases has warmed the store up. A third is timed quiet, and a third after the writes."""
    (store,) = _opened
    if quiet:
        return quiet._replace(after_write=_run(store, cases[2::3], writes, quiet.effort)[1])
    for effort in store.efforts:
        timing = Timing(effort, *_run(store, cases[1::3], [], effort))
        if timing.recall >= TARGET:
            break
    return timing


def _run(store: Store, cases: list[Question], writes: list[Batch], effort: Any) -> tuple[float, float]:
    """The mean recall and the median seconds."""
    recalls, seconds, deadline = [], [], time.perf_counter() + _SECONDS
    for (query, where, truth), write in zip_longest(cases, writes[: len(cases)]):
        if write:
            store.write(write)
        start = time.perf_counter()
        hits = store.search(query, K, where, effort)
        seconds.append(time.perf_counter() - start)
        recalls.append(len(truth & {id for id, _ in hits}) / len(truth) if truth else not hits)
        if len(seconds) >= _LEAST_QUERIES and start > deadline:
            break
    return float(np.mean(recalls)), float(np.median(seconds))
