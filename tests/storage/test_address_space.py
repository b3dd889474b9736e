"""Many open indexes, in the address space of x86 and in the 512 GiB that some ARM kernels give."""

import resource
import sys

import numpy as np
import pytest

import streamlsf
from streamlsf.storage.lmdb import address_space, data_file
from tools.stress.children import in_child
from tools.stress.many_indexes import GIGABYTE, address_space_and_memory, leave_address_space, small_indexes

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells the size of the space")


def opened_copies(folder, count):
    return [streamlsf.open(path, durability="relaxed") for path in small_indexes(folder, np.eye(1, 2), count)]


def test_indexes_in_a_small_space_leave_room_and_are_not_opened_again_for_each_commit(tmp_path):
    def run():
        leave_address_space(min(512 * GIGABYTE, address_space._free_bytes() // 4))
        before, indexes = address_space.share(1), opened_copies(tmp_path, 40)
        caches = [index._handle.environment.cache for index in indexes]
        for item in (1, 2):
            for index in indexes:
                index.insert([item], [[item, 1]])
        assert caches == [index._handle.environment.cache for index in indexes]
        assert address_space.share(1) > before / 2
        return {len(index) for index in indexes}

    assert in_child(run) == {3}


@pytest.mark.parametrize("whole", [2**47, 2**39])
def test_the_maps_of_5000_small_indexes_take_under_a_third_of_the_space(monkeypatch, whole):
    """tools.stress.many_indexes really opens them, which takes 20,000 descriptors."""
    monkeypatch.setattr(address_space, "is_limited", lambda: False)
    monkeypatch.setattr(address_space, "_free_bytes", lambda: whole - sum(maps))
    maps = []
    while len(maps) < 5000:
        maps.append(data_file._headroom(2**20, len(maps) + 1))
    assert maps[0] >= min(64 * GIGABYTE, whole // 32) and maps[-1] >= 2**21
    assert sum(maps) < whole / 3


def test_each_of_many_indexes_takes_a_transaction_that_is_larger_than_its_share(tmp_path, monkeypatch):
    def mapped():
        return sum(index._handle.environment._lmdb.info()["map_size"] for index in indexes)

    monkeypatch.setattr(address_space, "share", lambda maps: 2**24 if maps == 1 else 0)
    monkeypatch.setattr(data_file, "_CAPPED_HEADROOM", 0)
    monkeypatch.setattr(address_space, "is_limited", lambda: False)
    indexes = opened_copies(tmp_path, 24)
    bulk = np.random.default_rng(0).bytes(2**21)
    for index in indexes:
        with index.transaction() as tx:
            tx.set_checkpoint("bulk", bulk)
    assert mapped() < 8 * 2**24 + len(indexes) * 2**22
    for index in indexes:
        with index:
            assert index.checkpoint("bulk") == bulk


def test_a_limit_on_address_space_is_shared_too(tmp_path):
    def run():
        used = int(address_space_and_memory()[0])
        resource.setrlimit(resource.RLIMIT_AS, (used + GIGABYTE, resource.RLIM_INFINITY))
        return {index.search([1, 0]).ids[0] for index in opened_copies(tmp_path, 40)}

    assert in_child(run) == {0}
