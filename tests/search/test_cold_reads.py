"""A query on an index that is not in memory has its pages read side by side."""

import mmap
import os
import resource

import lmdb
import numpy as np
import pytest
from data import clustered, fill

import streamlsf
from streamlsf.kernels import native
from streamlsf.storage.lmdb import tree
from streamlsf.storage.prefetch import DataFile

VECTORS, QUERIES = clustered(30_000, 128), clustered(40, 128, 1)
PAIRS = streamlsf.Plan(m=40, eta=2, update_threshold=0, query_threshold=1, min_passes=3, max_passes=3, seed=1)


@pytest.fixture
def stored(tmp_path):
    """A plain LMDB file, three levels deep, with small and large values."""
    rng = np.random.default_rng(0)
    values = {rng.bytes(150): rng.bytes(int(size)) for size in rng.choice([9, 4080, 4081, 16_368], 1500)}
    with lmdb.open(str(tmp_path), map_size=2**27, lib_version=0) as environment:
        with environment.begin(write=True) as txn:
            txn.cursor().putmulti(values.items())
        assert environment.stat()["depth"] >= 3 or mmap.PAGESIZE > 4096
    with (tmp_path / "data.mdb").open("r+b") as file:
        yield file.fileno(), values


def test_values_lie_where_the_locator_says(stored):
    descriptor, values = stored
    locator, keys = tree.Locator(descriptor), sorted(values)
    assert [key for key, _ in locator.places(descriptor, b"")] == keys
    assert not list(locator.places(descriptor, keys[-1] + b"\0"))
    for key in keys:
        found, (start, stop) = next(locator.places(descriptor, key))
        assert found == key == next(locator.places(descriptor, key[:100]))[0]
        assert (start < stop) == (len(values[key]) > mmap.PAGESIZE // 2)
        if start < stop:
            content = os.pread(descriptor, stop - start, start)[16:]
            assert content.startswith(values[key]) and len(content) - len(values[key]) < mmap.PAGESIZE


def test_the_locator_meets_damage_with_no_other_error(stored):
    descriptor, rng, refused = stored[0], np.random.default_rng(1), 0
    commit = tree.latest_commit(descriptor)
    root = commit.main.root * commit.page_bytes
    healthy = os.pread(descriptor, commit.page_bytes, root)
    for offset in [*range(40), *rng.integers(commit.page_bytes - 800, commit.page_bytes, 100)]:
        os.pwrite(descriptor, healthy, root)
        os.pwrite(descriptor, rng.bytes(1), root + offset)
        try:
            for _, (start, stop) in tree.Locator(descriptor).places(descriptor, b"\xe0"):
                assert start == stop or stop <= os.fstat(descriptor).st_size
        except native.DamagedError:
            refused += 1
    assert refused


def cold_answers(path, ask):
    """Also the number of times that the process waited for a single page."""
    with (path / "data.mdb").open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    with streamlsf.open(path, readonly=True) as index:
        ask(index, QUERIES[:1])
        before = resource.getrusage(resource.RUSAGE_SELF).ru_majflt
        answers = [(hits.ids, hits.similarities.tolist()) for hits in ask(index, QUERIES)]
        return answers, resource.getrusage(resource.RUSAGE_SELF).ru_majflt - before


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="this system cannot evict a file")
@pytest.mark.parametrize(("plan", "threads"), [(None, 1), (None, 2), (PAIRS, 1)])
def test_a_cold_query_gives_the_same_answers_with_far_fewer_faults(path, monkeypatch, plan, threads):
    def ask(index, queries):
        return index.search_many(queries, recall=0.8, threads=threads)

    with streamlsf.open(path, 128, plan=plan) as index:
        fill(index, VECTORS, batch=10_000)
        index.upsert(range(300), VECTORS[:300])  # leaves entries in the log
    answers, faults = cold_answers(path, ask)
    monkeypatch.setattr(DataFile, "prefetch", lambda self, ranges: None)
    plain_answers, plain_faults = cold_answers(path, ask)
    assert answers == plain_answers
    if plain_faults < 100:
        pytest.skip("this file system keeps files in memory")
    assert faults < plain_faults / 2


def test_warm_queries_prefetch_nothing(path, monkeypatch):
    calls = []
    with streamlsf.open(path, 128) as index:
        fill(index, VECTORS[:10_000], batch=10_000)
        index.search_many(QUERIES)
        monkeypatch.setattr(DataFile, "prefetch", lambda self, ranges: calls.append(ranges))
        index.search_many(QUERIES)
    assert not calls
