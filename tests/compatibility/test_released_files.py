"""What the releases wrote opens whole, and its unfinished upkeep is carried through."""

import pickle
from datetime import UTC, date, datetime

import numpy as np
import pytest
import second_release_files as second
from released_files import (
    ARCHIVE,
    CHECKPOINTS,
    FITTED,
    JOBS,
    LIVE,
    NAMES,
    PAIRS,
    id_of,
    metadata_of,
    unpack,
    vectors,
)

import streamlsf


@pytest.fixture(autouse=True)
def checked_caches(monkeypatch):
    monkeypatch.setenv("STREAMLSF_CHECK_CACHES", "1")


def check_contents(index, metadata_of=metadata_of):
    items, stored = list(index.items()), second.vectors(index.metric)
    assert [(item.id, item.metadata) for item in items] == [(id_of(row), metadata_of(row)) for row in LIVE]
    assert np.allclose([item.vector for item in items], stored[LIVE], atol=1e-3)
    assert {name: index.checkpoint(name) for name in CHECKPOINTS} == CHECKPOINTS
    assert [item is not None for item in index.get(map(id_of, (0, 99, 100, 300)))] == [
        True,
        True,
        False,
        False,
    ]
    described = [row for row in LIVE if metadata_of(row)]
    for where, rows in [
        ({"tags": "t1", "row": {"$lt": 400}}, [row for row in described if row % 3 == 1 and row < 400]),
        ({"row": {"$exists": False}}, [row for row in LIVE if row not in described]),
        ({"text": "x" * 140 + "50"}, [50]),
        ({"more.none": None}, [row for row in described if row % 50 == 0]),
    ]:
        assert index.count(where) == len(rows)
        assert set(index.search(vectors()[0], 2000, where=where).ids) == set(map(id_of, rows))
    assert index.evaluate(stored[:200]).recall >= 0.93
    limit = {"max_distance": 0.1} if index.metric == "euclidean" else {"min_similarity": 0.99}
    assert id_of(7) in index.within(stored[7], **limit).ids
    assert index.verify().problems == []


@pytest.mark.parametrize("name", NAMES)
def test_it_opens_read_only_and_stays_unchanged(tmp_path, name):
    path = unpack(name, tmp_path)
    before = {file: file.read_bytes() for file in path.iterdir()}
    with streamlsf.open(path, readonly=True) as index:
        check_contents(index)
        assert (index.plan, index.dtype) == ((FITTED, "float32") if name in JOBS else (PAIRS, "float16"))
        assert index.stats().upkeep == (name if name in JOBS else None)
    assert all(file.read_bytes() == content for file, content in before.items() if file.name != "lock.mdb")


@pytest.mark.parametrize("name", NAMES)
def test_a_writer_carries_its_upkeep_through(tmp_path, name):
    with streamlsf.open(unpack(name, tmp_path)) as index:
        index.insert(["new"], vectors()[:1], [{"tags": "t1"}])
        assert index.delete(["new"]) == 1
        check_contents(index)
        index.optimize()
        check_contents(index)
        assert (index.stats().upkeep, index.stats().upkeep_error) == (None, None)


def check_second_contents(index):
    check_contents(index, second.metadata_of)
    since = {"day": {"$gte": date(2020, 1, 21)}, "at": {"$lt": datetime.fromtimestamp(61, UTC)}}
    assert list(index.ids(since)) == [id_of(row) for row in (20, 40, 60)]
    with pytest.raises(streamlsf.InvalidInputError, match="unindexed"):
        index.count({"body": "b"})


@pytest.mark.parametrize("name", second.INDEXES)
def test_format_2_opens_read_only_and_stays_unchanged(tmp_path, name):
    path, (_, metric, dtype) = unpack(name, tmp_path, second.ARCHIVE), second.INDEXES[name]
    before = {file: file.read_bytes() for file in path.iterdir()}
    for mode in ("immutable", "readonly"):
        with streamlsf.open(path, **{mode: True}) as index:
            check_second_contents(index)
            assert (index.plan, index.metric, index.dtype) == (FITTED, metric, dtype)
            assert index.stats().upkeep and second.is_half_done(name, index._read(lambda _, view: view.state))
    assert all(file.read_bytes() == content for file, content in before.items() if file.name != "lock.mdb")


@pytest.mark.parametrize("name", second.INDEXES)
def test_a_writer_carries_the_upkeep_of_format_2_through(tmp_path, name):
    with streamlsf.open(unpack(name, tmp_path, second.ARCHIVE)) as index:
        check_second_contents(index)  # so that it has caches from before the upgrade
        index.insert(["new"], vectors()[:1], [{"tags": "t1"}])
        assert index.delete(["new"]) == 1
        check_second_contents(index)
        index.optimize()
        check_second_contents(index)
        assert (index.stats().upkeep, index.stats().upkeep_error) == (None, None)


@pytest.mark.parametrize(
    ("archive", "plan", "metadata_of"),
    [(ARCHIVE, PAIRS, metadata_of), (second.ARCHIVE, FITTED, second.metadata_of)],
)
def test_pickled_results_and_errors_load(tmp_path, archive, plan, metadata_of):
    pytest.importorskip("ray")
    loaded = pickle.loads((unpack("pickles", tmp_path, archive) / "objects.pickle").read_bytes())
    hits = loaded["hits"]
    assert type(hits) is streamlsf.Hits and hits[0] == loaded["hit"] and hits.stats.reranked >= 3
    assert (hits.ids[0], hits.metadata[0]) == (loaded["item"].id, loaded["item"].metadata)
    assert loaded["item"].metadata == metadata_of(0)
    assert (loaded["plan"], loaded["stats"].plan) == (PAIRS, plan) and loaded["stats"].items == len(LIVE)
    assert loaded["report"].ok and loaded["evaluation"].queries == 5
    assert loaded["parameters"] == streamlsf.theory.basic_parameters(1000, 0.5, 2)
    assert all(isinstance(error, streamlsf.Error) and error.args == ("why",) for error in loaded["errors"])
    assert loaded["callables"] == [streamlsf.open, streamlsf.Index, streamlsf.Snapshot, streamlsf.Transaction]
    assert (loaded["search"], loaded["upsert"]) == (streamlsf.Index.search, streamlsf.Index.upsert)


@pytest.mark.parametrize(
    ("archive", "name", "readonly"), [(ARCHIVE, "pairs-float16", False), (second.ARCHIVE, "fitting", True)]
)
def test_a_pickled_handle_opens_its_index(tmp_path, monkeypatch, archive, name, readonly):
    monkeypatch.chdir(tmp_path)
    unpack(name, tmp_path, archive)
    with pickle.loads((unpack("pickles", tmp_path, archive) / "index.pickle").read_bytes()) as index:
        assert (len(index), index.readonly) == (len(LIVE), readonly)
