"""From an item's id to its row id: a tree of ids, and in front of it a log of their latest changes.

Random ids that went straight into the tree would each rewrite a page of it. So they are appended to the log,
which each process keeps in memory, and upkeep merges that into the tree in sorted batches.
"""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from streamlsf import metadata
from streamlsf.arrays import UInt64s, runs_to_keep
from streamlsf.kernels import native
from streamlsf.storage import keys
from streamlsf.storage.blocks import BlockTable, Rows
from streamlsf.storage.lmdb.values import Txn, walk
from streamlsf.storage.state import State

LOG = BlockTable(keys.ID_LOG, 8)  # by position: a row id or REMOVED, then the id's key
REMOVED = 2**64 - 1

_LONGEST_PLAIN_ID = 200  # LMDB's keys are short, so a longer id goes by its hash
_HASHED_TAG = b"\xc1"  # the one byte that starts no msgpack value
_TREE_VALUE = np.dtype([("row_id", "<u8"), ("check", "<u4")])
_HALVES_AND_CHECK = struct.Struct("<3I")
_READ_BYTES = 2**20  # of the log, at a time


def key_of(encoded: bytes) -> bytes:
    if len(encoded) > _LONGEST_PLAIN_ID:
        return keys.IDS + _HASHED_TAG + hashlib.blake2b(encoded, digest_size=32).digest()
    return keys.IDS + encoded


def id_in_key(key: bytes) -> object:
    try:
        return metadata.unpack(key[len(keys.IDS) :])
    except ValueError:
        return "(a long id)"


def read_log(txn: Txn, start: int, stop: int) -> dict[bytes, int]:
    """Each key's last change between these positions. It runs after every commit, so without NumPy."""
    changes: dict[bytes, int] = {}
    while start < stop:
        blocks, _ = LOG.blocks_between(txn, start, stop, _READ_BYTES)
        positions, heads, tails, ends = native.unpack_blocks(blocks, b"", False, LOG.head_bytes)
        listed = memoryview(positions).cast("Q")
        if not listed or not listed[0] <= start <= listed[-1] or listed[-1] - listed[0] != len(listed) - 1:
            raise native.DamagedError("a block of the log of ids is missing")
        wanted, bounds = slice(start - listed[0], stop - listed[0]), memoryview(ends).cast("q")
        first = bounds[wanted.start - 1] if wanted.start else 0
        id_keys = [tails[begin:end] for begin, end in pairwise([first, *bounds[wanted]])]
        changes.update(zip(id_keys, memoryview(heads).cast("Q")[wanted], strict=True))
        start += len(id_keys)
    return changes


class IdTable:
    """The ids of one state. Immutable, and made cheaply from that of an earlier state."""

    def __init__(self, txn: Txn, state: State, earlier: IdTable | None) -> None:
        self._start, self._end = state.id_log_start, state.id_log_end
        if earlier and (earlier._start != self._start or earlier._end > self._end):
            earlier = None
        self._runs: list[dict[bytes, int]] = earlier._runs if earlier else []  # oldest first
        span, own = (earlier._end if earlier else self._start, self._end), state.own_ids
        if added := own[2] if own and own[:2] == span else read_log(txn, *span):
            kept, merged = runs_to_keep([len(run) for run in self._runs], len(added)), {}
            for run in (*self._runs[kept:], added):
                merged.update(run)
            self._runs = [*self._runs[:kept], merged]

    def _logged(self, id_keys: list[bytes]) -> dict[bytes, int]:
        return {key: run[key] for run in self._runs for key in filter(run.__contains__, id_keys)}

    def has(self, txn: Txn, key: bytes) -> bool:
        for run in reversed(self._runs):
            if key in run:
                return run[key] != REMOVED
        return txn.get(key) is not None

    def find(self, txn: Txn, id_keys: list[bytes]) -> tuple[list[int], list[int]]:
        """The places of the keys that exist, and those items' row ids."""
        logged, places, row_ids = self._logged(id_keys), [], []
        for place, (key, value) in enumerate(zip(id_keys, map(txn.get, id_keys), strict=True)):
            if (row_id := logged.get(key)) is None:
                row_id = REMOVED if value is None else _decode(value)
            if row_id != REMOVED:
                places.append(place)
                row_ids.append(row_id)
        return places, row_ids

    def put(self, txn: Txn, state: State, id_keys: list[bytes], row_ids: UInt64s) -> None:
        """Ids beyond the tree's last, as ascending ones are, fill its pages in order and need no log."""
        if id_keys and not txn.cursor().set_range(min(id_keys)) and not self._logged(id_keys):
            put_in_tree(txn, id_keys, row_ids)
        else:
            _append(txn, state, id_keys, row_ids)

    def all_ids(self, txn: Txn) -> Iterator[tuple[bytes, int]]:
        """Each key with its row id, unchecked."""
        logged = {key: row_id for run in self._runs for key, row_id in run.items()}
        for key, value in walk(txn, keys.IDS):
            if key not in logged:
                yield key, int.from_bytes(value[:8], "little")
        yield from (pair for pair in logged.items() if pair[1] != REMOVED)


def remove(txn: Txn, state: State, id_keys: list[bytes]) -> None:
    if id_keys:
        _append(txn, state, id_keys, np.full(len(id_keys), REMOVED, np.uint64))


def _append(txn: Txn, state: State, id_keys: list[bytes], row_ids: UInt64s) -> None:
    positions = np.arange(state.id_log_end, state.id_log_end + len(id_keys), dtype=np.uint64)
    LOG.append(txn, Rows.of(positions, row_ids.tobytes(), id_keys))
    state.id_log_end += len(id_keys)


def put_in_tree(txn: Txn, id_keys: list[bytes], row_ids: UInt64s) -> None:
    values = np.empty(len(row_ids), _TREE_VALUE)
    values["row_id"], values["check"] = row_ids, (row_ids ^ row_ids >> 32).astype(np.uint32)
    txn.cursor().putmulti(zip(id_keys, values.view(f"V{_TREE_VALUE.itemsize}").tolist(), strict=True))


def _decode(value: memoryview) -> int:
    if len(value) == _TREE_VALUE.itemsize:
        low, high, check = _HALVES_AND_CHECK.unpack(value)
        if low ^ high == check:
            return int(high << 32 | low)
    raise native.DamagedError("an id's row id fails its check")
