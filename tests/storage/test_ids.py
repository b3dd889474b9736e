"""Random ids go through a log, and ascending ones straight into the tree."""

import uuid

import numpy as np
from data import uniform

import streamlsf
from streamlsf.storage import keys
from streamlsf.storage.lmdb.values import walk


def keys_under(index, prefix):
    return index._read(lambda txn, view: sum(1 for _ in walk(txn, prefix)))


def test_ascending_ids_need_no_log_and_random_ones_leave_the_tree_alone_until_a_merge(path):
    rng = np.random.default_rng(0)
    with streamlsf.open(path, 2) as index:
        for start in (0, 500):
            index.insert(range(start, start + 500), uniform(500, 2))
        assert (keys_under(index, keys.IDS), keys_under(index, keys.ID_LOG)) == (1000, 0)
        names = [str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(1000)]
        for start in (0, 500):
            index.insert(names[start : start + 500], uniform(500, 2))
        assert keys_under(index, keys.IDS) == 1500 and all(name in index for name in names)
        index.delete(names[::2])
        index.optimize()
        assert (keys_under(index, keys.IDS), keys_under(index, keys.ID_LOG)) == (1500, 0)


def test_an_id_beyond_the_tree_does_not_hide_behind_its_own_removal(path):
    with streamlsf.open(path, 2) as index:
        index.insert([5], [[1, 0]])
        index.insert([1, 9], [[1, 0], [1, 0]])
        index.delete([9])
        index.insert([9], [[0, 1]])
        assert index.get([9])[0].vector.tolist() == [0, 1] and index.verify().ok


def test_ids_that_change_during_a_merge_keep_their_latest_rows(path, set_policy):
    set_policy(help_seconds=0, least_id_log=50, id_step_pages=1)
    rng, model, merging = np.random.default_rng(1), {}, 0
    with streamlsf.open(path, 2, durability="relaxed") as index:
        for turn in range(80):
            written, removed = rng.integers(200, size=6).tolist(), rng.integers(200, size=3).tolist()
            index.upsert(written, uniform(6, 2), [{"turn": turn}] * 6)
            index.delete(removed)
            model = {
                key: value
                for key, value in (model | dict.fromkeys(written, turn)).items()
                if key not in removed
            }
            assert {item.id: item.metadata["turn"] for item in index.get(range(200)) if item} == model
            merging += index._read(lambda txn, view: view.state.id_merge is not None)
        assert merging > 10 and index.verify().ok
