"""Checks what callers pass in, and brings it into the one form that the layers below use."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from streamlsf import limits
from streamlsf.arrays import Floats
from streamlsf.errors import InvalidInputError
from streamlsf.kernels import native
from streamlsf.metadata import column_as_list, is_plain, pack, packer, storable
from streamlsf.results import Id

Ids = Iterable[Id] | np.ndarray[Any, Any]
MetadataRows = Sequence[Mapping[str, Any] | None] | None

METRICS = ("cosine", "dot", "euclidean")

_INT64_TAG = b"\xd3"  # ids are stored as msgpack, with every integer at full width
_USER_DEFINED = 2  # a value of NumPy's `dtype.isbuiltin`


@dataclass(frozen=True)
class Batch:
    ids: list[bytes]
    vectors: Floats
    metadata: list[bytes | None] | None

    def select(self, rows: list[int]) -> Batch:
        metadata = self.metadata and [self.metadata[row] for row in rows]
        return Batch([self.ids[row] for row in rows], self.vectors[rows], metadata)

    def without_repeats(self) -> Batch:
        """The last row of each id."""
        last_rows = {encoded: row for row, encoded in enumerate(self.ids)}
        return self if len(last_rows) == len(self.ids) else self.select(sorted(last_rows.values()))


def batch(
    ids: Ids,
    vectors: ArrayLike,
    metadata: MetadataRows,
    dim: int,
    metric: str,
    dtype: str,
) -> Batch:
    encoded, checked = _ordered_ids(ids, "the vectors"), stored_vectors(vectors, dim, metric, dtype)
    if len(checked) != len(encoded):
        raise InvalidInputError(
            f"got {len(encoded)} ids and {len(checked)} vectors: {_unpaired(encoded, checked)}"
        )
    return Batch(encoded, checked, None if metadata is None else metadata_rows(metadata, encoded))


def _ordered_ids(ids: Ids, partner: str) -> list[bytes]:
    if isinstance(ids, set | frozenset):
        raise InvalidInputError(f"ids is a set, which has no order to pair it with {partner}; use a list")
    return encode_ids(ids)


def _unpaired(ids: list[bytes], others: Any) -> str:
    return f"row {min(len(ids), len(others))} has only one of the two"


def encode_ids(ids: Ids) -> list[bytes]:
    if type(ids) is list:
        return _encode_listed(ids)
    _refuse_keyed(ids)
    ids = column_as_list(ids)
    if isinstance(ids, np.ndarray):
        if ids.ndim != 1:
            raise InvalidInputError(f"ids must be one-dimensional, not of shape {ids.shape}")
        if ids.dtype.kind == "i" and not np.ma.is_masked(ids):
            packed = np.empty(len(ids), [("tag", "S1"), ("value", ">i8")])
            packed["tag"], packed["value"] = _INT64_TAG, ids
            return list(packed.view("V9").tolist())
        ids = ids.tolist() if ids.dtype.kind in "iuU" else ids
    if isinstance(ids, str | bytes | bytearray) or not isinstance(ids, Iterable):
        raise InvalidInputError(f"ids must be a sequence, not one {type(ids).__name__}; write [{ids!r:.40}]")
    return _encode_listed(list(ids))


def _encode_listed(listed: list[Any]) -> list[bytes]:
    if (
        {*map(type, listed)} == {str}
        and max(map(len, listed)) <= limits.MAX_ID_BYTES // 4
        and is_plain(listed)
    ):
        return list(map(packer().pack, listed))
    return [encode_id(value, row) for row, value in enumerate(listed)]


def _refuse_keyed(ids: object) -> None:
    """Going through a mapping or a table gives its keys or its columns, which would pass for ids."""
    kind = type(ids).__name__
    if hasattr(type(ids), "columns") or hasattr(type(ids), "column_names"):
        raise InvalidInputError(
            f"ids must be a sequence, not a table ({kind}); pass one column, such as table['id']"
        )
    if isinstance(ids, Mapping):
        raise InvalidInputError(
            f"ids must be a sequence, not a {kind}; pass a condition as where=..., or its keys as list(...)"
        )


def encode_id(value: object, row: int) -> bytes:
    if isinstance(value, str):
        if len(utf8(value, f"row {row}: the id")) > limits.MAX_ID_BYTES:
            raise InvalidInputError(f"row {row}: the id is longer than {limits.MAX_ID_BYTES:,} UTF-8 bytes")
        return pack(value)
    if not is_integer(value):
        raise InvalidInputError(
            f"row {row}: an id is an int or a str, not {type(value).__name__} {value!r:.40}"
        )
    try:
        return _INT64_TAG + int(value).to_bytes(8, signed=True)  # type: ignore[call-overload, no-any-return]
    except OverflowError:
        raise InvalidInputError(
            f"row {row}: the id does not fit a signed 64-bit integer; use a str"
        ) from None


def is_integer(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool | np.timedelta64)


def utf8(text: str, what: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise InvalidInputError(f"{what} holds a lone surrogate, which UTF-8 cannot store") from None


def stored_vectors(vectors: ArrayLike, dim: int, metric: str, dtype: str) -> Floats:
    """Like `queries`. Those that are stored as given are rounded too, so that they equal themselves later."""
    checked = queries(vectors, dim, metric)
    if dtype == "float32" or metric == "cosine":
        return checked
    with np.errstate(over="ignore"):
        rounded = checked.astype(np.float16)
    if len(overflows := np.argwhere(np.isinf(rounded))):
        row, column = overflows[0]
        raise InvalidInputError(
            f"row {row}: the vector holds {checked[row, column]:g}, and float16 ends at 65,504; "
            "scale the vectors down, or use dtype='float32'"
        )
    return rounded.astype(np.float32)


def queries(vectors: ArrayLike, dim: int, metric: str) -> Floats:
    """A float32 copy of shape (n, dim). Under cosine, its rows have unit length."""
    if (
        metric == "cosine"
        and _is_ready(vectors, dim)
        and type(unit := native.normalize(vectors, dim)) is bytes
    ):
        return np.frombuffer(unit, np.float32).reshape(-1, dim)
    array = _numeric(vectors, dim)
    if array.shape == (0,):
        array = array.reshape(0, dim)
    if array.ndim != 2:
        hint = "; put a single vector in a list" if array.ndim == 1 else ""
        raise InvalidInputError(f"vectors must have shape (n, {dim}), not {array.shape}{hint}")
    if array.shape[1] != dim:
        raise InvalidInputError(f"row 0: the vector has dimension {array.shape[1]}, the index {dim}")
    return np.frombuffer(_prepared(array, metric, "row {}: the vector"), np.float32).reshape(-1, dim)


def _is_ready(vectors: Any, dim: int) -> TypeGuard[Floats]:
    """For the kernel as it is. The general way costs a one-row write more than its routing does."""
    return (
        type(vectors) is np.ndarray
        and vectors.dtype == np.float32
        and vectors.shape[1:] == (dim,)
        and (flags := vectors.flags).c_contiguous
        and flags.aligned
    )


def query(vector: ArrayLike, dim: int, metric: str) -> bytes:
    if plain := native.plain_query(vector, dim, metric):
        return plain
    array = _numeric(vector, dim)
    if array.shape not in ((dim,), (1, dim)):
        hint = "; search_many takes several queries" if array.shape[1:] == (dim,) else ""
        raise InvalidInputError(f"the query must have shape ({dim},), not {array.shape}{hint}")
    return _prepared(array.reshape(1, dim), metric, "the query")


def _numeric(vectors: Any, dim: int) -> np.ndarray[Any, Any]:
    _refuse_masked(vectors)
    try:
        array = np.asarray(vectors)
        if array.dtype == object:  # such as a pandas column of arrays, or integers beyond 64 bits
            _refuse_masked(rows := array.tolist())
            array = np.array(rows)
        if array.dtype == object and all(isinstance(value, int) or _is_real(value) for value in array.flat):
            array = array.astype(np.float64)
    except (InvalidInputError, MemoryError):
        raise
    except Exception as cause:  # a tensor may raise anything, and its message says what to do
        _refuse_bad_row(vectors, dim)
        raise InvalidInputError(
            f"the vectors cannot be made an array of real numbers, {dim} to a row: {cause!s:.400}"
        ) from cause
    if _is_narrow_number(array.dtype):
        return array.astype(np.float32)
    if array.dtype.kind in "biuf":
        return array
    _refuse_bad_row(vectors, dim)
    raise InvalidInputError(f"vectors must be an array of real numbers, {dim} to a row")


def _refuse_masked(vectors: Any) -> None:
    """NumPy drops masks when it makes an array, and the values under them would pass for data."""
    if np.ma.is_masked(vectors):
        place = np.argwhere(np.atleast_2d(np.ma.getmaskarray(vectors)))[0]
        raise InvalidInputError(f"row {place[0]}: a value is masked")
    if isinstance(vectors, Sequence) and any(
        issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, vectors))
    ):
        for row, vector in enumerate(vectors):
            if np.ma.is_masked(vector):
                raise InvalidInputError(f"row {row if np.ndim(vector) else 0}: a value is masked")


def _refuse_bad_row(vectors: Any, dim: int) -> None:
    if not isinstance(vectors, list | tuple | np.ndarray) or not np.iterable(vectors):
        return
    for row, vector in enumerate(vectors):
        if not isinstance(vector, list | tuple | np.ndarray | np.generic) and hasattr(vector, "__array__"):
            vector = _as_array(vector, row)
        if not isinstance(vector, list | tuple | np.ndarray) or not np.iterable(vector):
            if not _is_real(vector):
                raise InvalidInputError(f"row {row}: expected numbers, got {vector!r:.40}")
        elif len(vector) != dim:
            raise InvalidInputError(f"row {row}: the vector has dimension {len(vector)}, the index {dim}")
        elif not _are_all_real(vector):
            raise InvalidInputError(f"row {row}: the vector holds something that is not a real number")


def _as_array(tensor: Any, row: int) -> np.ndarray[Any, Any]:
    try:
        return np.asarray(tensor)
    except Exception as cause:
        raise InvalidInputError(f"row {row}: the vector cannot be made an array: {cause!s:.400}") from cause


def _are_all_real(vector: Any) -> bool:
    """By their types, since a look at each value of a large batch takes minutes."""
    if isinstance(vector, np.ndarray) and vector.dtype != object:
        return vector.ndim == 1 and (vector.dtype.kind in "iuf" or _is_narrow_number(vector.dtype))
    return set(map(type, vector)) <= {float, int} or all(
        map(_is_real, dict(zip(map(type, vector), vector, strict=True)).values())
    )


def _is_narrow_number(dtype: np.dtype[Any]) -> bool:
    """A type that another package adds to NumPy, such as bfloat16, and that float32 holds exactly."""
    return dtype.isbuiltin == _USER_DEFINED and np.can_cast(dtype, np.float32)


def _is_real(value: object) -> bool:
    if is_integer(value) or isinstance(value, float | np.floating):
        return True
    return isinstance(value, np.generic) and _is_narrow_number(value.dtype)


def _prepared(array: np.ndarray[Any, Any], metric: str, subject: str) -> bytes:
    if metric == "cosine":
        return _normalized(array, subject)
    with np.errstate(all="ignore"):
        given = array.astype(np.float32, copy=False).tobytes()
    if (row := native.first_too_long(given, array.shape[1])) is None:
        return given
    if not np.isfinite(array[row]).all():
        raise InvalidInputError(f"{subject.format(row)} holds NaN or infinity")
    raise InvalidInputError(
        f"{subject.format(row)} is longer than {limits.MAX_LENGTH:g}, so its squares would overflow; "
        "scale the vectors down"
    )


def _normalized(array: np.ndarray[Any, Any], subject: str) -> bytes:
    scaled = array
    with np.errstate(all="ignore"):
        if array.dtype.kind == "f" and array.dtype.itemsize > 4:
            # Bring each row into float32's range by a power of two, which changes no digit.
            exponents = np.frexp(np.abs(array).max(axis=1, keepdims=True))[1]
            scaled = np.ldexp(array, np.where(np.abs(exponents) > 30, -exponents, 0))
        result = native.normalize(np.require(scaled, np.float32, ("C", "A")), array.shape[1])
    if isinstance(result, int):
        fault = (
            "is zero, so it has no direction" if np.isfinite(array[result]).all() else "holds NaN or infinity"
        )
        raise InvalidInputError(f"{subject.format(result)} {fault}")
    return result


def metadata_rows(metadata: Any, ids: list[bytes]) -> list[bytes | None]:
    """Each row's metadata in its stored form."""
    is_list = type(metadata) is list
    if not is_list and (
        isinstance(metadata, Mapping | str | bytes | Set) or not isinstance(metadata, Iterable)
    ):
        raise InvalidInputError(
            f"metadata must be a list with a dict or None for each id, not {type(metadata).__name__}"
        )
    rows, pack = list(metadata if is_list else column_as_list(metadata)), packer().pack
    if len(rows) != len(ids):
        raise InvalidInputError(f"got {len(ids)} ids and {len(rows)} metadata: {_unpaired(ids, rows)}")
    if {*map(type, rows)} <= {dict, type(None)} and is_plain(rows):
        return [None if value is None else pack(value) for value in rows]
    for row, value in enumerate(rows):
        if value is not None and not isinstance(value, Mapping):
            raise InvalidInputError(f"row {row}: metadata must be a dict or None, not {type(value).__name__}")
        rows[row] = None if value is None else pack(storable(value, f"row {row}: the metadata"))
    return rows


