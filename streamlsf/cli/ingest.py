"""`streamlsf ingest`."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import zip_longest

from streamlsf.cli import arguments
from streamlsf.cli.arguments import Call, Commands, UsageError
from streamlsf.cli.console import Progress, counted, tell
from streamlsf.cli.formats.batch import STDIN
from streamlsf.cli.formats.directories import data_files
from streamlsf.cli.loader import Loader, Target
from streamlsf.errors import InvalidInputError
from streamlsf.inputs import METRICS
from streamlsf.limits import MAX_DIM, MAX_PLANNED_COPIES, MAX_THREADS
from streamlsf.upkeep.runner import MODES


def register(commands: Commands) -> None:
    parser = arguments.add_command(
        commands,
        "ingest",
        ingest,
        "docs.lsf part-1.npy part-2.npy",
        "docs.lsf docs.parquet --id-column url --vector-column embedding",
        "docs.lsf vectors.npy --labels titles.csv",
        "docs.lsf - < rows.jsonl",
    )
    add = parser.add_argument
    add(
        "files", nargs="+", metavar="FILE", help="a file of vectors, a folder of them, or - for JSON on stdin"
    )
    add(
        "--labels",
        action="append",
        metavar="FILE",
        help="take ids and metadata from this file, row by row; repeat it for each file of vectors",
    )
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
    add("--metric", choices=METRICS, help="how a new index compares vectors (default: cosine)")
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
    add("--upkeep", choices=MODES, help="external leaves it to `streamlsf maintain` (default: background)")
    arguments.add_timeout(parser)
    arguments.add_file_options(parser, queries=False)


def _first_id(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**62:
        raise UsageError(f"--first-id takes a whole number from 0 up to 2**62, not {text!r}")
    return int(text)


def ingest(call: Call) -> None:
    """Add the vectors in files to an index, which is created if need be.

    Reads .npy, .npz, safetensors, .fvecs, .bvecs, .fbin, .u8bin, .i8bin, HDF5,
    Parquet, Arrow, JSON, JSON Lines, CSV, TSV, GloVe and word2vec; text may be
    gzipped. Columns other than the id and the vector become metadata, and so do
    folder names such as lang=en. A row replaces an item with its id.
    Rows without ids are numbered from 0, and the numbering goes on in later files.

    If it is stopped or killed, run the same command again: it goes on from the last
    commit, and stores every row exactly once.
    """
    files = data_files(call.files, call.format, tell)
    if call.name is not None and len(files) > 1:
        raise UsageError("--name takes a single FILE")
    if call.labels and len(call.labels) != len(files):
        raise UsageError(
            f"give --labels once for each file of vectors, which is {counted(len(files), 'time')}"
        )
    for path in call.labels or ():
        if not stat.S_ISREG(os.stat(path).st_mode if path != STDIN else 0):
            raise UsageError(f"labels are read twice, so --labels takes a plain file, which {path} is not")
    with ExitStack() as cleanup:
        cleanup.enter_context(_advice_on_interrupt(call))
        target = Target(call, cleanup)
        for file, labels in zip_longest(files, call.labels or ()):
            label = "stdin" if file.path == STDIN else file.path
            with Progress(label) as progress:
                loader = Loader(call, target, file, labels, progress)
                loader.run()
            if progress.rows:
                tell(f"{label}: {_summary(loader, progress.seconds)}")
        if target.index is None:
            raise InvalidInputError("there are no rows to create an index from; --dim creates an empty one")
        if call.upkeep != "external" and target.index.stats().upkeep:
            tell("some upkeep is left, which the next writer or `streamlsf maintain` will do")
        tell(f"{call.index} holds {counted(len(target.index), 'item')}")


@contextmanager
def _advice_on_interrupt(call: Call) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        if call.name is None and not all(os.path.isfile(path) or os.path.isdir(path) for path in call.files):
            advice = "a pipe can be resumed only if it is given a --name"
        elif call.restart:
            advice = "run the command again without --restart to resume this file, or with it to start over"
        else:
            advice = "run the same command again to resume"
        raise KeyboardInterrupt(advice) from None


def _summary(loader: Loader, seconds: float) -> str:
    parts = [
        f"stored {counted(loader.stored, 'row')} in {seconds:,.1f} s ({loader.stored / seconds:,.0f} rows/s)"
    ]
    if loader.replaced:
        parts.append(f"{loader.replaced:,} replaced an item with the same id")
    if loader.skipped:
        parts.append(f"skipped {counted(loader.skipped, 'bad row')}")
    return "; ".join(parts)
