"""The values that metadata, checkpoints and conditions may hold: checking them, and their stored form."""

from __future__ import annotations

from collections.abc import Mapping, Set
from datetime import date, datetime
from typing import Any

import msgpack
import numpy as np

from streamlsf import limits, times
from streamlsf.errors import InvalidInputError
from streamlsf.kernels import native

_TIMES = (date, datetime)
_TYPES = "None, bool, int, float, str, bytes, date, datetime, list or dict"


def packer() -> msgpack.Packer:
    """For values that `storable` has given. One packer serves one thread."""
    return msgpack.Packer(default=times.pack_time, buf_size=1024)


def pack(value: object) -> bytes:
    return packer().pack(value)  # type: ignore[no-any-return]


def unpack(packed: bytes | memoryview) -> Any:
    return msgpack.unpackb(packed, ext_hook=times.unpack_time)


def unpack_many(concatenated: bytes, count: int) -> list[Any]:
    return unpack(b"\xdd" + count.to_bytes(4) + concatenated)  # type: ignore[no-any-return]


def column_as_list(value: Any) -> Any:
    """The values of a column of Arrow, pandas or Polars. Anything else stays as it is."""
    for method in ("to_pylist", "to_list"):
        if hasattr(type(value), method):
            return getattr(value, method)()
    return value.tolist() if hasattr(type(value), "isna") and hasattr(type(value), "tolist") else value


def is_plain(value: object) -> bool:
    """A quick test for what `storable` would pass unchanged."""
    return native.is_plain(value, limits.MAX_METADATA_BYTES, _TIMES)


def storable(value: object, what: str, *, any_collection: bool = False) -> Any:
    """In plain Python values that come back equal. `any_collection` takes sets and columns for lists."""
    return value if is_plain(value) else _Converter(what, any_collection).plain(value, 0)


class _Converter:
    def __init__(self, what: str, any_collection: bool) -> None:
        self._what, self._any_collection = what, any_collection
        self._room = limits.MAX_METADATA_BYTES  # counted while walking, so that a huge value is refused early
        self._keys: list[str] = []

    def _refusal(self, fault: str, advice: str = "") -> InvalidInputError:
        place = f" under the key {'.'.join(self._keys)!r:.200}" if self._keys else ""
        return InvalidInputError(f"{self._what} {fault}{place}{advice and '; '}{advice}")

    def _spend(self, size: int) -> None:
        self._room -= size
        if self._room < 0:
            raise self._refusal(f"is larger than the limit of {limits.MAX_METADATA_BYTES:,} bytes")

    def plain(self, value: Any, depth: int) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = self._from_numpy(value)
        self._spend(1)
        if isinstance(value, str):
            try:
                self._spend(len(value) if value.isascii() else len(value.encode()))
            except UnicodeEncodeError:
                raise self._refusal("holds a lone surrogate", "UTF-8 cannot store that") from None
        elif isinstance(value, bytes | bytearray):
            self._spend(len(value := bytes(value)))
        elif isinstance(value, int) and not -(2**63) <= value < 2**64:
            raise self._refusal("holds an integer beyond 64 bits", "store it as a str")
        elif isinstance(value, date) and value != value:
            raise self._refusal("holds NaT", "use None for a missing time")
        if value is None or isinstance(value, str | int | float | bytes | date):
            return value
        return self._container(value, depth)

    def _from_numpy(self, value: Any) -> Any:
        if value.dtype.kind == "m":
            raise self._refusal("holds a NumPy time span", "store it as a number")
        if value.size > self._room:
            self._spend(value.size)
        if value.dtype.kind != "M":
            return value.tolist()
        if value.ndim:
            return list(value)
        if (moment := times.from_numpy(value[()])) is None:
            raise self._refusal(f"holds the NumPy time {value}", "use None, or a year from 1 to 9999")
        return moment

    def _container(self, value: Any, depth: int) -> Any:
        if depth >= limits.MAX_NESTING:
            raise self._refusal(f"nests deeper than the limit of {limits.MAX_NESTING} levels")
        if self._any_collection:
            value = column_as_list(value)
        if isinstance(value, list | tuple) or (self._any_collection and isinstance(value, Set | range)):
            return [self.plain(element, depth + 1) for element in value]
        if not isinstance(value, Mapping):
            raise self._refusal(f"holds a {type(value).__name__}", f"use {_TYPES}")
        converted = {}
        for key, element in value.items():
            if not isinstance(key, str):
                raise self._refusal(f"has the key {key!r:.40}", "keys must be str")
            self._keys.append(key)
            converted[self.plain(key, depth)] = self.plain(element, depth + 1)
            self._keys.pop()
        return converted
