"""Dates and times in metadata, as msgpack extension types. docs/format.md has the bytes."""

from __future__ import annotations

import struct
import zoneinfo
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from typing import Any

import msgpack
import numpy as np

from streamlsf.kernels import native

_INSTANT = struct.Struct(">QI")  # seconds since 1970 plus _BIAS, and nanoseconds
_OFFSET = struct.Struct(">q")  # from UTC, in microseconds; the name of the zone may follow
_BIAS = 2**63
_EPOCH = datetime(1970, 1, 1)
_EPOCH_DAY = _EPOCH.toordinal()
_MICROSECOND = timedelta(microseconds=1)


def pack_time(value: date) -> msgpack.ExtType:
    seconds = 86_400 * (value.toordinal() - _EPOCH_DAY) + _BIAS
    if not isinstance(value, datetime):
        return msgpack.ExtType(native.DATE_TYPE, _INSTANT.pack(seconds, 0))
    seconds += 3600 * value.hour + 60 * value.minute + value.second
    nanoseconds, zone = 1000 * value.microsecond + getattr(value, "nanosecond", 0), b""
    if (offset := value.utcoffset()) is not None:
        microseconds = offset // _MICROSECOND
        seconds, nanoseconds = divmod(seconds * 10**9 + nanoseconds - 1000 * microseconds, 10**9)
        zone = _OFFSET.pack(microseconds) + (getattr(value.tzinfo, "key", None) or "").encode()
    return msgpack.ExtType(native.DATETIME_TYPE, _INSTANT.pack(seconds, nanoseconds) + zone)


def unpack_time(code: int, data: bytes) -> date:
    seconds, nanoseconds = _INSTANT.unpack_from(data)
    since_epoch = timedelta(0, seconds - _BIAS, nanoseconds // 1000)
    if code == native.DATE_TYPE:
        return (_EPOCH + since_epoch).date()
    if len(data) == _INSTANT.size:
        return with_nanoseconds(_EPOCH + since_epoch, nanoseconds % 1000)
    offset = _OFFSET.unpack_from(data, _INSTANT.size)[0] * _MICROSECOND
    local = (_EPOCH + (since_epoch + offset)).replace(tzinfo=timezone(offset))
    return with_nanoseconds(in_zone(local, data[_INSTANT.size + _OFFSET.size :].decode()), nanoseconds % 1000)


def in_zone(moment: datetime, name: str) -> datetime:
    """The same instant and local time in the named zone, unless this machine's zone rules disagree."""
    if name:
        with suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            for fold in (0, 1):
                zoned = moment.replace(tzinfo=zoneinfo.ZoneInfo(name), fold=fold)
                if zoned.utcoffset() == moment.utcoffset():
                    return zoned
    return moment


def with_nanoseconds(moment: datetime, nanoseconds: int) -> datetime:
    """Only pandas' kind of datetime can hold them."""
    if nanoseconds:
        with suppress(ImportError):
            import pandas

            exact: datetime = pandas.Timestamp(moment) + pandas.Timedelta(nanoseconds=nanoseconds)
            return exact
    return moment


def from_numpy(value: np.datetime64[Any]) -> date | None:
    """None for NaT, and for a year that `datetime` does not have."""
    moment = value.item()
    if isinstance(moment, int) and np.datetime_data(value.dtype)[0] in ("ns", "ps", "fs", "as"):
        microseconds, nanoseconds = divmod(int(value.astype("datetime64[ns]").astype(np.int64)), 1000)
        return with_nanoseconds(_EPOCH + microseconds * _MICROSECOND, nanoseconds)
    return moment if isinstance(moment, date) else None
