"""A real Ray cluster of two nodes. A path under `~` is on each node's own disk; others are shared."""

import contextlib
import datetime
import os
import pickle
import re
import shutil
import signal
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import streamlsf
from streamlsf import inputs
from tools.bench.sharded import local_cluster

ray = pytest.importorskip("ray")

import psutil  # noqa: E402  (Ray brings it)

from streamlsf.integrations.ray import ShardedIndex, ShardUnavailableError, actors, datasets, write_order  # noqa: E402
from streamlsf.integrations.ray.partitioning import rows_by_shard  # noqa: E402
from streamlsf.integrations.ray.write_order import Overtaken, Request  # noqa: E402

DIM, COUNT = 16, 6_000
RNG = np.random.default_rng(0)
VECTORS = RNG.standard_normal((COUNT, DIM), np.float32)
QUERIES = RNG.standard_normal((50, DIM), np.float32)
IDS = [row if row % 2 else f"item {row}" for row in range(COUNT)]
METADATA = [{"group": row % 7} for row in range(COUNT)]


@pytest.fixture(scope="module")
def cluster():
    with local_cluster() as running:
        yield running


@pytest.fixture(scope="module")
def pair(cluster, tmp_path_factory):
    """A sharded index and an ordinary one with the same items."""
    with (
        ShardedIndex("~/pair", DIM) as sharded,
        streamlsf.open(tmp_path_factory.mktemp("one"), DIM) as single,
    ):
        for index in (sharded, single):
            index.insert(IDS, VECTORS, METADATA)
        yield sharded, single


@pytest.fixture(scope="module")
def scratch_index(cluster, tmp_path_factory):
    with ShardedIndex(tmp_path_factory.mktemp("scratch"), DIM, shards=2) as index:
        yield index


@pytest.fixture
def empty(scratch_index):
    scratch_index.delete(where={"absent": {"$exists": False}})
    assert len(scratch_index) == 0
    return scratch_index


def same(one, other):
    return list(one) == list(other) and one.metadata == other.metadata


class Gate:
    """Holds up a thread of another process until it is opened."""

    def __init__(self, folder):
        def wait_for(name):
            for _ in range(6_000):
                if (folder / name).exists():
                    return
                time.sleep(0.01)
            (folder / "given up").touch()
            raise TimeoutError(name)

        def hold():
            (folder / "reached").touch()
            wait_for("opened")

        self._folder, self.hold = folder, hold  # a closure, since workers cannot import this module
        self.wait_until_reached = lambda: wait_for("reached")

    def open(self):
        (self._folder / "opened").touch()
        assert not (self._folder / "given up").exists()


@pytest.fixture
def gate(tmp_path):
    yield (made := Gate(tmp_path))
    made.open()


def in_actor(actor, function, group=None):
    call = actor.__ray_call__.options(concurrency_group=group) if group else actor.__ray_call__
    return call.remote(function)


def cut_connections(pid):
    """Breaks this process's connections to an actor, as a failing network would."""
    ports = {each.laddr.port for each in psutil.Process(pid).net_connections() if each.status == "LISTEN"}
    for each in psutil.Process().net_connections():
        if each.raddr and each.raddr.port in ports and each.fd >= 0:
            with contextlib.suppress(OSError), socket.socket(fileno=os.dup(each.fd)) as connection:
                connection.shutdown(socket.SHUT_RDWR)


def test_the_routing_hash_never_changes():
    ids = inputs.encode_ids([0, 7, "7", -(2**63), "é", ""])
    assert rows_by_shard(ids, 1000) == {2: [0], 477: [1], 427: [2], 912: [3], 866: [4], 564: [5]}


def test_each_node_holds_one_ordinary_index(cluster, pair):
    assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"] * 2
    sizes = []
    for node in (0, 1):
        [folder] = (cluster.home(node) / "pair").iterdir()
        with streamlsf.open(folder / "index", readonly=True) as index:
            sizes.append(len(index))
    assert sum(sizes) == COUNT
    assert min(sizes) > 0.45 * COUNT
    assert sorted(sizes) == sorted(stats.items for stats in pair[0].stats())


