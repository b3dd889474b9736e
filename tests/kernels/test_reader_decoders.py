"""What a reader decodes in C, on hostile bytes. tools/sanitize makes any stray access fatal."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from test_fuzz import SCALE, mutant

import streamlsf
from streamlsf import metadata
from streamlsf.kernels import native
from streamlsf.storage import journal, keys, state_counters
from streamlsf.storage.lmdb.values import with_checksum


class OneValue:
    """A transaction, and its cursor, on a database of one key."""

    def __init__(self, key, value):
        self.key, self.value, self.get = lambda: key, lambda: memoryview(value), lambda *_: value
        self.cursor, self.set_range, self.prev = lambda: self, lambda _: True, iter([True, False]).__next__


@pytest.fixture
def stored(path):
    with streamlsf.open(path, 2) as index:
        index.insert([1, 2], [[1, 0], [0, 1]], [{"n": 1}, {"n": 2}])
        return index._read(
            lambda txn, view: SimpleNamespace(
                state=view.state, values={bytes(key): bytes(value) for key, value in txn.cursor()}
            )
        )


def test_counters_are_refused_or_leave_the_known_state_as_it_was(stored):
    rng, outcomes, before = np.random.default_rng(0), Counter(), stored.state.copied()
    honest = stored.values[keys.COUNTERS]
    assert state_counters.following(OneValue(keys.COUNTERS, honest), stored.state) == before
    for _ in range(2000 * SCALE):
        changed = with_checksum(mutant(rng, honest[:-4]).tobytes(), keys.COUNTERS)
        outcomes[state_counters.following(OneValue(keys.COUNTERS, changed), stored.state) is None] += 1
    assert stored.state == before and min(outcomes[True], outcomes[False]) > 30


def test_a_value_of_the_journal_is_refused_or_gives_parts_within_it(stored):
    rng, outcomes, slot = np.random.default_rng(0), Counter(), journal.slot_of(keys.METADATA)
    honest, header = stored.values[key := keys.JOURNAL + bytes(2)], 4 + 20 * len(journal.TABLES)
    assert [part[:2] for part in journal.parts_from(OneValue(key, honest), slot, 0)] == [(0, 2)]
    for attempt in range(2000 * SCALE):
        changed = mutant(rng, honest).tobytes()
        if attempt % 2:
            changed = with_checksum(changed[:header], key) + changed[header + 4 :]
        try:
            parts = journal.parts_from(OneValue(key, changed), slot, 0)
        except native.DamagedError:
            outcomes["refused"] += 1
        else:
            assert all(bytes(part.data) in changed for part in parts)
            outcomes["read"] += 1
    assert min(outcomes["refused"], outcomes["read"]) > 100


def test_the_rows_of_hits_are_refused_or_are_those_that_were_written():
    rng, outcomes, row_ids = np.random.default_rng(0), Counter(), np.array([7, 3, 5], np.uint64)
    ((_, block),) = native.pack_blocks(np.sort(row_ids[:2]), b"", b"\x03\x07", np.array([1, 2]), 2**20)
    for attempt in range(2000 * SCALE):
        cursor = OneValue(b"m" + bytes(8), mutant(rng, block) if attempt else block)
        try:
            found = metadata.unpack(native.packed_rows(cursor, b"m", row_ids))
        except native.DamagedError:
            outcomes["refused"] += 1
        else:
            assert found[0] in (7, None) and found[1] in (3, None) and found[2] is None
            outcomes[tuple(found)] += 1
    assert outcomes["refused"] > 100 and outcomes[7, 3, None]


@pytest.mark.parametrize(
    "call",
    [
        lambda index: index.extend(6, bytes(8)),
        lambda index: index.extend(5, bytes(8 * 101)),
        lambda index: index.extend(5, (4).to_bytes(8, "little")),
        lambda index: index.read_chunks(OneValue(b"", None), b"l", 10, 8),
        lambda index: index.read_chunks(OneValue(b"", with_checksum(bytes(8 * 7))), b"l", 10, 8),
        lambda index: index.read_chunks(OneValue(b"", bytes(8 * 8) + b"fake"), b"l", 10, 8),
    ],
    ids=["a gap", "too many", "no such bucket", "no chunk", "a short chunk", "a wrong checksum"],
)
def test_the_index_of_the_log_refuses_names_that_cannot_be(call):
    index = native.LogIndex(5, 100, 4)
    with pytest.raises((ValueError, native.DamagedError)):
        call(index)
    assert index.read_chunks(OneValue(b"", with_checksum(bytes(8 * 8))), b"l", 10, 8) == 8
