"""Rows of one size, appended at one end and dropped at the other, in chunks of one LMDB page."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import UInt8s, UInt64s
from streamlsf.kernels import native
from streamlsf.storage.lmdb.values import CHECKSUM_BYTES, ONE_PAGE, Txn, checked, with_checksum


class ChunkedLog:
    def __init__(self, prefix: bytes, row_bytes: int, name: str) -> None:
        self.prefix, self.row_bytes, self.name = prefix, row_bytes, name
        self.chunk_rows = max(1, (ONE_PAGE - CHECKSUM_BYTES) // row_bytes)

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

    def read(self, txn: Txn, start: int, stop: int) -> UInt8s:
        chunks = range(start // self.chunk_rows, -(-stop // self.chunk_rows) if start < stop else 0)
        return self._rows(self._join(txn, chunks, stop))[start % self.chunk_rows :][: stop - start]

    def read_values(self, txn: Txn, start: int, stop: int) -> UInt64s:
        return self.read(txn, start, stop).view(np.uint64).ravel()

    def take(self, txn: Txn, positions: UInt64s) -> UInt8s:
        chunks, slots = np.divmod(positions.astype(np.int64), self.chunk_rows)
        needed, which = np.unique(chunks, return_inverse=True)
        rows = self._rows(self._join(txn, needed.tolist(), int(positions.max(initial=0)) + 1))
        return rows[which * self.chunk_rows + slots]

    def drop(self, txn: Txn, start: int, stop: int) -> None:
        """Moves the start to `stop`. The chunk that holds it stays."""
        for chunk in range(start // self.chunk_rows, stop // self.chunk_rows):
            txn.delete(self.key(chunk))

    def _rows(self, data: bytes) -> UInt8s:
        return np.frombuffer(data, np.uint8).reshape(-1, self.row_bytes)

    def _join(self, txn: Txn, chunks: range | list[int], stop: int) -> bytes:
        parts = [checked(txn.get(self.key(chunk)), f"a chunk of {self.name}") for chunk in chunks]
        for chunk, part in zip(chunks, parts, strict=True):
            rows, rest = divmod(len(part), self.row_bytes)
            if rest or not min(stop - chunk * self.chunk_rows, self.chunk_rows) <= rows <= self.chunk_rows:
                raise native.DamagedError(f"a chunk of {self.name} has the wrong length")
        return b"".join(parts)