@pytest.mark.parametrize(
    "options",
    [{}, {"k": 1}, {"k": 2 * COUNT}, {"where": {"group": 3}, "metadata": True}, {"where": {"group": 9}}],
)
def test_exact_results_equal_a_single_indexs(pair, options):
    sharded, single = pair
    expected = single.search_many(QUERIES[:5], exact=True, **options)
    for found, hits in zip(sharded.search_many(QUERIES[:5], exact=True, **options), expected, strict=True):
        assert sorted(map(repr, found)) == sorted(map(repr, hits))  # ties may come in any order
        assert np.array_equal(found.similarities, hits.similarities)
    assert sharded.search(QUERIES[0], exact=True, **options).ids[:10] == expected[0].ids[:10]


def test_a_shard_that_another_process_writes_to_is_busy(cluster, tmp_path):
    with ShardedIndex(tmp_path, DIM, shards=1, timeout=0.05, upkeep="inline") as sharded:
        [folder] = tmp_path.glob("*/index")
        with streamlsf.open(folder) as index, index.transaction(), pytest.raises(streamlsf.BusyError):
            sharded.upsert([1], QUERIES[:1])
        sharded.upsert([2], QUERIES[:1])
        assert list(sharded.ids()) == [2]


def test_the_recall_target_is_kept(pair):
    sharded, single = pair
    pairs = zip(
        sharded.search_many(QUERIES, recall=0.9), single.search_many(QUERIES, exact=True), strict=True
    )
    assert np.mean([len(set(found.ids) & set(true.ids)) for found, true in pairs]) >= 9
    assert [shard.recall >= 0.9 for shard in sharded.evaluate(QUERIES, recall=0.9)] == [True, True]


def test_the_other_reads_equal_a_single_indexs(pair):
    sharded, single = pair
    for limit in (None, 3):
        options = {"min_similarity": 0.6, "recall": 1.0, "limit": limit}
        assert same(sharded.within(QUERIES[0], **options), single.within(QUERIES[0], **options))
    assert sharded.near(VECTORS[5], angle=0.01).id == 5
    assert sharded.near(QUERIES[0], angle=0.01) is None
    asked = [5, "5", "item 4", 5, "item 2", 1]
    assert repr(sharded.get(asked)) == repr(single.get(asked))
    assert [id in sharded for id in asked] == [id in single for id in asked]
    assert (len(sharded), sharded.dim, sharded.shards) == (COUNT, DIM, 2)
    assert sharded.count({"group": 0}) == single.count({"group": 0})
    assert sorted(sharded.ids(), key=repr) == sorted(IDS, key=repr)
    first = next(sharded.items())
    assert repr([first]) == repr(single.get([first.id]))
    assert sharded.verify().ok


@pytest.mark.parametrize(("metric", "dtype"), [("dot", "float32"), ("euclidean", "float16")])
def test_the_other_metrics_answer_as_a_single_index_does(cluster, tmp_path, path, metric, dtype):
    pytest.importorskip("ray.data")
    vectors = VECTORS * np.linspace(0, 100, COUNT, dtype=np.float32)[:, None]  # the first is zero
    settings = {"dim": DIM, "metric": metric, "dtype": dtype}
    with (
        ShardedIndex(tmp_path / "sharded", unindexed=iter(["text"]), **settings) as sharded,
        streamlsf.open(path, **settings) as single,
    ):
        single.insert(range(COUNT), vectors)
        sharded.insert(range(100, COUNT), vectors[100:])
        rows = [{"id": id, "vector": vector} for id, vector in enumerate(vectors[:100])]
        assert sharded.ingest(ray.data.from_items(rows, override_num_blocks=2)) == 100
        assert (sharded.metric, sharded.dtype) == (metric, dtype)
        assert np.array_equal([item.vector for item in sharded.get(range(200))], vectors[:200].astype(dtype))

        truths = single.search_many(50 * QUERIES, exact=True)
        found = sharded.search(50 * QUERIES[0], exact=True)
        assert (found.ids, found.metric) == (truths[0].ids, metric)
        assert [hit.distance for hit in found] == list(found.distances) == list(truths[0].distances)
        radius = float(np.mean(found.distances[4:6]))
        assert sharded.within(50 * QUERIES[0], max_distance=radius, exact=True).ids == found.ids[:5]
        pairs = zip(sharded.search_many(50 * QUERIES, recall=0.97), truths, strict=True)
        assert np.mean([len(set(hits.ids) & set(truth.ids)) for hits, truth in pairs]) >= 9

        with pytest.raises(streamlsf.InvalidInputError, match="cosine"):
            sharded.near(QUERIES[0], angle=1)
        too_large = np.full(DIM, 1e5 if dtype == "float16" else 1e30)
        with pytest.raises(streamlsf.InvalidInputError, match="row 19"):
            sharded.upsert(range(COUNT, COUNT + 20), [*vectors[:19], too_large])
        assert len(sharded) == COUNT


