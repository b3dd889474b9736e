"""Single values: numbers, vectors and ids as files spell them, and metadata as JSON."""

from __future__ import annotations

import datetime
import decimal
import json
import re
import uuid
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamlsf.cli.formats.batch import BadRowError, excerpt, too_many_dimensions
from streamlsf.cli.formats.tagged_json import from_json
from streamlsf.limits import MAX_DIM
from streamlsf.results import Id, Metadata

MISSING = frozenset({"na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n"})
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_COMPONENT = re.compile(r"[-+−]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|nan|inf|infinity)", re.I | re.ASCII)
# How Python prints arrays, tensors and lists of NumPy scalars.
_ARRAY_CALL = re.compile(r"(?:array|tensor)\((\[.*\])[^\]]*\)", re.DOTALL)
_SCALAR_CALL = re.compile(r"np\.\w+\(([^)]*)\)")
_BRACKETS = ("[]", "{}", "()")
_LONG_VECTOR_CHARS = 2 * MAX_DIM
_SEPARATOR = re.compile(r"(?<=\d)[,;|\s]")
_FLOAT_SPELLING = re.compile(r"-?\d\.(\d+)[eE]\+(\d\d)")
_SPARSE = re.compile(r"\{(\d+:[-+.\deE]+,? ?)*\}/\d+")
_SPARSE_ADVICE = "pgvector's sparsevec, and the index takes dense vectors; export the column cast to vector"


def is_integer(text: str) -> bool:
    """Whether the text is how a 64-bit integer prints, so that nothing is lost by converting it."""
    return _INTEGER.fullmatch(text) is not None and -(2**63) <= int(text) < 2**63


def whole_number(text: str) -> int | None:
    """Also as a float prints: pandas writes 7.0 in a column that has had a gap, and NumPy 7.000e+00."""
    digits, point, zeros = text.partition(".")
    if is_integer(digits) and (not point or (zeros and not zeros.strip("0"))):
        return int(digits)
    # 1.23457e+06 has lost a digit, and so may any float beyond 2**53.
    if (match := _FLOAT_SPELLING.fullmatch(text)) and int(match[2]) <= len(match[1]):
        value = decimal.Decimal(text)
        return int(value) if value == int(value) and abs(value) < 2**53 else None
    return None


def is_component(text: str) -> bool:
    return _COMPONENT.fullmatch(text) is not None


def is_fractional(text: str) -> bool:
    """Whether the text is a number that is not written as a whole one."""
    return is_component(text) and not text.lstrip("+-−").isdigit()


def could_group_thousands(text: str) -> bool:
    return re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", text) is not None


def parse_components(pieces: Sequence[str], decimal_mark: str = ".") -> NDArray[np.float64]:
    if len(pieces) > MAX_DIM:
        raise BadRowError(too_many_dimensions(len(pieces)))
    joined = "\0".join(pieces)
    # Python would take 1_000 for a number, and beside decimal commas a point groups thousands.
    foreign = "_" if decimal_mark == "." else "_."
    if not any(mark in joined for mark in foreign) and joined.count("\0") < len(pieces):
        spelled = joined.replace(decimal_mark, ".").replace("−", "-").split("\0")
        try:
            return np.array(list(map(float, spelled)))
        except ValueError:
            pass
    return np.array([_component(piece.strip(), place, decimal_mark) for place, piece in enumerate(pieces, 1)])


def _component(text: str, place: int, decimal_mark: str) -> float:
    if text in ("...", "…"):
        raise BadRowError("the vector was saved shortened with '...'; save it again in full, as a list")
    if not is_component(text):
        raise BadRowError(f"component {place} of the vector is {excerpt(text)}, not a number")
    if decimal_mark not in text and could_group_thousands(text):
        raise BadRowError(
            f"{text!r} could be thousands, as the decimal mark is {decimal_mark!r}; see --decimal"
        )
    return float(text.replace(",", ".").replace("−", "-"))


def parse_vector_text(text: str, *, decimal_commas: bool = False) -> NDArray[np.float64]:
    """Reads `[0.1, 0.2]` and its relatives. `decimal_commas` allows for `[0,1, 0,2]`."""
    text = text.strip()
    if "}/" in text and _SPARSE.fullmatch(text):
        raise BadRowError(f"{excerpt(text)} is {_SPARSE_ADVICE}")
    if "(" in text:
        call = _ARRAY_CALL.fullmatch(text)
        text = _SCALAR_CALL.sub(r"\1", call.group(1) if call else text)
    while text[:1] + text[-1:] in _BRACKETS:
        text = text[1:-1].strip()
    text = text.removesuffix(",")
    if not text:
        raise BadRowError("the vector is empty")
    for separator in ";|":
        if separator in text:
            return parse_components(text.split(separator), "," if "," in text else ".")
    if decimal_commas and "." not in text and len(pieces := re.split(r",?\s+", text)) > 1:
        return parse_components(pieces, ",")
    return parse_components(text.split(",") if "," in text else text.split())


