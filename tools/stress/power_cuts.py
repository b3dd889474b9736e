"""Checks the order of writes and syncs, by cutting the power in a replay of the real system calls.

    python -m tools.stress.power_cuts [--batches 45] [--cuts 3] [--seed 0]

A cut comes before each sync and after each acknowledgement. The first there loses all that is
unsynced, and the others a random part of it.
"""

from __future__ import annotations

import argparse
import filecmp
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import streamlsf
from streamlsf.admin import maintenance
from tools.common import hardware, table
from tools.stress.disk import LOCK_FILES, Call, Disk, everything, recorded
from tools.stress.workload import Workload, shrink_policies

_WORKLOAD = Workload(batch=60, cycle=8, dim=16)
_INDEX, _BACKUP, _ACKNOWLEDGED = "new/index", "backup", "acknowledged"


def write(root: Path, batches: int, durability: str) -> None:
    """Creates an index, writes, backs it up, compacts it, and writes on."""
    shrink_policies()
    with (root / _ACKNOWLEDGED).open("wb", buffering=0) as acknowledgements:

        def acknowledge(folder: str, number: int) -> None:
            acknowledgements.write(f"{folder} {number}".encode())

        with streamlsf.open(root / _INDEX, _WORKLOAD.dim, durability=durability) as index:
            acknowledge(_INDEX, 0)
            for _ in range(batches - 1):
                acknowledge(_INDEX, _WORKLOAD.write(index))
            index.backup(root / _BACKUP)
            acknowledge(_BACKUP, batches - 1)
        maintenance.compact(root / _INDEX)
        with streamlsf.open(root / _INDEX, durability=durability) as index:
            acknowledge(_INDEX, _WORKLOAD.write(index))


def record(scratch: Path, batches: int, durability: str) -> list[Call]:
    (root := scratch / "root").mkdir()
    code = f"from {__spec__.name} import *; write(Path({str(root)!r}), {batches}, {durability!r})"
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
            folder, number = call.data.decode().split()
            acknowledged[folder] = int(number)
        for survives in choices if is_acknowledgement or call.kind == "sync" else ():
            shutil.rmtree(image := scratch / "image", ignore_errors=True)
            disk.restore(image, survives)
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--batches", type=int, default=45)
    parser.add_argument("--cuts", type=int, default=3, help="at each point")
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    for durability in ("commit", "relaxed"):
        with tempfile.TemporaryDirectory() as folder:
            calls = record(scratch := Path(folder).resolve(), options.batches, durability)
            checked = cut_everywhere(scratch, calls, durability, options.cuts, options.seed)
        rows.append(
            [durability, f"{len(calls):,}", sum(call.kind == "sync" for call in calls), f"{checked:,}"]
        )
    print(table(["durability", "calls recorded", "syncs", "power cuts survived"], rows))
    print(hardware())


if __name__ == "__main__":
    main()