def test_mappings_and_tables_are_refused_as_ids(empty):
    pandas = pytest.importorskip("pandas")
    empty.upsert(["lang"], VECTORS[:1], [{"lang": "de"}])
    calls = [empty.delete, empty.get, lambda ids: empty.update_metadata(ids, {"seen": True})]
    calls += [lambda ids: empty.upsert(ids, VECTORS[:1]), lambda ids: empty.insert(ids, VECTORS[:1])]
    for call in calls:
        for ids, hint in [({"lang": "en"}, "where="), (pandas.DataFrame({"lang": ["en"]}), "column")]:
            with pytest.raises(streamlsf.InvalidInputError, match=hint):
                call(ids)
    assert empty.get(["lang"])[0].metadata == {"lang": "de"}


def test_writes_replace_delete_and_count(empty):
    empty.upsert([*range(20), 3], VECTORS[:21], METADATA[:21])
    assert empty.search(VECTORS[20], 1).ids == [3]
    assert empty.delete([0, 1, 2, 2, 99]) == 3
    assert empty.delete(where={"group": 0}) == 2
    empty.upsert([], [])
    empty.optimize()
    empty.set_checkpoint("offset", [20, "x"])
    assert (len(empty), empty.checkpoint("offset"), empty.checkpoint("other")) == (15, [20, "x"], None)


def test_metadata_is_updated_and_streamed_by_condition(empty):
    day = datetime.date(2024, 5, 1)
    empty.upsert(range(20), VECTORS[:20], [{"n": n, "day": day} for n in range(20)])
    assert empty.update_metadata([1, 2, 3, 99], [{"n": -1}, None, {"x": 1}, {}]) == 3
    assert empty.update_metadata({4, 5}, {"n": -1}, replace=True) == 2
    assert sorted(empty.ids({"n": {"$in": {-1, 2}}})) == [1, 2, 4, 5]
    assert [item.metadata for item in empty.items({"x": 1, "day": {"$lte": day}})] == [
        {"n": 3, "day": day, "x": 1}
    ]
    with pytest.raises(streamlsf.InvalidInputError, match="unknown operator"):
        empty.ids({"n": {"$like": 1}})


def test_a_refused_batch_reaches_no_shard(empty):
    empty.insert([19], VECTORS[:1])
    with pytest.raises(streamlsf.InvalidInputError, match="row 18"):
        empty.upsert(range(19), [*VECTORS[:18], np.zeros(DIM)])
    with pytest.raises(streamlsf.DuplicateIdError, match="19 exists"):
        empty.insert(range(20), VECTORS[:20])
    with pytest.raises(streamlsf.DuplicateIdError, match="4 repeats"):
        empty.insert([*range(10), 4], VECTORS[:11])
    with pytest.raises(streamlsf.InvalidInputError, match=r"\$near") as raised:
        empty.delete(where={"group": {"$near": 1}})
    for vacuous in ({}, {"$and": []}, {"$or": [{"group": {"$nin": []}}]}):
        with pytest.raises(streamlsf.InvalidInputError, match="delete everything"):
            empty.delete(where=vacuous)
    assert type(raised.value) is streamlsf.InvalidInputError
    assert len(empty) == 1


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("verify", ()), ("evaluate", (QUERIES,)), ("search_many", (QUERIES,)), ("optimize", ()), ("backup", ())],
)
def test_a_long_call_holds_up_neither_searches_nor_writes(empty, gate, name, arguments, tmp_path):
    empty.upsert(range(20), VECTORS[:20])
    hold = gate.hold

    def prolong(shard):
        def held(*args, **kwargs):
            delattr(shard._index(), name)
            hold()
            return getattr(shard._index(), name)(*args, **kwargs)

        setattr(shard._index(), name, held)

    ray.get(in_actor(empty._connection.actors[0], prolong))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(getattr(empty, name), *([tmp_path / "copy"] if name == "backup" else arguments))
        gate.wait_until_reached()
        empty.upsert(range(20, 40), VECTORS[20:40])
        assert empty.search(VECTORS[33], 1).ids == [33]
        gate.open()
        running.result()