def looks_like_vector(text: str) -> bool:
    """Whether a cell holds several numbers, and could hardly be anything but a vector."""
    if len(text) < 3 or is_component(text):
        return False
    is_call = text.startswith(("array(", "tensor("))
    if (
        len(text) > _LONG_VECTOR_CHARS
        and not is_call
        and (cut := _SEPARATOR.search(text, _LONG_VECTOR_CHARS // 2))
    ):
        # Its beginning is enough to tell, and it may have more components than can be parsed.
        text = text[: cut.start()] + (text[-1] if text[0] in "[{(" else "")
    try:
        size = len(parse_vector_text(text.replace("...,", "").replace("...", "")))
    except BadRowError:
        return text[0] + text[-1] == "[]" and all(map(is_component, re.split(r",?\s+", text[1:-1].strip())))
    if text[-1] in "]})" and (size > 1 or text[0] == "["):
        return True
    return text.count(".") == size > 1 and "|" not in text


def is_joined_numbers(text: str) -> bool:
    """A cell such as `0.5|2` may list sizes or prices, so it is the vector only if nothing else is."""
    parts = re.split("[;|]", text, maxsplit=MAX_DIM)[:MAX_DIM]
    return len(parts) > 1 and "." in text and "," not in text and all(is_component(p.strip()) for p in parts)


def sparse_hint(values: Iterable[Any]) -> str:
    """The end of a message that no vectors were found among these values."""
    sparse = next((each for each in values if isinstance(each, str) and _SPARSE.fullmatch(each)), None)
    return f"; {excerpt(sparse)} is {_SPARSE_ADVICE}" if sparse else ""


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def is_vector(value: Any) -> bool:
    if isinstance(value, str):
        return looks_like_vector(value)
    return isinstance(value, list) and bool(value) and is_number(value[0])


def to_vector(value: Any) -> NDArray[np.float64]:
    """A vector from a list of numbers, a list of their texts, or one text."""
    if isinstance(value, str):
        return parse_vector_text(value)
    if not isinstance(value, list):
        raise BadRowError("the vector is missing" if value is None else f"{excerpt(value)} is not a vector")
    if not set(map(type, value)) <= {float, int}:
        return parse_components(
            [part if isinstance(part, str) else json.dumps(part, default=repr) for part in value]
        )
    try:
        return np.array(value, np.float64)
    except OverflowError:
        raise BadRowError("the vector holds a number that is too large") from None


def to_id(value: Any, id_type: str | None) -> Id:
    """An id of the type that the user asked for, or else of the type that it has."""
    value = plain(value)
    if isinstance(value, BadRowError):
        raise BadRowError(f"the id is {value}")
    if isinstance(value, datetime.date):
        value = value.isoformat()
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            raise BadRowError(f"the id {excerpt(value)} is not UTF-8") from None
    # pandas turns a column of integers into floats as soon as one is missing.
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    if value is None:
        raise BadRowError("the id is missing")
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise BadRowError(f"the id {excerpt(value)} is neither a whole number nor text")
    if id_type == "int" and isinstance(value, str):
        if (whole := whole_number(value)) is not None:
            return whole
        if not re.fullmatch(r"[-+]?[0-9]{1,30}(\.0*)?", value):
            raise BadRowError(f"the id {excerpt(value)} is not a whole number, as --id-type int demands")
        return int(value.partition(".")[0])
    if id_type == "mixed" and isinstance(value, str) and is_integer(value):
        return int(value)
    return str(value) if id_type == "str" else value


def plain(value: Any) -> Any:
    """A value of a typed file, in the types that metadata can hold."""
    if value is None or type(value) in (int, str, float):
        return value
    if isinstance(value, dict):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, decimal.Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return str(value) if isinstance(value, uuid.UUID) else value


def to_metadata(fields: dict[str, Any]) -> Metadata | None:
    """A row's other fields, with those of an object named `metadata` lifted up among them."""
    if "metadata" not in fields:
        return fields or None
    inner = fields["metadata"]
    if isinstance(inner, str) and inner.startswith("{"):
        try:
            inner = json.loads(inner)
        except (ValueError, RecursionError):
            return fields
    if inner is not None and not isinstance(inner, dict):
        return fields
    outer = {key: value for key, value in fields.items() if key != "metadata"}
    if inner is None:
        return outer or None
    try:
        inner = {key: from_json(value) for key, value in inner.items()}
    except (ValueError, TypeError, RecursionError) as error:
        raise BadRowError(
            f"the metadata holds a malformed $bytes, $float, $datetime or $dict value ({error})"
        ) from None
    for key in outer.keys() & inner.keys():
        if outer[key] != inner[key]:
            raise BadRowError(f"{key!r} has one value inside 'metadata' and another beside it")
    return outer | inner
