"""`streamlsf export` and `streamlsf get`."""

from __future__ import annotations

import gzip
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path

from streamlsf.cli import arguments
from streamlsf.cli.arguments import Call, Commands, UsageError
from streamlsf.cli.console import Progress, counted, tell
from streamlsf.cli.formats.writing import ByteSink, write_jsonl, write_parquet
from streamlsf.cli.id_types import add_id_type, missing_ids, typed_id
from streamlsf.cli.where_hints import warn_of_unknown_fields
from streamlsf.errors import InvalidInputError
from streamlsf.results import Item
from streamlsf.storage.index_folder import sync_file

_STDOUT = "-"
_SUFFIXES = (".jsonl", ".jsonl.gz", ".ndjson", ".ndjson.gz", ".parquet")
_CHUNK_COMPONENTS = 2**20


def register(commands: Commands) -> None:
    parser = arguments.add_reading_command(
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
    arguments.add_where(parser, "only the items that match")

    parser = arguments.add_reading_command(commands, "get", get, "docs.lsf intro 42")
    parser.add_argument("ids", nargs="+", metavar="ID", help="the items to print")
    add_id_type(parser)


def get(call: Call) -> None:
    """Print items by id, as the JSON Lines that export writes.

    If an id is not stored, the others are printed and the exit status is 1.
    """
    with arguments.open_for_reading(call) as index, index.snapshot() as snapshot:
        items = snapshot.get([typed_id(text, call.id_type, snapshot) for text in call.ids])
        write_jsonl(sys.stdout.buffer, [[item for item in items if item is not None]], index.dim)
    if None in items:
        raise missing_ids(call.ids, items)


def export(call: Call) -> None:
    """Write the items to a file that ingest reads back equal.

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
        index = stack.enter_context(arguments.open_for_reading(call))
        snapshot = stack.enter_context(index.snapshot())
        progress = stack.enter_context(Progress("export"))
        sink: ByteSink = (
            sys.stdout.buffer if name == _STDOUT else stack.enter_context(_whole_or_not(call.file))
        )
        warn_of_unknown_fields(snapshot, call.where)
        total = snapshot.count(call.where)

        def chunks() -> Iterator[list[Item]]:
            items = snapshot.items(call.where)
            while chunk := list(islice(items, min(10_000, _CHUNK_COMPONENTS // index.dim))):
                yield chunk
                if name != _STDOUT or not sys.stdout.isatty():
                    progress.advance(len(chunk), (progress.rows + len(chunk)) / total)

        if name.endswith(".parquet"):
            write_parquet(sink, chunks(), index.dim, snapshot.ids(call.where), index.metric)
        else:
            write_jsonl(sink, chunks(), index.dim)
        sys.stdout.flush()
        # A new index would take cosine, and scale the vectors.
        advice = "" if index.metric == "cosine" else f"; ingest them with --metric {index.metric}"
    tell(f"exported {counted(total, 'item')}{advice}")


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
            sync_file(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
