"""The values that metadata, checkpoints and conditions may hold: checking them, and their stored form."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Set
from datetime import date, datetime
from itertools import islice
from typing import Any, NamedTuple

import msgpack
import numpy as np

from streamlsf import limits, times
from streamlsf.errors import InvalidInputError
from streamlsf.kernels import native

_TIMES = (date, datetime)
_TYPES = "None, bool, int, float, str, bytes, date, datetime, list or dict"
_CHUNK_VALUES = 512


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


def merged(stored: bytes, update: bytes, what: str) -> bytes:
    """An item's metadata after `update_metadata`."""
    fields = unpack(stored)
    for key, value in unpack(update).items():
        if "." in key:
            _set_field(fields, key, value, what)
        else:
            fields[key] = value
    return pack(storable(fields, what))


def _set_field(fields: dict[str, Any], path: str, value: Any, what: str) -> None:
    """In every place where a condition would find the path, so that none keeps the old value.

    A path that the item lacks goes into the innermost dict that it has on the way.
    """
    places = list(_places_for(path, fields, in_list=False))
    holders = [place for place in places if place.key in place.holder]
    if any(place.in_list for place in holders):
        raise InvalidInputError(f"{what} has {path!r:.200} within a list; set the whole list instead")
    innermost = min((place for place in places if not place.in_list), key=lambda place: len(place.key))
    for place in holders or [innermost]:
        place.holder[place.key] = value


class _Place(NamedTuple):
    holder: dict[str, Any]
    key: str
    in_list: bool


def _places_for(path: str, value: Any, *, in_list: bool) -> Iterator[_Place]:
    if isinstance(value, list):
        for element in value:
            yield from _places_for(path, element, in_list=True)
    elif isinstance(value, dict):
        yield _Place(value, path, in_list)
        dot = -1
        while (dot := path.find(".", dot + 1)) >= 0:
            yield from _places_for(path[dot + 1 :], value.get(path[:dot]), in_list=in_list)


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
            return self._list(value, depth)
        if not isinstance(value, Mapping):
            raise self._refusal(f"holds a {type(value).__name__}", f"use {_TYPES}")
        return self._dict(value, depth)

    def _list(self, values: Any, depth: int) -> list[Any]:
        if not isinstance(values, range) and len(values) > self._room:
            self._spend(len(values))
        converted = []
        for chunk in _chunks(values):
            if (size := self._plain_size(chunk, depth)) is None:
                converted += [self.plain(element, depth + 1) for element in chunk]
            else:
                self._spend(size)
                converted += chunk
        return converted

    def _dict(self, fields: Mapping[Any, Any], depth: int) -> dict[str, Any]:
        converted = {}
        for chunk in _chunks(fields.items()):
            if {type(key) for key, _ in chunk} == {str}:
                size = self._plain_size(part := dict(chunk), depth)
                # At the top, a part that is too large is gone through, so that the refusal can name a key.
                if size is not None and (depth or size <= self._room):
                    self._spend(size)
                    converted.update(part)
                    continue
            for key, element in chunk:
                if not isinstance(key, str):
                    raise self._refusal(f"has the key {key!r:.40}", "keys must be str")
                self._keys.append(key)
                converted[self.plain(key, depth)] = self.plain(element, depth + 1)
                self._keys.pop()
        return converted

    def _plain_size(self, chunk: object, depth: int) -> int | None:
        """Of its contents, if they need no converting. It stops counting beyond the room that is left."""
        size = native.plain_size(chunk, self._room + 1, _TIMES, depth)
        return None if size is None else size - 1


def _chunks(values: Iterable[Any]) -> Iterator[list[Any]]:
    """So that the few values that need converting do not slow down the many that do not."""
    remaining = iter(values)
    return iter(lambda: list(islice(remaining, _CHUNK_VALUES)), [])
