"""The C decoders on hostile bytes. tools/sanitize runs this where any stray access is fatal.

Half of the mutants get a valid checksum again, so that the checks behind it are reached.
STREAMLSF_FUZZ_SCALE multiplies the number of mutants.
"""

import os
from collections import Counter
from datetime import date

import numpy as np
import pytest
from bucket_pages import update_pages
from data import uniform

import streamlsf
from streamlsf import metadata
from streamlsf.conditions.parsing import parse
from streamlsf.filters.matrix import entry_bytes, padded
from streamlsf.kernels import native
from streamlsf.storage import segments
from streamlsf.storage.buckets import Fetcher
from streamlsf.storage.lmdb.environment import Cache
from streamlsf.storage.lmdb.values import with_checksum

pytestmark = pytest.mark.usefixtures("kernel_path")

SCALE = int(os.environ.get("STREAMLSF_FUZZ_SCALE", "1"))
NONE = np.empty(0, np.uint64)
EDGES = [0, 1, 3, 4, 15, 16, 17, 1024, 1025, 2**16, 2**28, 2**31 - 1, 2**31, 2**32 - 4, 2**32 - 1]
SPECIAL_FLOATS = np.array([np.nan, np.inf, -np.inf, 3e38, -3e38, 1e-44], np.float32)


def mutant(rng, original):
    """In an allocation of exactly its size, at any alignment."""
    data = bytearray(original)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(len(data) + 1))
        word = at // 4 * 4 if rng.random() < 0.5 else at % 24 * 4  # counts and ends come first
        match rng.integers(7):
            case 0:
                data[at : at + 1] = rng.bytes(1)
            case 1:
                data[word : word + 4] = int(rng.choice(EDGES)).to_bytes(4, "little")
            case 2:
                nudged = int.from_bytes(data[word : word + 4], "little") + int(rng.integers(-17, 18))
                data[word : word + 4] = (nudged % 2**32).to_bytes(4, "little")
            case 3:
                data[word : word + 4] = rng.choice(SPECIAL_FLOATS).tobytes()
            case 4:
                del data[at if rng.random() < 0.7 else at % 24 :]
            case 5:
                data[at:at] = rng.bytes(int(rng.integers(1, 200)))
            case 6:
                data[4:] = rng.bytes(max(len(data) - 4, 0))
    if len(data) >= 4 and rng.random() < 0.5:
        data[-4:] = native.checksum(data[:-4]).to_bytes(4, "little")
    shift = int(rng.integers(4))
    return np.frombuffer(bytes(shift) + data, np.uint8).copy()[shift:]


