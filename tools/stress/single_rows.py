"""Threads that write a row or two at a time, and so share their commits."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from streamlsf import DuplicateIdError, Index
from tools.stress.workload import EVERY_BUCKET

THREADS, DIM = 6, 16


def _vector(writer: int, number: int) -> np.ndarray:
    return np.random.default_rng([writer, number]).standard_normal(DIM)


def write(index: Index, acknowledge: Callable[[int, int], None], calls: int | None = None) -> None:
    """Each thread goes on from what it finds, and calls `acknowledge(writer, number)` after each write."""

    def run(writer: int) -> None:
        for number in itertools.islice(itertools.count(index.count({"writer": writer}) + 1), calls):
            vector, latest = _vector(writer, number), f"latest-{writer}"
            index.upsert(
                [f"{writer}-{number}", latest], [vector, -vector], [{"writer": writer}, {"number": number}]
            )
            acknowledge(writer, number)
            if number % 3 == 0:
                with suppress(DuplicateIdError):
                    index.insert([f"refused-{writer}", latest], [vector, vector])

    threads = [threading.Thread(target=run, args=(writer,)) for writer in range(THREADS)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def check(index: Index) -> list[int]:
    """That each call is there whole or not at all. Returns each writer's last number."""
    assert index.verify().problems == []
    numbers, expected = [], set()
    for writer, latest in enumerate(index.get([f"latest-{writer}" for writer in range(THREADS)])):
        numbers.append(last := latest.metadata["number"] if latest else 0)
        own = [f"{writer}-{number}" for number in range(1, last + 1)]
        assert list(index.ids({"writer": writer})) == own
        if latest:
            assert index.search(_vector(writer, last), 1, query_threshold=EVERY_BUCKET).ids == own[-1:]
            expected |= {*own, latest.id}
    assert set(index.ids()) == expected
    return numbers
