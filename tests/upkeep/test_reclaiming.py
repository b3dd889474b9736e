"""Space comes back by the bytes of what was deleted, however few the items are."""

import pytest
from data import clustered

import streamlsf

FAT = {"body": "x" * 300_000}
WAYS = {
    "update": lambda index, turn: index.update_metadata([0], {"views": turn}),
    "upsert": lambda index, turn: index.upsert([0], [[1, 2]], [FAT]),
    "insert and delete": lambda index, turn: (
        index.insert([-turn], [[1, 2]], [FAT]),
        index.delete([-turn]),
    ),
}


@pytest.mark.parametrize(
    ("way", "upkeep", "others"),
    [("update", "inline", 0), ("upsert", "external", 4000), ("insert and delete", "inline", 4000)],
)
def test_one_large_item_that_is_written_again_and_again_does_not_fill_the_disk(
    path, set_policy, way, upkeep, others
):
    set_policy(help_seconds=0.16, least_vacuumed_bytes=2**20)
    with streamlsf.open(path, 2, unindexed=["body"], durability="relaxed", upkeep=upkeep) as index:
        index.insert(range(1, others + 1), clustered(others, 2), [{"n": 1}] * others)
        index.insert([0], [[1, 2]], [FAT])
        for turn in range(1, 150):
            WAYS[way](index, turn)
        assert index.stats().size_bytes < 15 * 2**20  # of 45 MB that were written
        assert index.get([0])[0].metadata["body"] == FAT["body"] and index.verify().ok


def test_large_items_that_stay_cause_no_vacuum_of_a_few_small_ones(path, set_policy):
    set_policy(least_vacuumed_bytes=2**20)
    with streamlsf.open(path, 2, unindexed=["body"], durability="relaxed") as index:
        index.insert(range(30), clustered(30, 2), [{"n": 1}] * 30)
        for turn in range(30):
            index.delete([turn])
            index.insert([100 + turn], [[1, 2]], [FAT])
        assert (index.stats().pending_deletes, index.stats().upkeep) == (30, None)
