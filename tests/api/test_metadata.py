"""Updating metadata, unindexed fields, dates and times, and columns as input."""

import pickle
from datetime import UTC, date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from data import fill, uniform

import streamlsf
from streamlsf import limits
from streamlsf.cli import main

BERLIN = ZoneInfo("Europe/Berlin")
TIMES = [
    *(
        date.min,
        date(1969, 12, 31),
        date.max,
        datetime.min,
        datetime(1969, 12, 31, 23, 59, 59, 1),
        datetime.max,
    ),
    *(datetime(2024, 10, 27, 2, 30, tzinfo=BERLIN, fold=fold) for fold in (0, 1)),
    datetime(2024, 3, 31, 2, 30, tzinfo=BERLIN),  # which the clocks skipped
    datetime.min.replace(tzinfo=timezone(timedelta(hours=5, microseconds=7))),
    datetime(2024, 1, 1, tzinfo=UTC),
    *(pd.Timestamp("2024-05-01 12:00:00.123456789", tz=zone) for zone in (None, "Asia/Kolkata")),
]


@pytest.fixture
def index(path):
    with streamlsf.open(path, 4) as index:
        fill(
            index,
            uniform(100, 4),
            metadata=[{"n": row, "inner": {"a": 1}} if row else None for row in range(100)],
        )
        yield index


def test_update_metadata_merges_top_level_keys_in_order(index):
    updates = [{"inner": {"b": 2}}, {"n": -1}, {"x": 1}, {"n": None}, None]
    assert index.update_metadata([1, 0, "absent", 1, 2], updates) == 3
    merged = [{"n": -1}, {"n": None, "inner": {"b": 2}}, {"n": 2, "inner": {"a": 1}}]
    assert [item.metadata for item in index.get([0, 1, 2])] == merged
    assert (len(index), list(index.ids({"inner.b": 2})), index.count({"n": 1})) == (100, [1], 0)
    assert index.update_metadata({3, 4}, {"seen": True}) == index.count({"seen": True, "inner.a": 1}) == 2
    assert index.update_metadata([3, 4], [{"only": 1}, None], replace=True) == 2
    assert [item.metadata for item in index.get([3, 4])] == [{"only": 1}, None] and index.verify().ok


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_update_metadata_keeps_every_bit_of_the_vectors(path, dtype):
    with streamlsf.open(path, 33, dtype=dtype) as index:
        fill(index, uniform(200, 33))
        before = [item.vector.tobytes() for item in index.items()]
        with index.transaction() as tx:
            assert tx.update_metadata(tx.ids(), {"a": 1}) == tx.count({"a": 1}) == 200
        assert [item.vector.tobytes() for item in index.items()] == before
        assert index.search(uniform(200, 33)[7], 1, where={"a": 1}).ids == [7]


