"""Checks the order of writes and syncs, by cutting the power in a replay of the real system calls.

    python -m tools.stress.power_cuts [--batches 45] [--cuts 3] [--seed 0]

A cut comes before each sync and after each acknowledgement. The first there loses all that is
unsynced, and the others a random part of it.
"""

from __future__ import annotations

import argparse
import filecmp
import itertools
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import streamlsf
from streamlsf.admin import maintenance
from tools.common import hardware, table
from tools.stress import single_rows
from tools.stress.children import FORK, Child
from tools.stress.disk import LOCK_FILES, Call, Disk, everything, recorded
from tools.stress.workload import Workload, shrink_policies

_WORKLOAD = Workload(batch=60, cycle=8, dim=16)
_INDEX, _BACKUP, _ROWS, _ACKNOWLEDGED = "new/index", "backup", "rows", "acknowledged"


def _acknowledge(root: Path, subject: str, number: int) -> None:
    with (root / _ACKNOWLEDGED).open("ab", buffering=0) as acknowledgements:
        acknowledgements.write(f"{subject} {number}".encode())


def begin(root: Path) -> None:
    shrink_policies()
    (root / _ACKNOWLEDGED).touch()


def alone(root: Path, batches: int, durability: str, upkeep: str = "inline") -> None:
    """Creates an index, writes, backs it up, compacts it, and writes on."""
    with streamlsf.open(root / _INDEX, _WORKLOAD.dim, durability=durability, upkeep=upkeep) as index:
        _acknowledge(root, _INDEX, 0)
        for _ in range(batches - 1):
            _acknowledge(root, _INDEX, _WORKLOAD.write(index))
        index.backup(root / _BACKUP)
        _acknowledge(root, _BACKUP, batches - 1)
    maintenance.compact(root / _INDEX)
    with streamlsf.open(root / _INDEX, durability=durability, upkeep=upkeep) as index:
        _acknowledge(root, _INDEX, _WORKLOAD.write(index))


def with_a_thread(root: Path, batches: int, durability: str) -> None:
    alone(root, batches, durability, "background")


def two_writers_and_a_maintainer(root: Path, batches: int, durability: str) -> None:
    done = FORK.RawValue("b")

    def write(upkeep: str) -> None:
        with streamlsf.open(root / _INDEX, durability=durability, upkeep=upkeep) as index:
            for _ in range(batches // 2):
                _acknowledge(root, _INDEX, _WORKLOAD.write(index))

    def maintain() -> None:
        while not done.value:  # it is not killed, as that could come between a call and its record
            maintenance.maintain(root / _INDEX)
            time.sleep(0.05)

    streamlsf.open(root / _INDEX, _WORKLOAD.dim).close()
    _acknowledge(root, _INDEX, 0)
    maintainer = Child(maintain)
    try:
        for writer in [Child(write, "background"), Child(write, "external")]:
            writer.result()
    finally:
        done.value = True
        maintainer.result()


def shared_commits(root: Path, batches: int, durability: str) -> None:
    with streamlsf.open(root / _ROWS, single_rows.DIM, durability=durability, upkeep="background") as index:
        single_rows.write(index, lambda writer, number: _acknowledge(root, str(writer), number), batches)


WRITERS = [each.__name__ for each in (alone, with_a_thread, two_writers_and_a_maintainer, shared_commits)]


def record(scratch: Path, batches: int, durability: str, writer: str = "alone") -> list[Call]:
    (root := scratch / "root").mkdir()
    code = f"{writer}(Path({str(root)!r}), {batches}, {durability!r})"
    code = f"from {__spec__.name} import *; begin(Path({str(root)!r})); {code}"
    status, calls = recorded(scratch, root, code)
    assert status == 0
    disk = Disk(root)
    for call in calls:
        disk.apply(call)
    disk.restore(whole := scratch / "whole", everything)
    real = {
        path.relative_to(root) for path in root.rglob("*") if path.is_file() and path.name not in LOCK_FILES
    }
    assert real == {path.relative_to(whole) for path in whole.rglob("*") if path.is_file()}
    assert all(filecmp.cmp(root / name, whole / name, shallow=False) for name in real), (
        "a call went unrecorded"
    )
    return calls


def cut_everywhere(scratch: Path, calls: list[Call], durability: str, cuts: int, seed: int) -> int:
    """Returns how many cuts were checked."""
    disk, rng, checked = Disk(scratch / "root"), np.random.default_rng(seed), 0
    acknowledged: dict[str, int] = {}
    choices: list[Callable[[], bool]] = [lambda: False, *[lambda: rng.random() < 0.5] * (cuts - 1)]
    for call in calls:
        is_acknowledgement = call.kind == "write" and call.path.name == _ACKNOWLEDGED
        if is_acknowledgement:
            subject, number = call.data.decode().split()
            acknowledged[subject] = max(int(number), acknowledged.get(subject, 0))
        for survives in choices if is_acknowledgement or call.kind == "sync" else ():
            shutil.rmtree(image := scratch / "image", ignore_errors=True)
            disk.restore(image, survives)
            if acknowledged.keys() - {_INDEX, _BACKUP} or (image / _ROWS).exists():
                _check_rows(image / _ROWS, acknowledged, may_lose=int(durability == "relaxed"))
            else:
                _check(image / _INDEX, acknowledged.get(_INDEX), may_lose=int(durability == "relaxed"))
            if (image / _BACKUP).exists() or _BACKUP in acknowledged:
                _check(image / _BACKUP, acknowledged.get(_BACKUP), may_lose=0)
            checked += 1
        disk.apply(call)
    return checked


def _check(path: Path, acknowledged: int | None, may_lose: int) -> None:
    """Where nothing was acknowledged there need be no index, but it must be possible to make one."""
    with streamlsf.open(path, _WORKLOAD.dim if acknowledged is None else None) as index:
        batches = _WORKLOAD.check_fully(index)
    assert batches >= (acknowledged or 0) - may_lose, f"batch {acknowledged} was acknowledged, and is lost"


def _check_rows(path: Path, acknowledged: dict[str, int], may_lose: int) -> None:
    with streamlsf.open(path, None if acknowledged else single_rows.DIM) as index:
        numbers = single_rows.check(index)
    for writer, number in acknowledged.items():
        assert numbers[int(writer)] >= number - may_lose, f"write {number} of thread {writer} is lost"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--batches", type=int, default=45)
    parser.add_argument("--cuts", type=int, default=3, help="at each point")
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    for writer, durability in itertools.product(WRITERS, ("commit", "relaxed")):
        with tempfile.TemporaryDirectory() as folder:
            calls = record(scratch := Path(folder).resolve(), options.batches, durability, writer)
            checked = cut_everywhere(scratch, calls, durability, options.cuts, options.seed)
        rows.append(
            [
                writer.replace("_", " "),
                durability,
                f"{len(calls):,}",
                sum(call.kind == "sync" for call in calls),
                f"{checked:,}",
            ]
        )
    print(table(["writers", "durability", "calls recorded", "syncs", "power cuts survived"], rows))
    print(hardware())


if __name__ == "__main__":
    main()
