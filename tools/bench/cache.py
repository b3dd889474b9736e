"""Built indexes, kept between runs, and scratch folders that are not."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tools.bench.command import progress
from tools.common import Dataset


def folder_of(cache: Path, data: Dataset) -> Path:
    folder = cache / f"{data.name}-{len(data.base)}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def built(folder: Path, build: Callable[[Path], dict[str, Any]], rebuild: bool = False) -> dict[str, Any]:
    """Have `build` fill `folder` unless it did before; return the figures that it returned."""
    receipt = folder.with_name(folder.name + ".json")  # written last, so a half-built index is never used
    if rebuild or not (receipt.exists() and folder.exists()):
        progress(f"building {folder.parent.name}/{folder.name}")
        receipt.unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        receipt.write_text(json.dumps(build(folder)))
    return json.loads(receipt.read_text())


@contextmanager
def scratch(cache: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=cache) as folder:
        yield Path(folder)


@contextmanager
def copy_in_memory(folder: Path, cache: Path) -> Iterator[Path]:
    """A scratch copy that has just been read. The original leaves the page cache, to make room for it."""
    with scratch(cache) as parent:
        copy = shutil.copytree(folder, parent / folder.name)
        os.sync()
        for path in files_in(folder):
            with path.open("rb") as file:
                if hasattr(os, "posix_fadvise"):
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        for path in files_in(copy):
            with path.open("rb", buffering=0) as file:
                while file.read(2**22):
                    pass
        yield copy


def files_in(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def size_of(folder: Path) -> int:
    return sum(path.stat().st_size for path in files_in(folder))


def size_on_disk(folder: Path) -> int:
    """Without the holes of sparse files."""
    return sum(path.stat().st_blocks * 512 for path in files_in(folder))