def metadata_updates(ids: Ids, metadata: Any) -> tuple[list[bytes], list[bytes | None]]:
    """One dict, or None, stands for every id."""
    if metadata is None or isinstance(metadata, Mapping):
        encoded = encode_ids(ids)
        return encoded, [None if metadata is None else pack(storable(metadata, "the metadata"))] * len(
            encoded
        )
    encoded = _ordered_ids(ids, "the metadata")
    return encoded, metadata_rows(metadata, encoded)


def field_names(name: str, fields: Any) -> list[str]:
    listed = (
        [fields] if isinstance(fields, str) else list(fields) if isinstance(fields, Iterable) else [fields]
    )
    for field in listed:
        if not isinstance(field, str):
            raise InvalidInputError(f"{name} must list the names of fields, and {field!r:.40} is none")
        utf8(field, name)
    return sorted(set(map(str, listed)))


def whole_number(name: str, value: Any, most: int) -> int:
    if not is_integer(value) or not 1 <= value <= most:
        raise InvalidInputError(f"{name} must be an integer from 1 to {most:,}, not {value!r:.40}")
    return int(value)


def real_number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if not _is_real(value) or not max(least, -3e38) <= value <= min(most, 3e38):
        span = f"from {least:g} to {most:g}" if math.isfinite(least) else "that is finite"
        raise InvalidInputError(f"{name} must be a number {span}, not {value!r:.40}")
    return float(value)


