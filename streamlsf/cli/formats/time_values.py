"""Times as typed files count them, in ticks since 1970, to the values that metadata holds."""

from __future__ import annotations

import re
import zoneinfo
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamlsf.cli.formats.batch import BadRowError

NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
NANOSECONDS_A_DAY = 86_400 * 10**9
_EPOCH = datetime(1970, 1, 1)
_OUT_OF_RANGE = "a time outside the years 1 to 9999"


class _FineDatetime(datetime):
    """The index stores this attribute, as it does that of pandas' Timestamp. pandas may not be installed."""

    nanosecond = 0


def zone_named(name: str) -> tzinfo:
    """A zone that this machine does not know becomes UTC, which keeps the instant."""
    with suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        if re.fullmatch(r"[-+]\d\d:?\d\d", name):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return zoneinfo.ZoneInfo(name)
    return UTC


def instant(nanoseconds: int, zone: tzinfo | None = None) -> datetime:
    microseconds, rest = divmod(nanoseconds, 1000)
    try:
        moment = _EPOCH + timedelta(0, 0, microseconds)
    except OverflowError:
        raise BadRowError(_OUT_OF_RANGE) from None
    if zone is not None:
        moment = moment.replace(tzinfo=UTC)
        with suppress(OverflowError):  # 9999-12-31 often stands for "never", and has no local time everywhere
            moment = moment.astimezone(zone)
    if not rest:
        return moment
    fine = _FineDatetime.combine(moment.date(), moment.timetz())
    fine.nanosecond = rest
    return fine


def numpy_times(array: NDArray[Any]) -> list[Any]:
    """Dates, datetimes, or the seconds of durations. NaT gives None, and a bad time its BadRowError."""
    unit = np.datetime_data(array.dtype)[0]
    values: list[Any]
    if array.dtype.kind == "m" and unit in ("Y", "M", "generic"):
        values = [BadRowError(f"a {array.dtype}, which has no length in seconds")] * len(array)
    elif array.dtype.kind == "m":
        values = (array / np.timedelta64(1, "s")).tolist()
    elif unit in ("ns", "ps", "fs", "as"):
        values = [*map(instant, array.astype("datetime64[ns]").astype(np.int64).tolist())]
    else:
        values = [each if isinstance(each, date) else BadRowError(_OUT_OF_RANGE) for each in array.tolist()]
    return [None if missing else value for value, missing in zip(values, np.isnat(array), strict=True)]


def times_as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: times_as_text(part) for key, part in value.items()}
    if isinstance(value, list):
        return [times_as_text(part) for part in value]
    return value.isoformat() if isinstance(value, date) else value
