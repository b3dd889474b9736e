"""How far a file has been ingested: the checkpoint that is committed with each batch."""

from __future__ import annotations

import hashlib
import os
import stat
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from streamlsf.cli.formats.batch import STDIN, Batch, Source

# The checkpoint that holds the id for the next row that has none.
NEXT_NUMBER = "streamlsf.ingest.next-number"
# Goes up with each release that reads some file differently, so that no file is stored half each way.
READER_VERSION = 1


def checkpoint_name(source: Source, name: str | None) -> str | None:
    """None for a pipe without a --name, since nothing says that it will carry the same rows again."""
    if name is None and signature(source) is None:
        return None
    identity = f"path:{os.path.realpath(source.path)}" if name is None else f"name:{name}"
    return "streamlsf.ingest." + hashlib.sha256(os.fsencode(identity)).hexdigest()


def signature(source: Source, labels: str | None = None) -> str | None:
    """Differs whenever the file, or the way to read it, may have changed. None for a pipe."""
    if source.path == STDIN or not stat.S_ISREG((status := os.stat(source.path)).st_mode):
        return None
    options = source.options
    # Left out while unused, so that the bookmarks of release 0.1.0 still hold.
    added = (options.number_columns or None, options.escapes, labels and _stamp(os.stat(labels)))
    rows = () if options.rows is None else (options.rows,)
    return ascii((*_stamp(status), options, *(added if added != (None, None, None) else ()), *rows))


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


@dataclass(frozen=True, kw_only=True)
class Bookmark:
    signature: str | None = None
    reader_version: int = READER_VERSION
    end: int = 0  # where the reader goes on, as long as the signature holds
    rows: int = 0  # good and bad
    stored: int = 0
    finished: bool = False
    # Of the rows as parsed, whatever the batch size. So a file may be copied, or mended or extended
    # beyond the bookmark, and still be known again.
    digest: list[int] = field(default_factory=lambda: [0, 0, 0, 0])
    numbers: list[list[int]] = field(default_factory=list)  # the [first, stop) runs of ids given to its rows

    @classmethod
    def load(cls, value: Any) -> Bookmark:
        return cls() if value is None else cls(**{"reader_version": 0} | value)

    def dump(self) -> dict[str, Any]:
        return asdict(self)

    def after(self, batch: Batch) -> Bookmark:
        good = batch.good()
        is_bad = np.zeros(len(batch), np.uint8)
        is_bad[list(batch.problems)] = 1
        streams: tuple[bytes | memoryview, ...] = (
            is_bad.data,
            np.ascontiguousarray(good.vectors).data,
            _spelled(good.ids),
            _spelled(good.metadata),
        )
        digest = [
            zlib.crc32(stream, crc) if len(stream) else crc
            for stream, crc in zip(streams, self.digest, strict=True)
        ]
        return replace(self, end=batch.end, rows=self.rows + len(batch), digest=digest, finished=False)

    def with_numbers(self, first: int, stop: int) -> Bookmark:
        if self.numbers and self.numbers[-1][1] == first:
            return replace(self, numbers=[*self.numbers[:-1], [self.numbers[-1][0], stop]])
        return replace(self, numbers=[*self.numbers, [first, stop]])

    def skip_known(self, batches: Iterator[Batch]) -> Iterator[Batch] | None:
        """The batches beyond the bookmark, or None if the rows before it are not the ones ingested."""
        seen, rest = Bookmark(), []
        while seen.rows < self.rows and (batch := next(batches, None)) is not None:
            if (known := self.rows - seen.rows) < len(batch):
                batch, rest = batch.take(range(known)), [batch.take(range(known, len(batch)))]
            seen = seen.after(batch)
        if (seen.rows, seen.digest) != (self.rows, self.digest):
            return None
        return (batch for part in (rest, batches) for batch in part)


def _spelled(values: list[Any] | None) -> bytes:
    # Not repr: which characters it escapes depends on the Python version.
    return (ascii(values)[1:-1] + ", ").encode() if values else b""
