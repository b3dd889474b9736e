"""From an item's id to its row id: a tree of ids, and in front of it a log of their latest changes.

Random ids that went straight into the tree would each rewrite a page of it. So they are appended to the log,
which each process keeps in memory, and upkeep merges that into the tree in sorted batches.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator

import numpy as np

from streamlsf import metadata
from streamlsf.arrays import NO_ROW_IDS, UInt64s, runs_to_keep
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
    """Each key's last change between these positions."""
    changes: dict[bytes, int] = {}
    while start < stop:
        rows, _ = LOG.read(txn, start, min(stop - start, 2**14), NO_ROW_IDS)
        if not len(rows) or rows.row_ids[-1] != start + len(rows) - 1:
            raise native.DamagedError("a block of the log of ids is missing")
        row_ids = np.frombuffer(rows.heads, np.uint64)[: stop - start].tolist()
        changes.update(zip(rows.split_tails(), row_ids, strict=False))
        start += len(rows)
    return changes


class IdTable:
    """The ids of one state. Immutable, and made cheaply from that of an earlier state."""

    def __init__(self, txn: Txn, state: State, earlier: IdTable | None) -> None:
        self._start, self._end = state.id_log_start, state.id_log_end
        if earlier and (earlier._start != self._start or earlier._end > self._end):
            earlier = None
        self._runs: list[dict[bytes, int]] = earlier._runs if earlier else []  # oldest first
        if added := read_log(txn, earlier._end if earlier else self._start, self._end):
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

    def find(self, txn: Txn, id_keys: list[bytes]) -> tuple[list[int], UInt64s]:
        """The places of the keys that exist, and those items' row ids."""
        row_ids = np.full(len(id_keys), REMOVED, np.uint64)
        logged, values = self._logged(id_keys), list(map(txn.get, id_keys))
        in_tree = {
            row: value for row, value in enumerate(values) if value is not None and id_keys[row] not in logged
        }
        if in_tree:
            row_ids[list(in_tree)] = _decode(list(in_tree.values()))
        if logged:
            rows = [row for row, key in enumerate(id_keys) if key in logged]
            row_ids[rows] = np.array([logged[id_keys[row]] for row in rows], np.uint64)
        found = np.flatnonzero(row_ids != REMOVED)
        return found.tolist(), row_ids[found]

    def put(self, txn: Txn, state: State, id_keys: list[bytes], row_ids: UInt64s) -> None:
        """Ids beyond the tree's last, as ascending ones are, fill its pages in order and need no log."""
        if id_keys and not txn.cursor().set_range(min(id_keys)) and not self._logged(id_keys):
            put_in_tree(txn, id_keys, row_ids)
        else:
            _append(txn, state, log_rows(state, [], id_keys, row_ids))

    def all_ids(self, txn: Txn) -> Iterator[tuple[bytes, int]]:
        """Each key with its row id, unchecked."""
        logged = {key: row_id for run in self._runs for key, row_id in run.items()}
        for key, value in walk(txn, keys.IDS):
            if key not in logged:
                yield key, int.from_bytes(value[:8], "little")
        yield from (pair for pair in logged.items() if pair[1] != REMOVED)


def remove(txn: Txn, state: State, id_keys: list[bytes]) -> None:
    if id_keys:
        _append(txn, state, log_rows(state, id_keys, [], NO_ROW_IDS))


def log_rows(state: State, removed_keys: list[bytes], id_keys: list[bytes], row_ids: UInt64s) -> Rows:
    """What comes next in the log, if those ids are removed and these lead to the rows."""
    positions = np.arange(
        state.id_log_end, state.id_log_end + len(removed_keys) + len(id_keys), dtype=np.uint64
    )
    return Rows.of(
        positions, REMOVED.to_bytes(8) * len(removed_keys) + row_ids.tobytes(), removed_keys + id_keys
    )


def _append(txn: Txn, state: State, rows: Rows) -> None:
    LOG.append(txn, rows)
    state.id_log_end += len(rows)


def put_in_tree(txn: Txn, id_keys: list[bytes], row_ids: UInt64s) -> None:
    values = np.empty(len(row_ids), _TREE_VALUE)
    values["row_id"], values["check"] = row_ids, _check_of(row_ids)
    txn.cursor().putmulti(zip(id_keys, values.view(f"V{_TREE_VALUE.itemsize}").tolist(), strict=True))


def _check_of(row_ids: UInt64s) -> np.ndarray:
    return (row_ids ^ row_ids >> 32).astype(np.uint32)


def _decode(values: list[memoryview]) -> UInt64s:
    data = b"".join(values)
    if len(data) == len(values) * _TREE_VALUE.itemsize:
        decoded = np.frombuffer(data, _TREE_VALUE)
        if np.array_equal(_check_of(decoded["row_id"]), decoded["check"]):
            return decoded["row_id"]
    raise native.DamagedError("an id's row id fails its check")
