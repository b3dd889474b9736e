"""JSON Lines: on each line an object, or a bare vector."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from streamlsf.cli.formats.batch import BadRowError, Batch, NumberedRow, Source, excerpt
from streamlsf.cli.formats.bulk_lines import ParsedLine, action_of, bulk_fields, documents
from streamlsf.cli.formats.json_documents import begins_document, read_document
from streamlsf.cli.formats.json_tables import is_pandas_split, rows_of
from streamlsf.cli.formats.objects import SAMPLE_RECORDS, Fields, as_record
from streamlsf.cli.formats.text import BLANKS, Lines, gather


def read_json(lines: Lines) -> Iterator[Batch]:
    source = lines.source
    if source.options.rows is not None or begins_document(lines):
        return read_document(lines)
    sample = [line for line in lines.sample(SAMPLE_RECORDS) if line.strip(BLANKS)]
    records = _records(source, sample)
    if records and not source.labels and action_of(records[0]):
        return _read_bulk(lines)
    # What stands around a document is then named as the fault, and not its keys.
    alone = sum(not line.startswith(("```", "//", "#")) for line in sample) == 1 and (
        lines.all_read or not lines.is_pipe
    )
    if records and (is_pandas_split(records[0]) or (alone and rows_of(source, records[0]) is not None)):
        return read_document(lines)
    # A pipe may open with bad lines, and nothing can be decided on those.
    while not records and lines.is_pipe and len(sample) < SAMPLE_RECORDS:
        longer = [line for line in lines.sample(10 * SAMPLE_RECORDS, len(sample) + 1) if line.strip(BLANKS)]
        if len(longer) == len(sample):
            break
        sample, records = longer, _records(source, longer)
    fields = Fields(source, records)
    return gather(lines, _rows(source, fields, _parsed(lines)), has_ids=fields.id is not None)


def _read_bulk(lines: Lines) -> Iterator[Batch]:
    source = lines.source
    fields = bulk_fields(source, _records(source, lines.sample(2 * SAMPLE_RECORDS, at_least=2)))
    return gather(
        lines, _rows(source, fields, documents(source, _parsed(lines))), has_ids=fields.id is not None
    )


def _records(source: Source, sample: list[str]) -> list[dict[str, Any]]:
    records = []
    for line in sample:
        with suppress(BadRowError):
            records.append(as_record(source, _parse(line)))
    return records


def _parse(line: str) -> Any:
    try:
        return json.loads(line)
    except json.JSONDecodeError as error:
        raise BadRowError(
            f"not valid JSON at character {error.pos + 1} ({error.msg}): {excerpt(line)}"
        ) from None
    except (ValueError, RecursionError):
        raise BadRowError("the JSON nests too deeply or holds an enormous number") from None


def _parsed(lines: Lines) -> Iterator[ParsedLine]:
    for number, line in lines.numbered():
        try:
            lines.check_decoded(line, number)
            yield number, _parse(line)
        except BadRowError as problem:
            yield number, problem


def _rows(source: Source, fields: Fields, parsed: Iterable[ParsedLine]) -> Iterator[NumberedRow]:
    for number, value in parsed:
        try:
            yield number, value if isinstance(value, BadRowError) else fields.row(as_record(source, value))
        except BadRowError as problem:
            yield number, problem
