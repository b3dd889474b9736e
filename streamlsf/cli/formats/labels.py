"""Pairs the rows of a file of vectors with those of a second file, which holds their ids and metadata."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from streamlsf.cli.formats.batch import STDIN, Batch, FormatError, Options, Source, excerpt
from streamlsf.cli.formats.columns import ID_NAMES, fold
from streamlsf.cli.formats.detection import TEXT_FORMATS, format_of
from streamlsf.cli.formats.reading import read
from streamlsf.results import Metadata

_IDS_CHECKED = 100_000


class _Label(NamedTuple):
    batch: Batch
    id: Any
    metadata: Metadata | None
    problem: str | None


def read_with_labels(source: Source, labels_path: str) -> Generator[Batch, None, None]:
    """Here `start` and each batch's `end` count rows, since no other measure fits both files."""
    vectors, labels = _sources(source, labels_path)
    label_count = _check_labels(labels)
    # One row too many or too few may shift all others, so nothing is given before both have been counted.
    if _is_file(vectors) and (count := _count_rows(vectors)) != label_count:
        if label_count != count + 1 or not _begins_with_its_name(labels):
            raise _mismatch(vectors, f"{count:,}", labels, label_count)
        labels, label_count = replace(labels, options=replace(labels.options, header=True)), count
    done = 0
    with closing(read(vectors)) as batches, closing(_labels(labels)) as rows:
        for batch in batches:
            paired = list(islice(rows, len(batch)))
            if len(paired) < len(batch):
                raise _mismatch(vectors, f"more than {label_count:,}", labels, label_count)
            known, done = max(0, source.start - done), done + len(batch)
            if known < len(batch):
                joined = replace(_join(batch, paired), end=done)
                yield joined.take(range(known, len(batch))) if known else joined
    if done != label_count:
        raise _mismatch(vectors, f"{done:,}", labels, label_count)


def _sources(source: Source, labels_path: str) -> tuple[Source, Source]:
    """Flags about ids and metadata go to the labels. Those about text go to the vectors, if they are text."""
    options = source.options
    of_labels = replace(options, format=None, vector_column=None)
    of_vectors = Options(
        format=options.format,
        vector_column=options.vector_column,
        no_ids=options.no_ids or options.id_column is not None,
        id_type=options.id_type,
        encoding=options.encoding,
        keep_case=options.keep_case,
    )
    kind = _kind(source)
    if kind in (None, "jsonl", "json"):
        of_labels, of_vectors = replace(of_labels, rows=None), replace(of_vectors, rows=options.rows)
    if kind in (None, *TEXT_FORMATS):
        of_labels = replace(of_labels, delimiter=None, header=None, escapes=None)
        of_vectors = replace(
            of_vectors,
            delimiter=options.delimiter,
            header=options.header,
            escapes=options.escapes,
            decimal=options.decimal,
        )
    labels = Source(path=labels_path, options=of_labels, labels=True, on_note=source.on_note)
    return replace(source, options=of_vectors, start=0), labels


def _is_file(source: Source) -> bool:
    return source.path != STDIN and os.path.isfile(source.path)


def _kind(source: Source) -> str | None:
    if not _is_file(source):
        return None
    with open(source.path, "rb") as file:
        return format_of(source, file.peek(32))


def _labels(source: Source) -> Generator[_Label, None, None]:
    for batch in read(source):
        for slot in range(len(batch)):
            yield _Label(
                batch,
                None if batch.ids is None else batch.ids[slot],
                None if batch.metadata is None else batch.metadata[slot],
                batch.complaint(source, slot) if slot in batch.problems else None,
            )


def _check_labels(source: Source) -> int:
    """Returns their number. Class labels taken for ids would leave one item of each class."""
    count, seen = 0, set()
    for count, label in enumerate(_labels(source), 1):
        if count > _IDS_CHECKED or label.problem or label.id is None or source.options.id_column is not None:
            continue
        if label.id in seen:
            raise source.error(
                f"{excerpt(label.id)} occurs twice; pass --no-ids to keep these labels as metadata, "
                "or name them with --id-column to let the later row replace the earlier"
            )
        seen.add(label.id)
    return count


def _begins_with_its_name(source: Source) -> bool:
    with closing(_labels(source)) as labels:
        first = next(labels)
    return first.batch.unit == "line" and fold(str(first.id)) in ID_NAMES


def _count_rows(source: Source) -> int:
    count = 0
    with closing(read(source)) as batches:
        for batch in batches:
            if batch.total is not None:
                return batch.total
            count += len(batch)
    return count


def _mismatch(vectors: Source, count: str, labels: Source, label_count: int) -> FormatError:
    return vectors.error(
        f"it has {count} rows, but {labels.name} has {label_count:,}; "
        "if a first line was mistaken, pass --header or --no-header, or give the labels a header"
    )


def _join(batch: Batch, labels: list[_Label]) -> Batch:
    problems = {slot: label.problem for slot, label in enumerate(labels) if label.problem} | batch.problems
    own: Iterator[Metadata | None] = iter(batch.metadata or [None] * len(batch))
    metadata = [(next(own) or {}) | (label.metadata or {}) or None for label in labels]
    joined = replace(batch, metadata=metadata, problems=problems)
    if labels[0].batch.ids is None:
        return joined
    for slot, own_id in enumerate(batch.ids or ()):
        if str(own_id) != str(labels[slot].id):
            problems.setdefault(
                slot,
                f"its id is {excerpt(own_id)}, but the labels have {excerpt(labels[slot].id)}; "
                "--id-column takes the ids from the labels all the same",
            )
    return replace(
        joined, ids=[label.id for label in labels], id_type_guessed=labels[0].batch.id_type_guessed
    )
