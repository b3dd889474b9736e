"""A query on an index that is not in memory has its pages read side by side."""

import mmap
import os
import resource
import struct

import lmdb
import numpy as np
import pytest
from data import clustered, fill

import streamlsf
from streamlsf.kernels import native
from streamlsf.storage.lmdb import tree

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


def places(descriptor, first, prefix_size=0, most=2**30):
    return list(struct.iter_unpack("QQ", native.value_places(descriptor, first, prefix_size, most)))


def test_values_lie_where_they_are_said_to(stored):
    descriptor, values = stored
    large = {key for key, value in values.items() if len(value) > mmap.PAGESIZE // 2}
    sizes = {}
    for key, value in values.items():
        found = places(descriptor, key, most=1)
        assert found == places(descriptor, key[:100], prefix_size=100) and len(found) == (key in large)
        for start, stop in found:
            content, sizes[key] = os.pread(descriptor, stop - start, start)[16:], stop - start
            assert content.startswith(value) and len(content) - len(value) < mmap.PAGESIZE
    for prefix in (b"", b"\x80"):
        expected = sum(size for key, size in sizes.items() if key.startswith(prefix))
        assert sum(stop - start for start, stop in places(descriptor, prefix, len(prefix))) == expected > 0
    assert not places(descriptor, max(values) + b"\0")


def test_a_damaged_tree_gives_fewer_places_and_none_outside_the_file(stored):
    descriptor, rng, cut_short = stored[0], np.random.default_rng(1), 0
    commit, everything = tree.latest_commit(descriptor), places(descriptor, b"")
    root = commit.main.root * commit.page_bytes
    healthy = os.pread(descriptor, commit.page_bytes, root)
    for offset in [*range(40), *rng.integers(commit.page_bytes - 800, commit.page_bytes, 100)]:
        os.pwrite(descriptor, healthy, root)
        os.pwrite(descriptor, rng.bytes(1), root + offset)
        found = places(descriptor, b"")
        assert all(stop <= os.fstat(descriptor).st_size for _, stop in found)
        cut_short += len(found) < len(everything)
    assert cut_short


def evict(path):
    with (path / "data.mdb").open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def answers_of(index, threads=1):
    found = index.search_many(QUERIES, recall=0.8, threads=threads)
    return [(hits.ids, hits.similarities.tolist()) for hits in found]


def read_calls():
    """Only prefetching makes any during a search, as LMDB reads through its map."""
    with open("/proc/self/io") as counters:
        return next(int(line.split()[1]) for line in counters if line.startswith("syscr"))


on_linux = pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="needs Linux's counters")


@on_linux
@pytest.mark.parametrize(("plan", "threads"), [(None, 1), (None, 2), (PAIRS, 1)])
def test_a_cold_query_gives_the_same_answers_and_waits_for_few_of_its_pages(path, plan, threads):
    with streamlsf.open(path, 128, plan=plan) as index:
        fill(index, VECTORS, batch=10_000)
        index.upsert(range(300), VECTORS[:300])  # leaves entries in the log
        warm = answers_of(index)
    evict(path)
    with streamlsf.open(path, readonly=True) as index:
        index.search(VECTORS[0])
        before = resource.getrusage(resource.RUSAGE_SELF)
        assert answers_of(index, threads) == warm
        after = resource.getrusage(resource.RUSAGE_SELF)
    pages = (after.ru_inblock - before.ru_inblock) * 512 // mmap.PAGESIZE
    if pages < 500:
        pytest.skip("this file system keeps files in memory")
    assert after.ru_majflt - before.ru_majflt < pages / 2


@on_linux
@pytest.mark.parametrize("options", [{"k": 10}, {"k": 5000}, {"k": 5000, "where": {"n": {"$lt": 9000}}}])
def test_what_else_the_process_reads_makes_no_search_prefetch(path, tmp_path, options):
    """Neither another index that is not in memory, nor another file, read plainly or through a map."""
    for folder in (path, other := tmp_path / "other"):
        with streamlsf.open(folder, 128) as index:
            index.insert(range(10_000), VECTORS[:10_000], [{"n": n} for n in range(10_000)])
            index.optimize()
    evict(other)
    with (
        streamlsf.open(path, readonly=True) as index,
        streamlsf.open(other, readonly=True) as cold,
        (other / "data.mdb").open("rb", buffering=0) as file,
        mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapped,
    ):
        mapped.madvise(mmap.MADV_RANDOM)
        index.search_many(QUERIES[:4], **options)
        for number, query in enumerate(QUERIES[:4], 1):
            cold.search(query)
            os.pread(file.fileno(), 2**17, number << 20)
            assert len(mapped[-number << 20 :][:: mmap.PAGESIZE]) > 100
            counted, before = read_calls(), read_calls()
            index.search(query, **options)
            assert read_calls() - before == before - counted
