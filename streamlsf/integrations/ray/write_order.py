"""Commits each write at most once, and never over one that was sent after its caller gave up.

Ray may deliver a call twice, and may still deliver one that it has reported as failed. So each write bears a
timestamp, and a shard turns it away if a much later one has been committed. A caller that is still waiting
sends it again with a new timestamp. One that has given up does not.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from streamlsf.api.transaction import Transaction
from streamlsf.errors import ClosedError

CHECKPOINT = "streamlsf.ray.receipts"  # in every shard
# Writes this close together may pass each other, or else concurrent writers would keep sending again.
TOLERANCE_NS = 10**9
_REMEMBERED = 256


class Request(NamedTuple):
    writer: bytes  # one thread of one handle
    timestamp: int
    ingest: bytes | None = None  # the call of `ingest` that the write is part of


class Overtaken(NamedTuple):
    """A shard's answer to a write that came too late, and changed nothing."""

    latest: int


class Clock:
    """A handle's timestamps. They follow the time of day, but only ever rise."""

    def __init__(self, last: int = 0) -> None:
        self._lock, self._last = threading.Lock(), last

    def __reduce__(self) -> tuple[Any, ...]:
        return Clock, (self._last,)

    def advance_to(self, timestamp: int) -> None:
        with self._lock:
            self._last = max(self._last, timestamp)

    def next_timestamp(self) -> int:
        with self._lock:
            self._last = max(self._last + 1, time.time_ns())
            return self._last


def apply_once(transaction: Transaction, request: Request, change: Callable[[], Any]) -> Any:
    """The result of the change, which is its first result if the request is a repeat, or else `Overtaken`."""
    record = _record(transaction)
    if request.ingest in record["cancelled"]:
        raise ClosedError("the ingest that this batch belongs to has failed")
    # A writer waits for each answer, so its latest receipt is enough.
    others = {writer: receipt for writer, *receipt in record["receipts"]}
    previous, result = others.pop(request.writer, (0, None))
    if request.timestamp == previous:
        return result
    if request.timestamp < max(previous, record["latest"] - TOLERANCE_NS):
        return Overtaken(record["latest"])
    result = change()
    receipts = [[request.writer, request.timestamp, result]]
    receipts += ([writer, *receipt] for writer, receipt in others.items())
    record.update(latest=max(record["latest"], request.timestamp), receipts=receipts[:_REMEMBERED])
    transaction.set_checkpoint(CHECKPOINT, record)
    return result


def cancel_ingest(transaction: Transaction, ingest: bytes) -> None:
    """Refuses from now on the batches that its workers still have under way."""
    record = _record(transaction)
    record["cancelled"] = [ingest, *record["cancelled"]][:_REMEMBERED]
    transaction.set_checkpoint(CHECKPOINT, record)


def _record(transaction: Transaction) -> dict[str, Any]:
    stored = transaction.checkpoint(CHECKPOINT)
    # Release 0.1.0 kept a list, of writers that have all ended.
    return stored if isinstance(stored, dict) else {"latest": 0, "receipts": [], "cancelled": []}
