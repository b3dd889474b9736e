"""JSON objects to rows, whether they come from JSON Lines or from one document."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from streamlsf.cli.formats.batch import NO_VECTOR, BadRowError, FormatError, Row, Source, excerpt
from streamlsf.cli.formats.columns import ID_NAMES, choose_columns, fold
from streamlsf.cli.formats.extended_json import unwrapped
from streamlsf.cli.formats.json_tables import rows_hint
from streamlsf.cli.formats.nested import Steps, dotted, nested_columns, take_out
from streamlsf.cli.formats.scalars import is_number, is_vector, to_id, to_metadata, to_vector

SAMPLE_RECORDS = 100


def as_record(source: Source, value: Any) -> dict[str, Any]:
    """A bare list is a vector, and in a file of labels a bare value is an id."""
    if isinstance(value, dict):
        # Every document of MongoDB has an _id. A path such as _id.$oid asks for the wrappers as they stand.
        return unwrapped(value) if "_id" in value and "$" not in (source.options.id_column or "") else value
    if source.labels:
        return {"label" if source.options.no_ids else "id": value}
    if not isinstance(value, list):
        raise BadRowError(f"expected a JSON object or a vector, found {excerpt(value)}")
    return {"vector": value}


class Fields:
    """The keys that hold the id and the vector, judged by the first records."""

    def __init__(self, source: Source, records: list[dict[str, Any]]) -> None:
        self._source = source
        self.id: Steps | None = None
        self._vector: list[Steps] = [] if source.labels else [("vector",)]
        self._dropped: list[str] = []
        if not records:
            return
        # Records may spell one key in different letter cases. Only keys that share a record differ.
        keys: dict[str, None] = {}
        for record in records:
            respelt = {fold(key) for key in keys if key not in record}
            keys |= dict.fromkeys(key for key in record if fold(key) not in respelt)
        found: dict[Steps, list[Any]] = {(key,): [r[key] for r in records if key in r] for key in keys}
        found |= nested_columns(source, records)
        paths, values = list(found), list(found.values())
        names = [dotted(path) for path in paths]
        # In the results of an OpenAI batch, `id` belongs to the request and `custom_id` to the user.
        is_batch_result = "custom_id" in keys and any(name.startswith("response.body.") for name in names)
        if is_batch_result and source.options.id_column is None:
            source = replace(source, options=replace(source.options, id_column="custom_id"))
        try:
            columns = choose_columns(
                source,
                names,
                lists={c for c, column in enumerate(values) if any(map(is_vector, column))},
                numbers={c for c, column in enumerate(values) if any(map(is_number, column))},
                sample=values.__getitem__,
                nested=range(len(keys), len(names)),
            )
        except FormatError as error:
            raise FormatError(f"{error}{rows_hint(source, records[0])}") from None
        source.note(columns.describe(names))
        self.id = None if columns.id is None else paths[columns.id]
        self._vector = [paths[c] for c in columns.vector]
        used = {columns.id, *columns.vector, *columns.metadata}
        self._dropped = [key for c, key in enumerate(keys) if c not in used]

    def row(self, record: dict[str, Any]) -> Row:
        source, options = self._source, self._source.options
        parts = [take_out(source, record, path) for path in self._vector]
        vector = to_vector(parts if len(parts) > 1 else parts[0]) if parts else NO_VECTOR
        if source.queries:
            return Row(None, vector)
        item_id = None
        if self.id is not None:
            item_id = to_id(take_out(source, record, self.id), options.id_type)
        elif not options.no_ids and any(fold(key) in ID_NAMES for key in record):
            raise BadRowError("this row has an id, but the first rows have none; --no-ids numbers them all")
        for key in self._dropped:
            record.pop(key, None)
        return Row(item_id, vector, to_metadata(record))
