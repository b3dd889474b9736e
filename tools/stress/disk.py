"""Records a process's file calls, and replays them on a disk that promises only what POSIX does."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from streamlsf.storage.index_folder import LOCK_FILE, UPKEEP_LOCK_FILE

LOCK_FILES = LOCK_FILE, UPKEEP_LOCK_FILE  # they hold no data

_BLOCK = 4096  # each may reach the disk, or not, by itself


class Call(NamedTuple):
    kind: str
    path: Path
    number: int
    data: bytes


def recorded(scratch: Path, root: Path, code: str, **variables: str) -> tuple[int, list[Call]]:
    """Runs Python code under recorder.c. Returns its exit status, and what it did below `root`."""
    library, log = scratch / "recorder.so", scratch / "calls"
    source = Path(__file__).with_name("recorder.c")
    subprocess.run(
        [os.environ.get("CC", "cc"), "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True
    )
    log.write_bytes(b"")
    variables |= {"LD_PRELOAD": str(library), "RECORDER_ROOT": str(root), "RECORDER_LOG": str(log)}
    ended = subprocess.run([sys.executable, "-c", code], env=os.environ | variables, cwd=source.parents[2])
    return ended.returncode, [call for call in _parse(log) if call.path.name not in LOCK_FILES]


def _parse(log: Path) -> Iterator[Call]:
    with log.open("rb") as file:
        while line := file.readline():
            kind, number, size, path = line.decode().rstrip("\n").split(" ", 3)
            yield Call(kind, Path(path), int(number), file.read(int(size)))


@dataclass
class _File:
    synced: bytearray = field(default_factory=bytearray)
    pending: list[tuple[int, bytes | None]] = field(default_factory=list)  # None cuts the file there

    def after_cut(self, survives: Callable[[], bool]) -> bytearray:
        content = self.synced.copy()
        for offset, data in self.pending:
            if survives():
                content.extend(bytes(max(offset - len(content), 0)))
                content[offset : None if data is None else offset + len(data)] = data or b""
        return content


@dataclass
class _Folder:
    synced: dict[str, _File | _Folder] = field(default_factory=dict)
    pending: list[dict[str, _File | _Folder | None]] = field(default_factory=list)  # each is atomic

    def after_cut(self, survives: Callable[[], bool]) -> dict[str, _File | _Folder]:
        entries: dict[str, _File | _Folder | None] = dict(self.synced)
        for change in self.pending:
            if survives():
                entries |= change
        return {name: node for name, node in entries.items() if node is not None}


def everything() -> bool:
    return True


class Disk:
    """Until a file is synced any of its writes may be lost, and until a folder is, any change of names."""

    def __init__(self, root: Path) -> None:
        self._root, self._top = root, _Folder()

    def _find(self, path: Path) -> _File | _Folder:
        return self._top if path == self._root else self._find(path.parent).after_cut(everything)[path.name]

    def apply(self, call: Call) -> None:
        kind, path, offset, data = call
        if kind == "sync":
            node = self._find(path)
            node.synced, node.pending = node.after_cut(everything), []
        elif kind == "write":
            blocks = [(offset + at, data[at : at + _BLOCK]) for at in range(0, len(data), _BLOCK)]
            self._find(path).pending += blocks
        elif kind == "truncate":
            self._find(path).pending.append((offset, None))
        elif kind == "rename":
            self._find(path.parent).pending.append(
                {path.name: None, Path(data.decode()).name: self._find(path)}
            )
        else:
            node = {"create": _File(), "mkdir": _Folder(), "unlink": None}[kind]
            self._find(path.parent).pending.append({path.name: node})

    def restore(self, target: Path, survives: Callable[[], bool], folder: _Folder | None = None) -> None:
        """Writes out what a power cut would leave. `survives` decides on each unsynced change."""
        target.mkdir()
        for name, node in (folder or self._top).after_cut(survives).items():
            if isinstance(node, _Folder):
                self.restore(target / name, survives, node)
            else:
                (target / name).write_bytes(node.after_cut(survives))
