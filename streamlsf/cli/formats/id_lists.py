"""Files of labels that hold nothing but ids: text with one on each line, or a .npy array."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterator

from streamlsf.cli.formats.batch import NO_VECTOR, BadRowError, Batch, NumberedRow, Row, Source
from streamlsf.cli.formats.columns import fold, id_names
from streamlsf.cli.formats.matrices import npy_array
from streamlsf.cli.formats.named_arrays import NamedArray, read_named_arrays
from streamlsf.cli.formats.scalars import is_integer, to_id
from streamlsf.cli.formats.text import BLANKS, TYPE_SAMPLE_LINES, Lines, gather


def is_id_list(lines: Lines) -> bool:
    """Ids may hold commas, so it takes a tab, a header or JSON to make text of no known suffix a table."""
    first = lines.beginning().partition("\n")[0]
    cells = re.split("[,;|]", first)
    has_header = len(cells) > 1 and any(fold(cell.strip('"')) in id_names(lines.source) for cell in cells)
    return not (
        lines.source.options.delimiter or "\t" in first.strip() or first.startswith('{"') or has_header
    )


def read_id_list(lines: Lines) -> Iterator[Batch]:
    options = lines.source.options
    sample = [text for line in lines.sample(TYPE_SAMPLE_LINES) if (text := line.strip(BLANKS))]
    numbered = lines.numbered()
    # A vocabulary may well begin with the word "id", so only the user can call that a header.
    if options.header and next(numbered, None):
        del sample[:1]
    integers = options.id_type != "str" and all(map(is_integer, sample))

    def rows() -> Iterator[NumberedRow]:
        for number, line in numbered:
            text = line.strip(BLANKS)
            value = int(text) if integers and is_integer(text) else text
            try:
                lines.check_decoded(line, number)
                if options.no_ids:
                    yield number, Row(None, NO_VECTOR, {"label": value})
                else:
                    yield number, Row(to_id(value, options.id_type), NO_VECTOR)
            except BadRowError as problem:
                yield number, problem

    return gather(lines, rows(), has_ids=not options.no_ids, id_type_guessed=True)


def read_id_array(source: Source, file: io.BufferedReader) -> Iterator[Batch]:
    array = npy_array(source, file, os.fstat(file.fileno()).st_size, "it")
    shape = array.shape[:1] if array.shape[1:] == (1,) else array.shape
    column = NamedArray(shape, False, lambda rows: array.read(rows).reshape(-1))
    return read_named_arrays(source, {"label" if source.options.no_ids else "id": column})