def similarity_floor(metric: str, min_similarity: Any, max_distance: Any = None) -> float:
    """The least similarity that counts, from whichever of the two is given."""
    if (min_similarity is None) == (max_distance is None):
        raise InvalidInputError("give exactly one of min_similarity and max_distance")
    if metric == "cosine":
        if max_distance is None:
            floor = real_number("min_similarity", min_similarity, -1, 1)
        else:  # less the rounding of a distance that a search gave
            floor = 1 - real_number("max_distance", max_distance, 0, 2) * (1 + 2**-23)
        return min(floor, 1 - 2e-6)  # rounding may leave a vector's cosine with itself just short of 1
    if max_distance is None:
        floor = real_number("min_similarity", min_similarity)
    else:
        floor = -real_number("max_distance", max_distance)
    if metric == "euclidean" and floor > 0:
        raise InvalidInputError(
            f"max_distance must be at least 0, not {max_distance!r}"
            if min_similarity is None
            else f"min_similarity is minus a distance under metric='euclidean', so no item reaches "
            f"{floor:g}; use max_distance"
        )
    return floor


def dtype_name(dtype: Any) -> object:
    return np.dtype(dtype).name if isinstance(dtype, np.dtype) or dtype in (np.float16, np.float32) else dtype


def recall_target(value: Any) -> float:
    if value is None:
        return 0.95
    if not (type(value) is float or _is_real(value)) or not 0 < value <= 1:
        raise InvalidInputError(f"recall must be above 0 and at most 1, not {value!r:.40}")
    return float(value)


def checkpoint_name(name: object) -> bytes:
    if not isinstance(name, str) or len(encoded := utf8(name, "the name")) > limits.MAX_CHECKPOINT_NAME_BYTES:
        raise InvalidInputError(
            f"a checkpoint's name is a str of up to {limits.MAX_CHECKPOINT_NAME_BYTES} bytes, "
            f"not {name!r:.40}"
        )
    return encoded


def one_of(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InvalidInputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r:.40}")
    return value
