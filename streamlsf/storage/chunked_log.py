"""Rows of one size, appended at one end and dropped at the other, in chunks of one LMDB page."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import UInt8s, UInt64s
from streamlsf.kernels import native
from streamlsf.storage import journal
from streamlsf.storage.lmdb.values import CHECKSUM_BYTES, PAGE_HEADER, SMALLEST_PAGE, Txn, with_checksum


class ChunkedLog:
    def __init__(self, prefix: bytes, row_bytes: int, name: str, page_bytes: int = SMALLEST_PAGE) -> None:
        self.prefix, self.row_bytes, self.name = prefix, row_bytes, name
        self.slot = journal.slot_of(prefix)
        self.chunk_rows = max(1, (page_bytes - PAGE_HEADER - CHECKSUM_BYTES) // row_bytes)

    def key(self, chunk: int) -> bytes:
        return self.prefix + chunk.to_bytes(8)

    def append(self, txn: Txn, end: int, rows: UInt8s | UInt64s) -> int:
        """Returns the new end."""
        if not len(rows):
            return end
        first, size = end // self.chunk_rows, self.chunk_rows * self.row_bytes
        data = memoryview(self._join(txn, range(first, -(-end // self.chunk_rows)), end) + rows.tobytes())
        txn.cursor().putmulti(
            (self.key(first + start // size), with_checksum(data[start : start + size]))
            for start in range(0, len(data), size)
        )
        return end + len(rows)

    def append_parts(self, txn: Txn, parts: list[journal.Part]) -> None:
        if parts:
            self.append(txn, parts[0].start, self._rows(self._join_parts(parts)))

    def end_of_chunks(self, txn: Txn, end: int) -> int:
        """The rows from there to the log's end are in the journal."""
        return parts[0].start if (parts := journal.parts_from(txn, self.slot, 0)) else end

    def chunk(self, txn: Txn, number: int) -> memoryview | bytes:
        """With the rows that the journal has for it. It is empty if there is none."""
        value, start = txn.get(self.key(number), b""), number * self.chunk_rows
        if len(value) > self.chunk_rows * self.row_bytes:
            return value
        if not (recent := journal.parts_from(txn, self.slot, start)):
            return value
        stop = min(recent[-1].stop, start + self.chunk_rows)
        return with_checksum(self._read_bytes(txn, start, stop, recent))

    def read_bytes(self, txn: Txn, start: int, stop: int) -> bytes:
        return (
            self._read_bytes(txn, start, stop, journal.parts_from(txn, self.slot, start))
            if start < stop
            else b""
        )

    def _read_bytes(self, txn: Txn, start: int, stop: int, recent: list[journal.Part]) -> bytes:
        size, data = self.row_bytes, b""
        if start < (middle := min(recent[0].start, stop) if recent else stop):
            chunks, skipped = (
                range(start // self.chunk_rows, -(-middle // self.chunk_rows)),
                start % self.chunk_rows,
            )
            data = self._join(txn, chunks, middle)[skipped * size : (skipped + middle - start) * size]
        if middle < stop:
            if recent[-1].stop < stop:
                raise native.DamagedError(f"the end of {self.name} is missing")
            data += self._join_parts(recent)[max(start - middle, 0) * size : (stop - middle) * size]
        return data

    def _join_parts(self, parts: list[journal.Part]) -> bytes:
        try:
            data = native.join_checked([part.data for part in parts])
        except native.DamagedError:
            raise native.DamagedError(f"a recent part of {self.name} fails its checksum") from None
        if len(data) != (parts[-1].stop - parts[0].start) * self.row_bytes:
            raise native.DamagedError(f"a recent part of {self.name} is missing")
        return data

    def read(self, txn: Txn, start: int, stop: int) -> UInt8s:
        return self._rows(self.read_bytes(txn, start, stop))

    def read_values(self, txn: Txn, start: int, stop: int) -> UInt64s:
        return self.read(txn, start, stop).view(np.uint64).ravel()

    def take(self, txn: Txn, positions: UInt64s) -> UInt8s:
        """The positions ascend."""
        first = np.uint64(self.end_of_chunks(txn, 2**63))
        if len(latest := positions[positions.searchsorted(first) :]):
            rows = self.read(txn, int(first), int(latest[-1]) + 1)[latest - first]
            return np.concatenate([self._take_from_chunks(txn, positions[: -len(latest)]), rows])
        return self._take_from_chunks(txn, positions)

    def _take_from_chunks(self, txn: Txn, positions: UInt64s) -> UInt8s:
        chunks, slots = np.divmod(positions.astype(np.int64), self.chunk_rows)
        if not len(chunks):
            return self._rows(b"")
        first = int(chunks.min())
        is_needed = np.bincount(chunks - first) > 0
        rows = self._rows(
            self._join(txn, (np.flatnonzero(is_needed) + first).tolist(), int(positions.max()) + 1)
        )
        taken: UInt8s = rows.take(
            (np.cumsum(is_needed) - 1)[chunks - first] * self.chunk_rows + slots, axis=0
        )
        return taken

    def drop(self, txn: Txn, start: int, stop: int) -> None:
        """Moves the start to `stop`. The chunk that holds it stays."""
        for chunk in range(start // self.chunk_rows, stop // self.chunk_rows):
            txn.delete(self.key(chunk))

    def erase_dropped(self, txn: Txn, start: int, end: int) -> None:
        """Zeroes the dropped rows of the last chunk. A full one stays as it is, as readers point to it."""
        first = end - end % self.chunk_rows
        if first < start and (rows := self.read(txn, first, end).copy())[: start - first].any():
            rows[: start - first] = 0
            self.append(txn, first, rows)

    def _rows(self, data: bytes) -> UInt8s:
        return np.frombuffer(data, np.uint8).reshape(-1, self.row_bytes)

    def _join(self, txn: Txn, chunks: range | list[int], stop: int) -> bytes:
        """Only the last chunk can be short."""
        values = [txn.get(self.prefix + chunk.to_bytes(8)) for chunk in chunks]
        try:
            data = native.join_checked(values)
        except native.DamagedError:
            raise native.DamagedError(f"a chunk of {self.name} is missing, or fails its checksum") from None
        rows, rest = divmod(len(data), self.row_bytes)
        missing = max((chunks[-1] + 1) * self.chunk_rows - stop, 0) if chunks else 0
        full = self.chunk_rows * self.row_bytes + CHECKSUM_BYTES
        if (
            rest
            or not 0 <= len(values) * self.chunk_rows - rows <= missing
            or any(len(value or b"") != full for value in values[:-1])
        ):
            raise native.DamagedError(f"a chunk of {self.name} has the wrong length")
        return data
