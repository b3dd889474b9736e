"""`streamlsf search` and `streamlsf evaluate`."""

from __future__ import annotations

import dataclasses
import json
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import streamlsf
from streamlsf.cli import arguments
from streamlsf.cli.arguments import Call, Commands, Parser, UsageError
from streamlsf.cli.console import Progress, counted, print_fields, tell
from streamlsf.cli.formats.batch import Batch, Source
from streamlsf.cli.formats.reading import read
from streamlsf.cli.formats.tagged_json import metadata_to_json
from streamlsf.errors import InvalidInputError
from streamlsf.limits import MAX_K
from streamlsf.results import Hits

# Bounds the memory that the answers to one group of queries take.
_HITS_AT_ONCE = 1_000_000


def register(commands: Commands) -> None:
    parser = arguments.add_command(
        commands,
        "search",
        search,
        "docs.lsf queries.npy -k 5 --recall 0.99",
        """docs.lsf queries.jsonl --where '{"lang": "en"}' --metadata --json""",
        "docs.lsf - <<< '[0.1, 0.2, 0.3]'",
    )
    add = parser.add_argument
    add("queries", metavar="QUERIES", help="a file that ingest can read, or - for JSON Lines on stdin")
    _add_shared_options(parser)
    add("--exact", action="store_true", help="compare with every item")
    add("--where", type=arguments.where, metavar="JSON", help="only items whose metadata matches")
    add("--metadata", action="store_true", help="also print the metadata of each hit")
    add("--threads", type=arguments.count_up_to(1024), metavar="N", help="default: one for each core")

    parser = arguments.add_command(
        commands, "evaluate", evaluate, "docs.lsf", "docs.lsf queries.npy --recall 0.99"
    )
    parser.add_argument("queries", nargs="?", metavar="QUERIES", help="default: a sample of the stored items")
    _add_shared_options(parser)
    parser.add_argument("--calibrate", action="store_true", help="first base the recall target on QUERIES")


def _add_shared_options(parser: Parser) -> None:
    add = parser.add_argument
    add("-k", type=arguments.count_up_to(MAX_K), default=10, metavar="N", help="hits a query (default: 10)")
    add(
        "--recall",
        type=arguments.recall,
        metavar="R",
        help="the share of true neighbours to find (default: 0.95)",
    )
    add("--json", action="store_true", help="print JSON")
    add("--skip-bad", action="store_true", help="report and count bad queries, and go on")
    arguments.add_batch(parser, "queries read at once")
    arguments.add_file_options(parser, queries=True)


def _queries(call: Call, dim: int, progress: Progress) -> Iterator[Batch]:
    batch_rows = max(1, min(call.batch, _HITS_AT_ONCE // call.k))
    options = arguments.file_options(call)
    source = Source(
        path=call.queries,
        options=options,
        dim=dim,
        batch_rows=batch_rows,
        queries=True,
        on_note=progress.tell,
    )
    skipped = 0
    for batch in read(source):
        for slot in sorted(batch.problems):
            if not call.skip_bad:
                raise InvalidInputError(f"{batch.complaint(source, slot)} (--skip-bad goes on)")
            progress.tell(f"skipped {batch.complaint(source, slot)}")
        skipped += len(batch.problems)
        yield batch
        progress.advance(len(batch), batch.fraction)
    if skipped == progress.rows:
        raise source.error("there are no usable queries in it")
    if skipped:
        source.note(f"skipped {counted(skipped, 'bad row')}")


def search(call: Call) -> None:
    """Find the nearest items to each vector in a file.

    Prints one tab-separated line for each hit: the query's number from 0, the rank,
    the id and the cosine similarity. With --json, one line for each query:
    {"ids": [...], "similarities": [...]}.
    """
    if call.exact and call.recall is not None:
        raise UsageError("--exact finds every neighbour, so it takes no --recall")
    show = _print_json if call.json else _print_lines
    with streamlsf.open(call.index, readonly=True) as index, Progress(call.queries) as progress:
        for batch in _queries(call, index.dim, progress):
            answers = iter(
                index.search_many(
                    batch.good().vectors,
                    call.k,
                    recall=call.recall,
                    where=call.where,
                    exact=call.exact,
                    metadata=call.metadata,
                    threads=call.threads,
                )
            )
            if sys.stdout.isatty():
                progress.erase()
            for slot in range(len(batch)):
                if slot not in batch.problems:
                    show(progress.rows + slot, next(answers))
                elif call.json:  # so that line n still answers query n
                    print(json.dumps({"ids": [], "similarities": [], "error": batch.problems[slot]}))
            sys.stdout.flush()


def _print_json(_: int, hits: Hits) -> None:
    # Through text, so that a float32 prints with its own few digits.
    answer: dict[str, Any] = {"ids": hits.ids, "similarities": [float(str(s)) for s in hits.similarities]}
    if hits.metadata is not None:
        answer["metadata"] = [metadata_to_json(metadata) for metadata in hits.metadata]
    print(json.dumps(answer))


def _print_lines(query: int, hits: Hits) -> None:
    for rank, hit in enumerate(hits, 1):
        shown = str(hit.id)
        cells = [query, rank, shown if shown.isprintable() else json.dumps(shown), f"{hit.similarity:.6f}"]
        if hits.metadata is not None:
            cells.append(json.dumps(metadata_to_json(hit.metadata), ensure_ascii=False))
        print("\t".join(map(str, cells)))


def evaluate(call: Call) -> None:
    """Measure recall and latency against exact search."""
    if call.calibrate and call.queries is None:
        raise UsageError("--calibrate needs a file of QUERIES")
    with streamlsf.open(call.index, readonly=not call.calibrate) as index:
        queries: NDArray[Any] | None = None
        if call.queries is not None:
            with Progress(call.queries) as progress:
                queries = np.concatenate(
                    [batch.good().vectors for batch in _queries(call, index.dim, progress)]
                )
            if call.calibrate:
                index.calibrate(queries)
                tell("calibrated; other queries than these give a fairer measure of recall")
        result = index.evaluate(queries, call.k, recall=call.recall)
    if call.json:
        print(json.dumps(dataclasses.asdict(result)))
        return
    mean, median, tail = (
        f"{1e3 * s:,.3f} ms" for s in (result.mean_seconds, result.p50_seconds, result.p99_seconds)
    )
    print_fields(
        [
            ("queries", f"{result.queries:,}"),
            (f"recall@{result.k}", f"{result.recall:.4f} (target {result.target:g})"),
            ("latency", f"mean {mean}, p50 {median}, p99 {tail}"),
        ]
    )