def test_a_write_delivered_twice_is_committed_once(empty):
    empty.upsert(range(20), VECTORS[:20])
    actor, now = empty._connection.actors[0], time.time_ns()
    deletion = (Request(b"writer", now), "delete", list(range(20)))
    deleted = ray.get(actor.write.remote(*deletion))
    empty.upsert(range(20), VECTORS[:20])
    assert ray.get(actor.write.remote(*deletion)) == deleted > 0
    assert len(empty) == 20


@pytest.mark.parametrize("by_another_handle", [False, True])
def test_a_write_that_failed_as_unavailable_never_lands_after_a_newer_one(
    cluster, gate, tmp_path, monkeypatch, by_another_handle
):
    monkeypatch.setattr(actors, "_RETRIES", 0)  # Ray would otherwise try for ten seconds
    with ShardedIndex(tmp_path / "index", DIM, shards=1) as index, ThreadPoolExecutor(1) as pool:
        newer = pickle.loads(pickle.dumps(index)) if by_another_handle else index
        [actor], hold = index._connection.actors, gate.hold
        pid = ray.get(in_actor(actor, lambda _: os.getpid()))

        def delay_next_write(shard):
            def held():
                del shard._index
                hold()
                return shard._index()

            shard._index = held

        ray.get(in_actor(actor, delay_next_write))
        failing = pool.submit(index.upsert, [1], VECTORS[:1], [{"version": "old"}])
        gate.wait_until_reached()
        cut_connections(pid)
        assert isinstance(failing.exception(timeout=60), ShardUnavailableError)
        newer._connection._broken = True  # so it starts an actor of its own, and does not queue in this one
        newer.upsert([1], VECTORS[:1], [{"version": "new"}])
        gate.open()
        ray.get(in_actor(actor, lambda _: None, "writes"))  # the failed write has had its turn
        assert newer.get([1])[0].metadata == {"version": "new"}
        newer.close()


def test_a_write_that_is_overtaken_while_its_caller_waits_is_sent_again(cluster, tmp_path):
    with ShardedIndex(tmp_path, DIM, shards=2) as index:
        from_a_fast_clock = Request(b"writer", time.time_ns() + 3600 * 10**9)
        ray.get(index._connection.actors[1].write.remote(from_a_fast_clock, "delete", []))
        index.insert(range(20), VECTORS[:20])  # a second try on the other shard would meet duplicates
        assert len(index) == 20


def test_a_shard_turns_away_only_the_writes_that_are_outdated(path):
    tolerance = write_order.TOLERANCE_NS
    with streamlsf.open(path, DIM) as index, index.transaction() as transaction:
        transaction.set_checkpoint(write_order.CHECKPOINT, [[b"a", b"a receipt of release 0.1.0", 3]])

        def deliver(writer, timestamp):
            return write_order.apply_once(transaction, Request(writer, timestamp), lambda: "applied")

        assert deliver(b"a", 5 * tolerance) == "applied"
        assert deliver(b"a", 5 * tolerance - 1) == Overtaken(5 * tolerance)
        assert deliver(b"b", 4 * tolerance) == "applied"
        assert deliver(b"c", 4 * tolerance - 1) == Overtaken(5 * tolerance)


