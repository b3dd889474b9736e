"""`streamlsf ingest`."""

from __future__ import annotations

import os
from contextlib import ExitStack

from streamlsf.cli import arguments
from streamlsf.cli.arguments import Call, Commands, UsageError
from streamlsf.cli.console import Progress, counted, tell
from streamlsf.cli.formats.batch import STDIN
from streamlsf.cli.loader import Loader, Target
from streamlsf.errors import InvalidInputError
from streamlsf.limits import MAX_DIM, MAX_PLANNED_COPIES, MAX_THREADS


def register(commands: Commands) -> None:
    parser = arguments.add_command(
        commands,
        "ingest",
        ingest,
        "docs.lsf part-1.npy part-2.npy",
        "docs.lsf docs.parquet --id-column url --vector-column embedding",
        "docs.lsf - < rows.jsonl",
    )
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="a file of vectors, or - for JSON Lines on stdin")
    arguments.add_batch(parser, "rows in one commit")
    add("--skip-bad", action="store_true", help="report and count bad rows, and go on")
    add("--first-id", type=_first_id, metavar="N", help="number rows without ids from N or above")

    again = parser.add_argument_group("files that were ingested before")
    choice = again.add_mutually_exclusive_group()
    choice.add_argument(
        "--restart", action="store_true", help="read from the start, replacing the earlier rows"
    )
    choice.add_argument("--as-new", action="store_true", help="if a file has changed, add it as a new file")
    again.add_argument("--name", help="know the file or pipe by this name, not by its path")

    add = parser.add_argument_group("the index").add_argument
    add("--dim", type=arguments.count_up_to(MAX_DIM), metavar="D", help="default: that of the first rows")
    add("--filters", choices=("fitted", "gaussian"), help="of a new index (default: fitted)")
    add("--dtype", choices=("float32", "float16"), help="of the vectors in a new index (default: float32)")
    add(
        "--copies",
        type=arguments.count_up_to(MAX_PLANNED_COPIES),
        metavar="N",
        help="buckets for each item in a new index; fewer make writes cheaper and queries dearer",
    )
    add("--threads", type=arguments.count_up_to(MAX_THREADS), metavar="N", help="default: all cores")
    add(
        "--unindexed",
        action="append",
        metavar="FIELD",
        help="in a new index, store this field but never filter on it; may be repeated",
    )
    add(
        "--durability",
        choices=("commit", "relaxed"),
        default="commit",
        help="relaxed is faster, but a power loss may take the last commits (default: commit)",
    )
    arguments.add_file_options(parser, queries=False)


def _first_id(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**62:
        raise UsageError(f"--first-id takes a whole number from 0 up to 2**62, not {text!r}")
    return int(text)


def ingest(call: Call) -> None:
    """Add the vectors in files to an index, which is created if need be.

    Reads .npy, .fvecs, .bvecs, .fbin, .u8bin, .i8bin, HDF5, Parquet, JSON Lines,
    CSV, TSV, and GloVe or word2vec text; the text forms also gzipped. Columns other
    than the id and the vector become metadata. A row replaces an item with its id.
    Rows without ids are numbered from 0, and the numbering goes on in later files.

    If it is stopped or killed, run the same command again: it goes on from the last
    commit, and stores every row exactly once.
    """
    if call.name is not None and len(call.files) > 1:
        raise UsageError("--name takes a single FILE")
    for path in call.files:
        if path != STDIN:
            os.stat(path)  # a misspelt name should not surface after hours
    with ExitStack() as cleanup:
        target = Target(call, cleanup)
        for path in call.files:
            label = "stdin" if path == STDIN else path
            with Progress(label) as progress:
                loader = Loader(call, target, path, progress)
                loader.run()
            if progress.rows:
                tell(f"{label}: {_summary(loader, progress.seconds)}")
        if target.index is None:
            raise InvalidInputError("there are no rows to create an index from; --dim creates an empty one")
        tell(f"{call.index} holds {counted(len(target.index), 'item')}")


def _summary(loader: Loader, seconds: float) -> str:
    parts = [
        f"stored {counted(loader.stored, 'row')} in {seconds:,.1f} s ({loader.stored / seconds:,.0f} rows/s)"
    ]
    if loader.replaced:
        parts.append(f"{loader.replaced:,} replaced an item with the same id")
    if loader.skipped:
        parts.append(f"skipped {counted(loader.skipped, 'bad row')}")
    return "; ".join(parts)