@pytest.mark.parametrize("dim", [1, 100, 257])
def test_pages_are_refused_or_read_within_their_bounds(dim):
    rng, width, outcomes = np.random.default_rng(dim), padded(dim), Counter()
    for _ in range(1000 * SCALE):
        count = int(rng.choice([1, 3, 4, 16, 17, 19, 20, 40]))
        entries = rng.bytes(count * entry_bytes(dim))
        (page,) = update_pages([], entries, NONE, width, 40)
        changed = mutant(rng, page)
        try:
            rows = native.read_pages([changed], width)
        except native.DamagedError:
            with pytest.raises(native.DamagedError):
                update_pages([changed], entries, NONE, width, 40)
            outcomes["refused"] += 1
            continue
        assert native.checksum(changed[:-4]).to_bytes(4, "little") == changed[-4:].tobytes()
        assert native.page_size(len(rows) // entry_bytes(dim), width) == len(changed)
        first = np.frombuffer(rows[6:14], np.uint64)
        updated = update_pages([changed], entries, first, width, 1024)
        assert len(native.read_pages(updated, width)) < len(rows) + len(entries)
        outcomes["read"] += 1
    assert min(outcomes["refused"], outcomes["read"]) > 100


@pytest.mark.parametrize(("dim", "half"), [(0, False), (1, True), (3, False), (33, True), (100, False)])
def test_blocks_are_refused_or_give_only_rows_that_were_written(dim, half):
    rng, head, outcomes = np.random.default_rng(dim), dim * (2 if half else 4), Counter()
    for _ in range(1000 * SCALE):
        count = int(rng.integers(1, 8))
        row_ids, ends = (
            np.cumsum(rng.integers(1, 5, count)).astype(np.uint64),
            np.cumsum(rng.integers(9, size=count)),
        )
        heads, tails = rng.bytes(count * head), rng.bytes(int(ends[-1]))
        ((_, block),) = native.pack_blocks(row_ids, heads, tails, ends, 2**20)
        changed, chosen, inside = mutant(rng, block), row_ids[rng.random(count) < 0.5], rng.random() < 0.5
        if dim:
            try:
                groups, queries = (
                    (native.BlockGroup([changed], 0),),
                    np.ones((rng.choice([1, 9]), dim), np.float32),
                )
                for scored, _ in native.scan_exactly(groups, chosen, inside, queries, dim, half, 99, -9):
                    assert set(np.frombuffer(scored, np.uint64)) <= set(row_ids)
            except native.DamagedError:
                pass
        try:
            found = native.unpack_blocks([changed], chosen, inside, head)
        except native.DamagedError:
            outcomes["refused"] += 1
            continue
        assert found == native.unpack_blocks([block], np.frombuffer(found[0], np.uint64), True, head)
        outcomes["read"] += 1
    assert min(outcomes["refused"], outcomes["read"]) > 30


@pytest.mark.parametrize("source", ["bucket", "chunk", "block"])
@pytest.mark.parametrize(("dim", "dtype", "eta"), [(5, "float16", 2), (130, "float32", 1)])
def test_a_search_fed_hostile_values_raises_or_gives_true_similarities(
    path, monkeypatch, source, dim, dtype, eta
):
    rng, outcomes, alive = np.random.default_rng(dim), Counter(), []
    vectors = rng.standard_normal((200, dim), np.float32)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    plan = streamlsf.Plan(m=5, eta=eta, update_threshold=0.5, query_threshold=0.0, min_passes=2, seed=0)
    honest = getattr(Fetcher, source)

    def spoil(value):
        alive.append(mutant(rng, value) if rng.random() < 0.15 else value)
        return alive[-1]

    def hostile(fetcher, name):
        value = honest(fetcher, name)
        return list(map(spoil, value)) if isinstance(value, list) else spoil(value)

    with streamlsf.open(path, dim, plan=plan, dtype=dtype, durability="relaxed") as index:
        index.insert(range(160), vectors[:160])
        index.optimize()
        index.insert(range(160, 200), vectors[160:])
        monkeypatch.setattr(Fetcher, source, hostile)
        for attempt in range(300 * SCALE):
            index._handle.environment.cache = Cache()  # or pages would be fetched only once
            alive.clear()
            query, stopping = (
                vectors[attempt % 200],
                [{"recall": 0.9}, {"query_threshold": -9.0}][attempt % 2],
            )
            try:
                hits = index.search(query, 3, **stopping)
            except streamlsf.CorruptIndexError:
                outcomes["refused"] += 1
            else:
                assert np.allclose(hits.similarities, vectors[hits.ids] @ query, atol=2e-3)
                outcomes["answered"] += 1
    assert min(outcomes["refused"], outcomes["answered"]) > 10


def test_filter_arrays_of_the_wrong_size_are_refused():
    rng, dim, m = np.random.default_rng(0), 70, 70
    sizes = [3 * 4 * padded(dim), 4 * padded(dim), 4 * padded(m), 4 * padded(m), padded(m) * padded(dim) // 2]
    unit = np.full(dim, dim**-0.5, np.float32)
    for _ in range(50 * SCALE):
        arrays = [np.frombuffer(rng.bytes(size), np.uint8).copy() for size in sizes]
        filters, ends, _ = native.Filters(dim, m, 1.0, *arrays).route(unit, 0.0, 2, 5)  # full of NaN
        assert len(filters) == 4 * np.frombuffer(ends, np.int64)[0] <= 20
        assert (np.frombuffer(filters, np.uint32) < m).all()
        which = int(rng.integers(len(arrays)))
        arrays[which] = arrays[which][: rng.integers(sizes[which])].copy()
        with pytest.raises(ValueError):
            native.Filters(dim, m, 1.0, *arrays)


def hostile_metadata(rng, count):
    values = [
        None,
        True,
        3,
        -(2**60) - 1,
        2.5,
        "a",
        "é" * 90,
        b"b",
        date(2020, 1, 1),
        [1, "a"],
        {"x": [2, 3]},
        [],
    ]
    return [
        {"f": values[rng.integers(len(values))], "row": row} if row % 7 else {"g": 1} for row in range(count)
    ]


CONDITIONS = [
    {"f": {"$in": ["a", 3, "é" * 90]}},
    {"$or": [{"f.x": {"$gt": 2}}, {"g": {"$exists": True}}]},
    {"row": {"$gte": 5, "$lt": 9}, "f": {"$ne": 1}},
]


def test_hostile_metadata_and_programs_are_refused_or_indexed_within_bounds():
    rng, outcomes, row_ids = np.random.default_rng(0), Counter(), np.arange(1, 7, dtype=np.uint64) ** 2
    for attempt in range(1500 * SCALE):
        packed, program = (
            list(map(metadata.pack, hostile_metadata(rng, 6))),
            parse(CONDITIONS[attempt % 3]).program,
        )
        if attempt % 2:
            program = mutant(rng, program).tobytes()
        else:
            packed[3] = mutant(rng, packed[3]).tobytes()
        ((_, block),) = native.pack_blocks(
            row_ids, b"", b"".join(packed), np.cumsum([*map(len, packed)]), 2**20
        )
        try:
            segment = native.Segment(
                1, 37, 6, data=native.build_segment(row_ids, [block], [], False, 0, 2**30, False).data
            )
            found = native.Selection(None, program, (segment,), []).row_ids(None)
        except native.DamagedError:
            outcomes["refused"] += 1
        else:
            assert set(np.frombuffer(found, np.uint64)) <= set(row_ids)
            outcomes["read"] += 1
    assert min(outcomes["refused"], outcomes["read"]) > 100


@pytest.mark.parametrize("vacuumed", [False, True])
def test_a_condition_fed_hostile_segment_pages_raises_or_gives_true_similarities(path, monkeypatch, vacuumed):
    rng, outcomes, alive, honest = np.random.default_rng(0), Counter(), [], segments.PageFetcher.page
    vectors = uniform(300, 20)

    def hostile(fetcher, segment, page):
        data = bytearray(honest(fetcher, segment, page)[:-4])
        for at in rng.integers(len(data) // 4 if page else 60, size=rng.integers(3)).tolist():
            data[4 * at : 4 * at + 4] = int(rng.choice([*EDGES, rng.integers(5000)])).to_bytes(4, "little")
        alive.append(
            np.frombuffer(with_checksum(data, segment.to_bytes(8) + page.to_bytes(8)), np.uint8).copy()
        )
        return alive[-1]

    monkeypatch.setattr(segments, "_PAGE_BYTES", 2048)
    with streamlsf.open(path, 20, durability="relaxed") as index:
        index.insert(range(300), vectors, hostile_metadata(rng, 300))
        index.optimize()
        index.delete(range(50, 60))
        if vacuumed:
            index.optimize()
        monkeypatch.setattr(segments.PageFetcher, "page", hostile)
        for attempt in range(600 * SCALE):
            index._handle.environment.cache = Cache()  # or pages would be fetched only once
            alive.clear()
            stopping = [{"recall": 0.9}, {"query_threshold": -9.0}][attempt % 2]
            try:
                hits = index.search(vectors[0], 3, where=CONDITIONS[attempt % 3], **stopping)
            except streamlsf.CorruptIndexError:
                outcomes["refused"] += 1
            else:
                assert np.allclose(hits.similarities, vectors[hits.ids] @ vectors[0], atol=1e-5)
                outcomes["answered"] += 1
    assert min(outcomes["refused"], outcomes["answered"]) > 30