def test_the_workers_of_a_failed_ingest_write_no_more(empty, monkeypatch):
    """Ray Data decides when a worker stops, so this takes its function and runs a batch late."""
    pytest.importorskip("ray.data")
    ingest, sent_to_workers = datasets.ingest, []

    def watched(dataset, upsert, *arguments):
        sent_to_workers.append(ray.cloudpickle.dumps(upsert))
        return ingest(dataset, upsert, *arguments)

    monkeypatch.setattr(datasets, "ingest", watched)
    with pytest.raises(streamlsf.InvalidInputError, match="dimension"):
        empty.ingest(ray.data.from_items([{"id": 1, "vector": [1.0]}]))
    with pytest.raises(streamlsf.ClosedError, match="ingest"):
        pickle.loads(sent_to_workers[0])(range(20), VECTORS[:20], None)
    assert len(empty) == 0


def test_killing_actors_in_mid_ingest_loses_no_acknowledged_write(empty):
    acknowledged, stop = threading.Semaphore(0), threading.Event()

    def ingest():
        start = 0
        while not stop.is_set():
            empty.insert(range(start, start + 200), VECTORS[:200])
            start += 200
            acknowledged.release()
        return start

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(ingest)
        try:
            for actor in empty._connection.actors:
                pid = ray.get(in_actor(actor, lambda _: os.getpid()))
                assert acknowledged.acquire(timeout=60)
                os.kill(pid, signal.SIGKILL)
                assert ray.get(in_actor(actor, lambda _: os.getpid())) != pid
                assert acknowledged.acquire(timeout=60)
        finally:
            stop.set()
        written = writer.result()
    assert len(empty) == written
    assert None not in empty.get(range(written))
    assert empty.verify().ok


def test_a_dataset_is_ingested_by_its_workers(empty, tmp_path):
    pytest.importorskip("ray.data")
    vectors, driver = VECTORS[:1000], os.getpid()

    def embed(batch):
        return {
            "id": batch["id"],
            "vector": vectors[batch["id"]],
            "pid": np.full(len(batch["id"]), os.getpid()),
        }

    assert empty.ingest(ray.data.range(1000).map_batches(embed), batch_size=300) == 1000
    assert empty.count({"pid": {"$exists": True, "$ne": driver}}) == 1000
    assert empty.search(vectors[123], 1, exact=True).ids == [123]
    rows = [{"key": "a", "values": [1.0] * DIM, "tag": None}, {"key": "b", "values": [0.0] * DIM, "tag": "t"}]
    assert empty.ingest(ray.data.from_items(rows[:1]), id_column="key", vector_column="values") == 1
    assert not empty.get(["a"])[0].metadata
    with pytest.raises(streamlsf.InvalidInputError, match=r"from id 'b'.*zero"):
        empty.ingest(ray.data.from_items(rows[1:]), id_column="key", vector_column="values")
    with pytest.raises(streamlsf.InvalidInputError, match="no column 'id'"):
        empty.ingest(ray.data.from_items(rows))


def test_the_manuals_examples_run(cluster, tmp_path, monkeypatch):
    pytest.importorskip("ray.data")
    pytest.importorskip("langchain_core")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ray, "init", lambda: None)  # the cluster on loopback stands in for a new one
    page = (Path(__file__).parents[2] / "docs" / "integrations.md").read_text()
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, {})
    assert sorted(os.listdir()) == ["notes.lsf", "sharded.lsf"]


def test_opening_refuses_what_contradicts_the_disks(cluster, pair):
    with pytest.raises(streamlsf.InvalidInputError, match="2 shards, not 3"):
        ShardedIndex("~/pair", DIM, shards=3)
    with pytest.raises(streamlsf.InvalidInputError, match="17"):
        ShardedIndex("~/pair", 17)
    with pytest.raises(streamlsf.InvalidInputError, match="has metric='cosine'"):
        ShardedIndex("~/pair", metric="dot")
    with pytest.raises(streamlsf.IndexNotFoundError):
        ShardedIndex("~/absent")
    with pytest.raises(streamlsf.InvalidInputError, match="other files"):
        ShardedIndex("~", DIM)


