"""Files with the 16 KB pages of macOS, and the 32 KB pages that LMDB has on some ARM servers."""

import struct
from collections import Counter

import lmdb
import numpy as np
import pytest
from data import clustered, fill

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.storage.buckets import Fetcher
from streamlsf.storage.lmdb import tree
from tools.stress.children import in_child
from tools.stress.workload import Workload, shrink_policies

DIM, COUNT = 96, 6000
VECTORS, QUERIES = clustered(COUNT + 250, DIM), clustered(50, DIM, seed=1)


def write_empty_database(folder, page_bytes):
    """LMDB takes the machine's page size only for a new file. These are the two headers that it writes."""
    with (folder / "data.mdb").open("wb") as file:
        for number in range(2):
            head = struct.pack("=Q2xH4xII16x", number, 8, 0xBEEFC0DE, 1)
            trees = struct.pack("=" + "IH34xq" * 2 + "QQ", page_bytes, 8, -1, 0, 0, -1, 1, 0)
            file.write((head + trees).ljust(page_bytes, b"\0"))


def create(path, dim, page_bytes, *, sized_for=None):
    real_open = lmdb.open

    def open_with_page_size(*arguments, **options):
        if not (path / "data.mdb").exists():
            write_empty_database(path, page_bytes)
        return real_open(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lmdb, "open", open_with_page_size)
        if sized_for:
            patch.setattr(maintenance, "page_size", lambda txn: sized_for)
        streamlsf.open(path, dim).close()
    with (path / "data.mdb").open("rb") as file:
        assert tree.latest_commit(file.fileno()).page_bytes == page_bytes
    return streamlsf.open(path, durability="relaxed")


@pytest.fixture
def fetches(monkeypatch):
    """How often the kernel has had to ask Python for a value."""
    counts = Counter()
    for name in ("bucket", "chunk", "block"):

        def counted(self, number, name=name, fetch=getattr(Fetcher, name)):  # noqa: B008
            counts[name] += 1
            return fetch(self, number)

        monkeypatch.setattr(Fetcher, name, counted)
    return counts


def warm_fetches(index, counts):
    for _ in range(2):
        counts.clear()
        answers = [index.search(query, recall=0.99) for query in QUERIES]
    exact = index.search_many(QUERIES, exact=True)
    assert np.mean([hits.ids == truth.ids for hits, truth in zip(answers, exact, strict=True)]) > 0.6
    return counts.total()


@pytest.mark.parametrize("page_bytes", [4096, 16_384, 32_768])
def test_a_warm_query_asks_python_for_nothing(path, page_bytes, fetches):
    with create(path, DIM, page_bytes) as index:
        fill(index, VECTORS[:COUNT])
        index.optimize()
        assert warm_fetches(index, fetches) == 0
        fill(index, VECTORS[COUNT:], COUNT, batch=50)
        assert index.stats().pending_entries >= 500
        assert warm_fetches(index, fetches) == 0


@pytest.mark.parametrize("page_bytes", [16_384, 32_768])
def test_small_chunks_in_large_pages_are_copied_and_outlive_the_commits_that_move_them(
    path, page_bytes, fetches
):
    """Format 1 has them."""
    with create(path, DIM, page_bytes, sized_for=4096) as index:
        for first in range(0, 900, 100):
            fill(index, VECTORS[first : first + 100], first, batch=20)
            assert warm_fetches(index, fetches) == 0
        assert index.stats().pending_entries == 900
        assert index.verify().ok


def test_large_pages_waste_no_room(tmp_path):
    def used_bytes(page_bytes):
        with create(path := tmp_path / str(page_bytes), DIM, page_bytes) as index:
            index.insert(range(4000), VECTORS[:4000], [{"text": f"{row:0100}"} for row in range(4000)])
            index.optimize()
        with lmdb.open(str(path), readonly=True, lock=False) as environment:
            return page_bytes * sum(map(environment.stat().get, ["leaf_pages", "overflow_pages"]))

    assert max(used_bytes(16_384), used_bytes(32_768)) < 1.15 * used_bytes(4096)


@pytest.mark.parametrize("page_bytes", [16_384, 32_768])
def test_all_upkeep_and_backup_and_compaction_work_on_large_pages(tmp_path, path, page_bytes):
    def run():
        shrink_policies()
        workload = Workload()
        with create(path, workload.dim, page_bytes) as index:
            for number in range(1, 21):
                assert workload.write(index) == workload.check_fully(index) == number
            assert index.stats().generation >= 2
            index.backup(tmp_path / "copy")
        maintenance.compact(path)
        with streamlsf.open(path) as compacted, streamlsf.open(tmp_path / "copy") as copy:
            return [(workload.write(each), workload.check_fully(each)) for each in (compacted, copy)]

    assert in_child(run) == [(21, 21)] * 2