def test_a_refused_update_changes_nothing(index):
    half = "x" * (limits.MAX_METADATA_BYTES // 2)
    index.update_metadata([2], {"first": half})
    with index.transaction() as tx:
        for ids, updates, message in [
            ([1, 2], [{"n": 0}, {"second": half}], "row 1: the merged metadata is larger .* 'second'"),
            ([1, 2], [{"n": 0}, {"bad": object()}], "row 1: .* under the key 'bad'"),
            ([1, 2], [{"n": 0}], "2 ids and 1 metadata"),
            ({1, 2}, [{}, {}], "no order"),
        ]:
            with pytest.raises(streamlsf.InvalidInputError, match=message):
                tx.update_metadata(ids, updates)
    assert index.get([1])[0].metadata["n"] == 1 and index.verify().ok


def test_unindexed_fields_are_returned_take_no_room_in_the_index_and_are_refused_in_conditions(tmp_path):
    rows = [{"body": {"floats": vector.tolist()}, "bodyguard": 1} for vector in uniform(500, 64)]
    sizes = []
    for name, unindexed in (("all", None), ("some", ["body"])):
        with streamlsf.open(tmp_path / name, 4, unindexed=unindexed) as index:
            fill(index, uniform(500, 4), metadata=rows)
            sizes.append(index.stats().size_bytes)
    assert sizes[1] < 0.6 * sizes[0] and sizes[0] < 5 * (500 * 64 * 9)
    with streamlsf.open(tmp_path / "some") as index:
        assert [item.metadata for item in index.items({"bodyguard": 1})] == rows
        for call in (index.count, index.ids, index.items, lambda where: index.delete(where=where)):
            with pytest.raises(streamlsf.InvalidInputError, match=r"'body\.floats' cannot be filtered on"):
                call({"$or": [{"bodyguard": 1}, {"body.floats": 0}]})
    streamlsf.open(tmp_path / "some", unindexed={"body"}).close()
    with pytest.raises(streamlsf.InvalidInputError, match=r"\['text'\] was asked for.*\['body'\]"):
        streamlsf.open(tmp_path / "some", unindexed="text")
    with pytest.raises(streamlsf.InvalidInputError, match="names of fields"):
        streamlsf.open(tmp_path / "new", 4, unindexed=[1])


def described(moment):
    return moment, moment.isoformat(), getattr(getattr(moment, "tzinfo", None), "key", None)


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
def test_times_come_back_equal_also_through_an_export(path, tmp_path, suffix):
    with streamlsf.open(path, 4) as index:
        fill(
            index,
            uniform(len(TIMES), 4),
            metadata=[{"at": [moment], "tag": {"$datetime": 1}} for moment in TIMES],
        )
        with index.transaction() as tx:
            tx.set_checkpoint("times", TIMES)
        assert index.checkpoint("times") == TIMES
    file, copy = str(tmp_path / f"items.{suffix}"), tmp_path / "copy"
    assert main(["export", str(path), file]) == main(["ingest", str(copy), file, "--unindexed", "tag"]) == 0
    for folder in (path, copy):
        with streamlsf.open(folder) as index:
            assert [described(item.metadata["at"][0]) for item in index.items()] == list(
                map(described, TIMES)
            )
            assert [list(index.ids({"at": moment})) for moment in TIMES[4:]] == [
                [row] for row in range(4, len(TIMES))
            ]
    streamlsf.open(copy, unindexed=["tag"]).close()


def test_times_compare_as_instants_and_with_nothing_else(index):
    midnight = [
        date(2024, 5, 1),
        datetime(2024, 5, 1),
        datetime(2024, 5, 1, 2, tzinfo=BERLIN),
        pd.Timestamp("2024-05-01"),
    ]
    midnight += [np.datetime64("2024-05-01"), np.datetime64("2024-05-01", "ns")]
    others = [pd.Timestamp("2024-05-01 00:00:00.000000001"), "2024-05-01", 1_714_521_600]
    index.update_metadata(range(9), [{"at": moment} for moment in midnight + others])
    for moment in midnight:
        assert list(index.ids({"at": moment})) == list(range(6))
        assert list(index.ids({"at": {"$gt": moment}})) == [6]
    with pytest.raises(streamlsf.InvalidInputError, match="NaT under the key 'at'"):
        index.update_metadata([0], {"at": pd.NaT})


COLUMNS = [
    set,
    frozenset,
    tuple,
    np.array,
    pd.Series,
    pd.Index,
    pd.array,
    pa.array,
    lambda v: pa.chunked_array([v]),
]


@pytest.mark.parametrize("column", COLUMNS)
def test_ids_and_in_take_sets_and_columns(index, column):
    assert list(index.ids({"n": {"$in": column([5, 7, 900])}})) == [5, 7]
    assert index.count({"n": {"$nin": column([5, 7])}}) == 98
    assert sorted(item.id for item in index.get(column([5, 7]))) == [5, 7]
    if column not in (set, frozenset):
        index.upsert(column(["a", "b"]), uniform(2, 4))
        assert list(index.ids())[-2:] == ["a", "b"]
    assert index.delete(column([5, 7])) == 2


def test_a_missing_id_in_a_column_is_named(index):
    for column in (pa.array([1, None]), pd.Series([1, None], dtype="Int64")):
        with pytest.raises(streamlsf.InvalidInputError, match="row 1"):
            index.delete(column)


def test_a_slice_of_hits_is_hits(index):
    for metadata in (False, True):
        hits = index.search(uniform(1, 4)[0], 6, metadata=metadata)
        for part in (slice(2), slice(1, None, 2), slice(None, None, -1), slice(9, None)):
            sliced = pickle.loads(pickle.dumps(hits[part]))
            assert type(sliced) is streamlsf.Hits and list(sliced) == list(hits)[part]


def test_a_stream_of_matches_keeps_to_one_state(path):
    with streamlsf.open(path, 4) as index:
        fill(index, uniform(3000, 4), metadata=[{"odd": row % 2} for row in range(3000)])
        stream = index.items({"odd": 1})
        first = next(stream)
        index.delete(where={"odd": 1})
        index.optimize()
        assert [first.id, *(item.id for item in stream)] == list(range(1, 3000, 2))
