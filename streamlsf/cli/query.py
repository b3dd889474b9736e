"""`streamlsf search` and `streamlsf evaluate`."""

from __future__ import annotations

import argparse
import dataclasses
import json
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import streamlsf
from streamlsf.cli import arguments, hit_lines
from streamlsf.cli.arguments import Call, Commands, Parser, UsageError
from streamlsf.cli.console import Progress, counted, print_fields, tell
from streamlsf.cli.formats.batch import Batch, FormatError, Source
from streamlsf.cli.formats.directories import data_files
from streamlsf.cli.formats.reading import read
from streamlsf.cli.id_types import add_id_type, missing_ids, typed_id
from streamlsf.cli.refusals import refused_vectors
from streamlsf.cli.where_hints import warn_of_unknown_fields
from streamlsf.limits import MAX_K
from streamlsf.results import Hits

# Bounds the memory that the answers to one group of queries take.
_HITS_AT_ONCE = 1_000_000


class _GivenCount(argparse.Action):
    """A range search is limited only by a -k that the user has given."""

    def __call__(self, parser: Any, call: Call, value: Any, option: str | None = None) -> None:
        call.k = call.limit = value


def register(commands: Commands) -> None:
    parser = arguments.add_reading_command(
        commands,
        "search",
        search,
        "docs.lsf queries.npy -k 5 --recall 0.99",
        """docs.lsf queries.jsonl --where '{"lang": "en"}' --metadata --json""",
        "docs.lsf --id intro 42 --max-distance 0.2",
        "docs.lsf - <<< '[0.1, 0.2, 0.3]'",
    )
    add = parser.add_argument
    add("queries", nargs="?", metavar="QUERIES", help="a file that ingest can read, or - for JSON on stdin")
    add("--id", nargs="+", action="extend", dest="ids", metavar="ID", help="stored items as the queries")
    add_id_type(parser)
    _add_shared_options(parser)
    bound = parser.add_mutually_exclusive_group().add_argument
    finite = arguments.number_where(lambda value: True, "that is finite")
    bound(
        "--min-similarity",
        type=finite,
        metavar="S",
        help="all items at least this similar, up to -k if given",
    )
    bound(
        "--max-distance", type=finite, metavar="D", help="all items within this distance, up to -k if given"
    )
    add("--exact", action="store_true", help="compare with every item")
    arguments.add_where(parser, "only items whose metadata matches")
    add("--distances", action="store_true", help="print distances, which are lower for nearer items")
    add("--metadata", action="store_true", help="also print the metadata of each hit")
    add("--threads", type=arguments.count_up_to(1024), metavar="N", help="default: one for each core")

    parser = arguments.add_reading_command(
        commands, "evaluate", evaluate, "docs.lsf", "docs.lsf queries.npy --recall 0.99"
    )
    parser.add_argument("queries", nargs="?", metavar="QUERIES", help="default: a sample of the stored items")
    _add_shared_options(parser)
    parser.add_argument("--calibrate", action="store_true", help="first base the recall target on QUERIES")


def _add_shared_options(parser: Parser) -> None:
    add = parser.add_argument
    parser.set_defaults(limit=None)
    add(
        "-k",
        type=arguments.count_up_to(MAX_K),
        action=_GivenCount,
        default=10,
        metavar="N",
        help="hits a query (default: 10)",
    )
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


def _queries(call: Call, index: streamlsf.Index, progress: Progress) -> Iterator[Batch]:
    skipped = 0
    files = data_files([call.queries], call.format, progress.tell)
    for file in files:
        source = Source(
            path=file.path,
            options=dataclasses.replace(arguments.file_options(call), id_type=None),
            dim=index.dim,
            metric=index.metric,
            batch_rows=_queries_at_once(call),
            queries=True,
            on_note=progress.tell,
        )
        for batch in read(source):
            batch.problems |= refused_vectors(batch, index.metric)
            for slot in sorted(batch.problems):
                if not call.skip_bad:
                    raise FormatError(f"{batch.complaint(source, slot)} (--skip-bad goes on)")
                progress.tell(f"skipped {batch.complaint(source, slot)}")
            skipped += len(batch.problems)
            yield batch
            progress.advance(len(batch), batch.fraction if len(files) == 1 else None)
    whole = Source(path=call.queries, on_note=progress.tell)
    if skipped == progress.rows:
        raise whole.error("there are no usable queries in it")
    if skipped:
        whole.note(f"skipped {counted(skipped, 'bad row')}")


def _stored_queries(call: Call, index: streamlsf.Index, progress: Progress) -> Iterator[Batch]:
    items = index.get([typed_id(text, call.id_type, index) for text in call.ids])
    if None in items:
        raise missing_ids(call.ids, items)
    vectors = np.array([item.vector for item in items if item is not None])
    for first in range(0, len(vectors), step := _queries_at_once(call)):
        rows = range(first, min(first + step, len(vectors)))
        yield Batch(vectors=vectors[first : rows.stop], places=rows, end=rows.stop, fraction=None)
        progress.advance(len(rows), rows.stop / len(vectors))


def _queries_at_once(call: Call) -> int:
    return int(max(1, min(call.batch, _HITS_AT_ONCE // call.k)))


def search(call: Call) -> None:
    """Find the nearest items to each vector in a file, or to stored items.

    Prints one tab-separated line for each hit: the query's number from 0, the rank,
    the id and the similarity. That is the cosine, the dot product, or minus the
    Euclidean distance. With --json, one line for each query:
    {"ids": [...], "similarities": [...]}.
    """
    if (call.queries is None) == (call.ids is None):
        raise UsageError("give either a file of QUERIES or --id (see `streamlsf search --help`)")
    if call.exact and call.recall is not None:
        raise UsageError("--exact finds every neighbour, so it takes no --recall")
    with arguments.open_for_reading(call) as index, Progress(call.queries or "search") as progress:
        warn_of_unknown_fields(index, call.where)
        for batch in (_stored_queries if call.ids else _queries)(call, index, progress):
            answers = _answers(call, index, batch.good().vectors)
            if sys.stdout.isatty():
                progress.erase()
            for slot in range(len(batch)):
                if slot in batch.problems:
                    if call.json:  # so that line n still answers query n
                        distances = call.distances or index.metric != "cosine"
                        hit_lines.print_json_error(batch.problems[slot], distances=distances)
                elif call.json:
                    hit_lines.print_json(next(answers), distances=call.distances)
                else:
                    hit_lines.print_lines(progress.rows + slot, next(answers), distances=call.distances)
            sys.stdout.flush()


def _answers(call: Call, index: streamlsf.Index, queries: NDArray[Any]) -> Iterator[Hits]:
    shared = {"recall": call.recall, "where": call.where, "exact": call.exact, "metadata": call.metadata}
    if call.min_similarity is None and call.max_distance is None:
        return iter(index.search_many(queries, call.k, threads=call.threads, **shared))
    bounds = {"min_similarity": call.min_similarity, "max_distance": call.max_distance}
    return (index.within(query, limit=call.limit, **bounds, **shared) for query in queries)


def evaluate(call: Call) -> None:
    """Measure recall and latency against exact search."""
    if call.calibrate and call.queries is None:
        raise UsageError("--calibrate needs a file of QUERIES")
    if call.calibrate and call.immutable:
        raise UsageError("--calibrate writes to the index, so it cannot go with --immutable")
    with streamlsf.open(call.index) if call.calibrate else arguments.open_for_reading(call) as index:
        queries: NDArray[Any] | None = None
        if call.queries is not None:
            with Progress(call.queries) as progress:
                queries = np.concatenate([batch.good().vectors for batch in _queries(call, index, progress)])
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
