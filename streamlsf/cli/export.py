"""`streamlsf export`."""

from __future__ import annotations

import gzip
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path

import streamlsf
from streamlsf.cli import arguments
from streamlsf.cli.arguments import Call, Commands, UsageError
from streamlsf.cli.console import Progress, counted, tell
from streamlsf.cli.formats.writing import ByteSink, write_jsonl, write_parquet
from streamlsf.errors import InvalidInputError
from streamlsf.results import Item

_STDOUT = "-"
_SUFFIXES = (".jsonl", ".jsonl.gz", ".ndjson", ".ndjson.gz", ".parquet")
_CHUNK_COMPONENTS = 2**20


def register(commands: Commands) -> None:
    parser = arguments.add_command(
        commands, "export", export, "docs.lsf docs.parquet", "docs.lsf | streamlsf ingest copy.lsf -"
    )
    parser.add_argument(
        "file",
        nargs="?",
        default=_STDOUT,
        metavar="FILE",
        help=".jsonl, .jsonl.gz or .parquet (default: stdout)",
    )
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def export(call: Call) -> None:
    """Write every item to a file that ingest reads back equal.

    The items are those of one moment, and writers may go on meanwhile.
    Without FILE, JSON Lines go to stdout.
    """
    name = call.file.lower()
    if name != _STDOUT:
        if not name.endswith(_SUFFIXES):
            raise UsageError("FILE must end in .jsonl, .jsonl.gz or .parquet, which hold every item whole")
        if os.path.lexists(call.file) and not call.force:
            raise InvalidInputError(f"{call.file} exists; pass --force to replace it")
    with ExitStack() as stack:
        index = stack.enter_context(streamlsf.open(call.index, readonly=True))
        snapshot = stack.enter_context(index.snapshot())
        progress = stack.enter_context(Progress("export"))
        sink: ByteSink = (
            sys.stdout.buffer if name == _STDOUT else stack.enter_context(_whole_or_not(call.file))
        )
        total = len(snapshot)

        def chunks() -> Iterator[list[Item]]:
            items = snapshot.items()
            while chunk := list(islice(items, min(10_000, _CHUNK_COMPONENTS // index.dim))):
                yield chunk
                if name != _STDOUT or not sys.stdout.isatty():
                    progress.advance(len(chunk), (progress.rows + len(chunk)) / total)

        if name.endswith(".parquet"):
            write_parquet(sink, chunks(), index.dim, snapshot.ids())
        else:
            write_jsonl(sink, chunks(), index.dim)
        sys.stdout.flush()
    tell(f"exported {counted(total, 'item')}")


@contextmanager
def _whole_or_not(name: str) -> Iterator[ByteSink]:
    """A file that gets its name only once it is complete and on disk."""
    path = Path(name)
    os.stat(path.parent)  # so that the error names the folder
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            if name.lower().endswith(".gz"):
                # Digits compress almost as well at the fastest level.
                with gzip.GzipFile(path.name, "wb", 1, file) as zipped:
                    yield zipped
            else:
                yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
