"""GloVe and word2vec text: on each line a token and its numbers. Nothing is quoted or escaped."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Any

from numpy.typing import NDArray

from streamlsf.cli.formats.batch import BadRowError, Batch, NumberedRow, Row, Source, excerpt
from streamlsf.cli.formats.scalars import is_component, is_fractional, parse_components, to_id, whole_number
from streamlsf.cli.formats.text import BLANKS, Lines, first_rows, gather
from streamlsf.limits import MAX_DIM

_SAMPLE_LINES = 200
_HEADER = re.compile(r"[ \t]*([0-9]{1,18})[ \t]+([0-9]{1,9})[ \t]*")


def split_fields(line: str) -> list[str]:
    """Splits at spaces and tabs only: real tokens hold other kinds of white space."""
    return [field for field in line.rstrip(BLANKS).replace("\t", " ").split(" ") if field]


def trailing_numbers(fields: Sequence[str]) -> int:
    """Numbers far beyond the limit of a vector are only counted."""
    checked = fields[-2 * MAX_DIM :]
    count = sum(1 for _ in takewhile(is_component, reversed(checked)))
    return len(fields) - (not is_component(fields[0])) if 0 < count == len(checked) else count


def is_comment(fields: Sequence[str]) -> bool:
    """`#` is also a token, but then its numbers follow."""
    return bool(fields) and fields[0].startswith("#") and trailing_numbers(fields) < 2


def warn_of_counting_column(source: Source, rows: Sequence[Sequence[str]]) -> None:
    """`numpy.savetxt` writes ids like any other number."""
    firsts = [whole_number(cells[0]) for cells in rows if cells]
    counted = sorted({first for first in firsts if first is not None})
    if (
        len(firsts) > 1
        and firsts == counted
        and any(whole_number(cells[-1]) is None for cells in rows if cells)
    ):
        source.note(
            "warning: the first column holds rising whole numbers, and is read as part of the vector; "
            "--id-column 1 takes the ids from it"
        )


def read_words(lines: Lines) -> Iterator[Batch]:
    source = lines.source
    sample = [line for line in lines.sample(_SAMPLE_LINES, 2) if line.strip(BLANKS)]
    if not sample:
        return
    if source.options.vector_column is not None or source.options.id_column not in (None, "1"):
        raise source.error("GloVe and word2vec text has no named columns; for a table, pass --format csv")
    sample = [line for line in sample if not is_comment(split_fields(line))] or sample
    rows = first_rows(map(split_fields, sample), len)
    promised = None
    if header := _header(source, sample[0], rows[1:]):
        (promised, dim), has_tokens = header, True
        while lines.peek() != sample[0]:
            lines.advance()
        lines.advance()
    else:
        has_tokens = _has_tokens(source, rows)
        lengths = Counter(trailing_numbers(fields[has_tokens:]) for fields in rows)
        del lengths[0]
        if not lengths:
            raise source.error(
                f"found no vectors in lines such as {excerpt(sample[0])}; try another --format"
            )
        # A token can end in a number and so lengthen its row. Of equally common lengths, trust the first.
        dim = lengths.most_common(1)[0][0]
    source.check_dim(dim)
    decimal_mark = source.options.decimal or ("," if any("," in fields[-1] for fields in rows[-3:]) else ".")

    seen = 0
    has_ids = has_tokens and not (source.options.no_ids or source.queries)
    for batch in gather(lines, _rows(lines, dim, has_tokens, decimal_mark), has_ids=has_ids):
        seen += len(batch)
        yield batch
    if promised not in (None, seen) and not source.start:
        source.note(f"warning: the first line promises {promised:,} rows, but the file holds {seen:,}")


def _header(source: Source, line: str, rows: Sequence[Sequence[str]]) -> tuple[int, int] | None:
    """The count and the dimension, if the line is word2vec's header."""
    match = _HEADER.fullmatch(line)
    if not match or source.options.header is False:
        return None
    count, dim = int(match[1]), int(match[2])
    if source.options.header or any(len(fields) > 2 for fields in rows) or (dim == 1 and count == len(rows)):
        return count, dim
    return (count, dim) if count == len(rows) == 0 else None


def _has_tokens(source: Source, rows: Sequence[Sequence[str]]) -> bool:
    """Tells tokens that happen to be numbers from a bare matrix, as `numpy.savetxt` writes."""
    matrix = [fields for fields in rows if fields and trailing_numbers(fields) == len(fields)]
    if source.options.id_column is not None or 2 * len(matrix) <= len(rows):
        return True
    if source.options.no_ids:
        return False
    if len(matrix) < len(rows) and not all(is_fractional(fields[0]) for fields in matrix):
        return True
    if source.queries and source.dim:
        return len(matrix[0]) > source.dim
    firsts = [fields[0] for fields in matrix]
    if any(map(is_fractional, firsts)) or len(set(firsts)) < len(firsts):
        warn_of_counting_column(source, matrix)
        return False
    raise source.error(
        "the first number of each line could be an id or part of the vector; pass --id-column 1 or --no-ids"
    )


def _split_token(line: str, dim: int) -> tuple[str, list[str]]:
    line = line.rstrip(BLANKS)
    token, *numbers = line.replace("\t", " ").rsplit(" ", dim)
    if len(numbers) < dim or "" in numbers:  # too short, or aligned with runs of spaces
        fields = split_fields(line)
        if len(fields) <= dim:
            raise BadRowError(f"expected a token and {dim} numbers, found {len(fields)} fields in all")
        numbers = fields[-dim:]
        token = line
        for number in reversed(numbers):
            token = token.rstrip(" \t").removesuffix(number)
    # The white space itself is the token in some vocabularies.
    token = line[: len(token)].strip(" \t") or line[: len(token)]
    if not token:
        raise BadRowError(f"expected a token and {dim} numbers, found only the numbers")
    # "route 66" is a token, but in "route 0.66" one number too many is far more likely.
    last = split_fields(token)[1:][-1:]
    if last and is_component(last[0]) and (is_fractional(last[0]) or not any(map(is_fractional, numbers))):
        raise BadRowError(f"the token {excerpt(token)} ends in a number, so the vector has more than {dim}")
    return token, numbers


def token_row(source: Source, token: str, vector: NDArray[Any]) -> Row:
    if source.queries:
        return Row(None, vector)
    if source.options.no_ids:
        return Row(None, vector, {"token": token})
    # `numpy.savetxt` writes the id 10 as 1.000e+01.
    whole = whole_number(token) if source.options.id_column and "e+" in token else None
    return Row(to_id(token if whole is None else whole, source.options.id_type), vector)


def _rows(lines: Lines, dim: int, has_tokens: bool, decimal_mark: str) -> Iterator[NumberedRow]:
    for number, line in lines.numbered():
        try:
            lines.check_decoded(line, number)
            token, numbers = _split_token(line, dim) if has_tokens else (None, split_fields(line))
            vector = parse_components(numbers, decimal_mark)
            yield number, Row(None, vector) if token is None else token_row(lines.source, token, vector)
        except BadRowError as problem:
            if not (line.startswith("#") and (not has_tokens or is_comment(split_fields(line)))):
                yield number, problem