def test_a_backup_opens_but_not_with_a_shard_doubled_or_lost(cluster, pair):
    pair[0].backup("~/copy")
    with pytest.raises(streamlsf.InvalidInputError, match="already holds"):
        pair[0].backup("~/copy")
    [shard] = (cluster.home(0) / "copy").iterdir()
    double = shutil.copytree(shard, cluster.home(1) / "copy" / shard.name)
    with pytest.raises(streamlsf.CorruptIndexError, match="separate copies"):
        ShardedIndex("~/copy")
    shutil.rmtree(shard)  # so the shard has moved to the other node
    with ShardedIndex("~/copy", readonly=True) as copy:
        assert len(copy) == COUNT
        with pytest.raises(streamlsf.ReadOnlyError):
            copy.delete([1])
        shutil.rmtree(double / "index")
        with pytest.raises(ShardUnavailableError, match="missing"):
            copy.search(QUERIES[0])
    with pytest.raises(streamlsf.ClosedError):
        len(copy)
    with pytest.raises(ShardUnavailableError, match="missing"):
        ShardedIndex("~/copy", DIM)
    shutil.rmtree(double)
    with pytest.raises(ShardUnavailableError, match=f"holds shard {shard.name[-1]}"):
        ShardedIndex("~/copy", DIM)


def test_an_immutable_handle_reads_without_touching_a_file(cluster, pair):
    path = os.fsdecode(b"~/not UTF-8 \xff" if sys.platform == "linux" else b"~/frozen")
    pair[0].backup(path)

    def files():
        folders = (cluster.home(node) / path[2:] for node in (0, 1))
        return {file: file.stat().st_mtime_ns for folder in folders for file in folder.rglob("*")}

    for file in files():
        if file.name == "lock.mdb":
            file.unlink()
    before = files()
    with ShardedIndex(path, immutable=True) as frozen:
        assert frozen.readonly and frozen.search(VECTORS[5], 1, exact=True).ids == [5]
        assert len(list(frozen.ids())) == COUNT and frozen.verify().ok
        for write in (frozen.optimize, lambda: frozen.delete([5])):
            with pytest.raises(streamlsf.ReadOnlyError):
                write()
    assert files() == before != {}
    with pytest.raises(streamlsf.IndexNotFoundError):
        ShardedIndex("~/absent", DIM, immutable=True)
    with pytest.raises(streamlsf.InvalidInputError, match="home folder"):
        ShardedIndex("~no such user/index", DIM)


def test_a_reader_never_mixes_in_the_shard_of_another_collection(cluster, pair, tmp_path):
    for name in ("served", "other"):
        pair[0].backup(tmp_path / name)
    with ShardedIndex(tmp_path / "served", readonly=True) as reader:
        (tmp_path / "served" / "shard-1").rename(tmp_path / "away")
        (tmp_path / "other" / "shard-1").rename(tmp_path / "served" / "shard-1")
        with pytest.raises(streamlsf.CorruptIndexError, match="another collection"):
            reader.search(QUERIES[0])


def test_an_interrupted_creation_is_finished(cluster):
    from streamlsf.integrations.ray import folders

    folders.create(str(cluster.home(1) / "half"), folders.Identity("name", 0, 2), {"dim": DIM})
    with pytest.raises(ShardUnavailableError):
        ShardedIndex("~/half")
    with pytest.raises(streamlsf.InvalidInputError, match="17"):
        ShardedIndex("~/half", 17)
    with ShardedIndex("~/half", DIM) as index:
        assert (index.shards, len(index)) == (2, 0)


def test_shards_are_found_after_a_node_or_the_cluster_restarts(cluster, pair):
    """This comes last, since it ends the other tests' actors."""
    sharded, single = pair
    expected = single.search(QUERIES[0], exact=True)
    cluster.remove_last_node()
    for _ in range(2):
        with pytest.raises(ShardUnavailableError):
            sharded.search(QUERIES[0])
    cluster.add_node(1)
    assert same(sharded.search(QUERIES[0], exact=True), expected)
    cluster.stop()
    with pytest.raises(streamlsf.InvalidInputError, match=r"ray\.init"):
        len(sharded)
    cluster.start(homes=(1, 0))
    assert len(sharded) == COUNT
    with ShardedIndex("~/pair") as reopened:
        assert same(reopened.search(QUERIES[0], exact=True), expected)
