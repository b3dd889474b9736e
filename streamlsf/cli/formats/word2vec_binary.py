"""word2vec's binary form: a line with the count and the dimension, then each token and its float32s."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from streamlsf.cli.formats.batch import BadRowError, Batch, Row, Source, excerpt, gather_counted
from streamlsf.cli.formats.text import read_chunk, unzipped
from streamlsf.cli.formats.words import token_row
from streamlsf.limits import MAX_ID_BYTES

_HEADER = re.compile(rb" *([0-9]{1,18}) +([0-9]{1,18}) *\r?\n")
_FIRST_LINE_OF_TEXT = re.compile(rb"[^\n]*?[ \t][-+0-9.,eE \t]{2,}(\r?\n|\r?\Z)")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


def is_binary(head: bytes, *, expected: bool) -> bool:
    """The text form has the same header. Unless binary is `expected`, it takes bytes that no text has."""
    header = _HEADER.match(head)
    if header is None:
        return False
    body = head[header.end() :].lstrip(b"\r\n")
    line = _FIRST_LINE_OF_TEXT.match(body)
    if line and (len(line[0].split()) > int(header[2]) or not line[1]) and not _CONTROL.search(line[0]):
        return False
    return expected or bool(_CONTROL.search(body))


def read_word2vec_binary(source: Source, file: io.BufferedReader) -> Iterator[Batch]:
    stream = unzipped(file)
    head = b""
    while len(head) < 64 and (more := read_chunk(source, stream)):
        head += more
    if (header := _HEADER.match(head)) is None:
        raise source.error("not a word2vec file: it does not begin with a count and a dimension")
    count, dim = int(header[1]), int(header[2])
    source.check_dim(dim)
    size = os.fstat(file.fileno()).st_size
    records = islice(_records(source, stream, head[header.end() :], count, dim), source.start, None)
    return gather_counted(
        source,
        (_row(source, token, vector) for token, vector in records),
        has_ids=not (source.options.no_ids or source.queries),
        fraction=lambda: file.tell() / size if size else None,
    )


def _records(
    source: Source, stream: io.BufferedIOBase, data: bytes, count: int, dim: int
) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    for row in range(count):
        while len(data) - at < MAX_ID_BYTES + 4 * dim + 2 and (more := read_chunk(source, stream)):
            data, at = data[at:] + more, 0
        space = data.find(b" ", at, at + MAX_ID_BYTES + 2)
        if space < 0 or space + 1 + 4 * dim > len(data):
            raise source.error(f"the header promises {count:,} rows, but row {row:,} is cut short or damaged")
        # The original tool ends each row with a line break, and gensim does not.
        yield data[at:space].removeprefix(b"\n"), data[space + 1 : space + 1 + 4 * dim]
        at = space + 1 + 4 * dim
    if (data[at:] + read_chunk(source, stream)).strip():
        raise source.error(f"the header promises {count:,} rows of {dim:,} float32, but more data follows")


def _row(source: Source, token: bytes, vector: bytes) -> Row | BadRowError:
    encoding = source.options.encoding or "utf-8"
    try:
        return token_row(source, token.decode(encoding), np.frombuffer(vector, "<f4"))
    except UnicodeError:
        return BadRowError(f"the token {excerpt(token)} is not valid {encoding}; see --encoding")
    except BadRowError as problem:
        return problem
