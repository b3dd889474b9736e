"""Every stored byte of a tiny index, as text, so that a change of format shows in review.

After a change that is meant, `python tests/compatibility/test_dump.py` writes the text again.
"""

import mmap
import struct
import tempfile
from datetime import date
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import lmdb
import msgpack
import numpy as np
import pytest

import streamlsf
from streamlsf import policy
from streamlsf.calibration import sampling
from streamlsf.storage import state_counters

DUMP = Path(__file__).parents[1] / "fixtures" / "format-3.txt"
TABLES = {
    b"c": "checkpoint",
    b"d": "deleted row ids",
    b"e": "directory of segments",
    b"f": "segment page",
    b"gb": "bucket page",
    b"ge": "log of entries",
    b"gl": "log of bucket names",
    b"gs": "signatures",
    b"i": "log of ids",
    b"m": "metadata",
    b"r": "records",
    b"v": "journal",
    b"w": "state",
    b"x": "id",
}
BLOCKS = (b"gs", b"i", b"m", b"r")
JOURNAL_PARTS = (b"r", b"m", b"i", b"d", b"gs", b"ge", b"gl")


def write_tiny_index(path):
    """Its rotation is by formula, since NumPy's random streams may change."""
    by_formula = SimpleNamespace(
        choice=lambda options, shape: options[np.arange(np.prod(shape)) ** 2 // 5 % 2].reshape(shape)
    )
    with (
        mock.patch.object(sampling, "generator", lambda *_: by_formula),
        mock.patch.object(
            policy, "current", policy.Policy(waiting_rows=4, journal_writes=1, help_seconds=1e6)
        ),
        streamlsf.open(path, 2, metric="euclidean", unindexed=["note"], upkeep="inline") as index,
    ):
        fields = [{"tag": "a", "n": 1}, {"tag": ["a", "b"], "day": date(2020, 1, 2)}, None, {"note": "x"}]
        index.insert([1, 2, 3, "four"], [[1, 0], [0, 2], [3, 4], [-1, 1]], fields)
        index.optimize()
        with index.transaction() as tx:
            tx.upsert([2], [[0.5, 0.25]], [{"n": 2.5}])
            tx.set_checkpoint("feed", {"offset": 7})
        index.upsert([3], [[2, 2]], [{"tag": "c"}])
        index.upsert([5], [[-2, 3]], [{"tag": "d"}])  # stays in the journal


def in_hex(data):
    return [data[start : start + 32].hex(" ", -4) for start in range(0, len(data), 32)]


def indented(lines):
    return [f"    {line}" for line in lines]


def of_map(fields):
    lines = []
    for name, value in fields.items():
        lines += [f"{name}:", *indented(of_map(value))] if isinstance(value, dict) else [f"{name}: {value!r}"]
    return lines


def of_block(block):
    (count,) = struct.unpack_from("<I", block)
    row_ids, ends = (
        struct.unpack_from(f"<{count}Q", block, 4),
        struct.unpack_from(f"<{count}I", block, 4 + 8 * count),
    )
    rows = block[4 + 12 * count :]
    assert len(rows) == ends[-1]
    return [
        f"row {row_id}, checksum {rows[start : start + 4].hex()}: {rows[start + 4 : end]!r}"
        for row_id, start, end in zip(row_ids, (0, *ends), ends, strict=False)
    ]


def of_journal_value(value):
    header = 4 + 20 * len(JOURNAL_PARTS)
    lines = [f"generation {value[:4].hex()}, checksum {value[header : header + 4].hex()}"]
    places = struct.iter_unpack("<QIII", value[4:header])
    for table, (start, span, offset, size) in zip(JOURNAL_PARTS, places, strict=True):
        part = value[offset : offset + size]
        lines.append(f"{TABLES[table]} from {start} to {start + span}, {size} bytes at {offset}")
        lines += indented(of_block(part) if part and table in BLOCKS else in_hex(part))
    return lines


def of_value(table, key, value):
    if key == b"w#":
        *own, serving, building = msgpack.unpackb(value[:-4])
        named = dict(zip(state_counters.OF_STATE.names, own, strict=True))
        serving = dict(zip(state_counters.OF_GENERATION.names, serving, strict=True))
        return of_map(named | {"serving": serving, "building": building, "checksum": value[-4:].hex()})
    if table in (b"w", b"c"):
        return of_map(msgpack.unpackb(value[:-4]) | {"checksum": value[-4:].hex()})
    return of_journal_value(value) if table == b"v" else of_block(value) if table in BLOCKS else in_hex(value)


def dump(path):
    lines = []
    for file in sorted(set(path.iterdir()) - {path / "data.mdb", path / "lock.mdb"}):
        content = file.read_bytes()
        lines += [f"file {file.name}, {len(content)} bytes"]
        lines += indented(in_hex(content[:64]) if file.suffix else content.decode().splitlines())
    with lmdb.open(str(path), readonly=True, lock=False) as environment, environment.begin() as txn:
        for key, value in txn.cursor():
            table = key[:1] + key[5:6] if key.startswith(b"g") else key[:1]
            lines += [
                f"key {key[:1].decode()} {key[1:].hex()}".strip() + f": {TABLES[table]}, {len(value)} bytes"
            ]
            lines += indented(of_value(table, key, value))
    return "\n".join(lines) + "\n"


@pytest.mark.skipif(mmap.PAGESIZE != 4096, reason="the sizes of values follow that of a page")
def test_a_tiny_index_is_stored_as_the_dump_shows(path, kernel_path):
    write_tiny_index(path)
    assert dump(path).splitlines() == DUMP.read_text().splitlines()


def test_the_dump_has_every_table():
    assert all(f": {name}, " in DUMP.read_text() for name in TABLES.values())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_tiny_index(Path(folder, "index"))
        DUMP.write_text(dump(Path(folder, "index")))
