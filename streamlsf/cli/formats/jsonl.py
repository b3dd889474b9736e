"""JSON Lines: on each line an object, or a bare vector."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from streamlsf.cli.formats.batch import BadRowError, Batch, Row, Source, excerpt
from streamlsf.cli.formats.columns import ID_NAMES, choose_columns, fold
from streamlsf.cli.formats.scalars import looks_like_vector, to_id, to_metadata, to_vector
from streamlsf.cli.formats.text import BLANKS, Lines, NumberedRow, gather

_SAMPLE_LINES = 100
_ONE_DOCUMENT = re.compile(r"\s*(\[\s*(\{|\[|$)|\{\s*$)")


def read_jsonl(lines: Lines) -> Iterator[Batch]:
    source = lines.source
    sample = [line for line in lines.sample(_SAMPLE_LINES) if line.strip(BLANKS)]
    if sample and _ONE_DOCUMENT.match(sample[0]):
        raise source.error(
            "this is one JSON array or indented JSON, not JSON Lines; put each row on a line of its own, "
            "for example with `jq -c '.[]'` for an array"
        )
    records = _records(sample)
    # A pipe may open with bad lines, and nothing can be decided on those.
    while not records and lines.is_pipe and len(sample) < _SAMPLE_LINES:
        longer = [line for line in lines.sample(10 * _SAMPLE_LINES, len(sample) + 1) if line.strip(BLANKS)]
        if len(longer) == len(sample):
            break
        sample, records = longer, _records(longer)
    fields = _Fields(source, records)
    return gather(lines, _rows(lines, fields), has_ids=fields.id is not None)


def _records(sample: list[str]) -> list[dict[str, Any]]:
    records = []
    for line in sample:
        with suppress(BadRowError):
            records.append(_parse(line))
    return records


def _parse(line: str) -> dict[str, Any]:
    try:
        value = json.loads(line)
    except json.JSONDecodeError as error:
        raise BadRowError(
            f"not valid JSON at character {error.pos + 1} ({error.msg}): {excerpt(line)}"
        ) from None
    except (ValueError, RecursionError):
        raise BadRowError("the JSON nests too deeply or holds an enormous number") from None
    if isinstance(value, list):
        return {"vector": value}
    if not isinstance(value, dict):
        raise BadRowError(f"expected a JSON object or a vector, found {excerpt(line)}")
    return value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _is_vector(value: Any) -> bool:
    if isinstance(value, str):
        return looks_like_vector(value)
    return isinstance(value, list) and bool(value) and _is_number(value[0])


class _Fields:
    """The keys that hold the id and the vector, judged by the first records."""

    def __init__(self, source: Source, records: list[dict[str, Any]]) -> None:
        self._source = source
        self.id: str | None = None
        self._vector, self._dropped = ["vector"], []
        if not records:
            return
        # Records may spell one key in different letter cases. Only keys that share a record differ.
        keys: dict[str, None] = {}
        for record in records:
            respelt = {fold(key) for key in keys if key not in record}
            keys |= dict.fromkeys(key for key in record if fold(key) not in respelt)
        names = list(keys)
        values = [[record[name] for record in records if name in record] for name in names]
        columns = choose_columns(
            source,
            names,
            lists={c for c, column in enumerate(values) if any(map(_is_vector, column))},
            numbers={c for c, column in enumerate(values) if any(map(_is_number, column))},
            sample=values.__getitem__,
        )
        source.note(columns.describe(names))
        self.id = None if columns.id is None else names[columns.id]
        self._vector = [names[c] for c in columns.vector]
        used = {columns.id, *columns.vector, *columns.metadata}
        self._dropped = [name for c, name in enumerate(names) if c not in used]

    def row(self, record: dict[str, Any]) -> Row:
        parts = [_pop(record, key) for key in self._vector]
        vector = to_vector(parts if len(parts) > 1 else parts[0])
        options = self._source.options
        if self._source.queries:
            return Row(None, vector)
        item_id = None
        if self.id is not None:
            item_id = to_id(_pop(record, self.id), options.id_type)
        elif not options.no_ids and any(fold(key) in ID_NAMES for key in record):
            raise BadRowError("this row has an id, but the first rows have none; --no-ids numbers them all")
        for key in self._dropped:
            record.pop(key, None)
        return Row(item_id, vector, to_metadata(record))


def _pop(record: dict[str, Any], key: str) -> Any:
    if key not in record:
        key = next((other for other in record if fold(other) == fold(key)), key)
    return record.pop(key, None)


def _rows(lines: Lines, fields: _Fields) -> Iterator[NumberedRow]:
    for number, line in lines.numbered():
        try:
            lines.check_decoded(line, number)
            yield number, fields.row(_parse(line))
        except BadRowError as problem:
            yield number, problem
