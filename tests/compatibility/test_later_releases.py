"""What a later release may store is refused by name, by handles that are open too, and is left untouched."""

import pytest

import streamlsf
from streamlsf.storage import keys
from streamlsf.storage.lmdb.values import get_blob, get_packed, put_blob, put_packed


def rewrite(index, change):
    """Commits past the handle, which would store its own state again."""
    with index._follower.handle.environment._opened().begin(write=True, buffers=True) as txn:
        change(txn)


def in_state(*place, **fields):
    def change(txn):
        part = stored = get_packed(txn, keys.STATE, "the state")
        for key in place:
            part = part[key]
        part.update(fields)
        put_packed(txn, keys.STATE, stored)
        revision, *counters = get_packed(txn, keys.COUNTERS, "the counters")
        put_packed(txn, keys.COUNTERS, [revision + 1, *counters])

    return change


def add_a_counter(txn):
    put_packed(txn, keys.COUNTERS, [*get_packed(txn, keys.COUNTERS, "the counters"), 0])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (add_a_counter, "other counters in its state"),
        (in_state(version=4, text=["body"]), "format 4"),
        (in_state(features=["text", "int8"], text=["body"]), "the feature 'int8' and the feature 'text'"),
        (in_state(text=["body"]), "the field 'text'"),
        (in_state("serving", bits=2), "the field 'bits'"),
        (in_state("serving", "plan", levels=2), "the field 'levels'"),
        (in_state("serving", layout=77), "layout 77 for generation 0"),
        (in_state("serving", stop_rule=77), "stopping rule 77"),
    ],
)
def test_an_unknown_part_of_the_state_is_named(path, change, named):
    with streamlsf.open(path, 2) as index:
        index.insert([1], [[1, 0]])
        assert index.search([1, 0]).ids == [1]
        rewrite(index, change)
        before = (path / "data.mdb").read_bytes()
        for call in (
            lambda: index.search([1, 0]),
            lambda: index.upsert([2], [[0, 1]]),
            index.verify,
            index.optimize,
            lambda: streamlsf.open(path, readonly=True),
        ):
            with pytest.raises(streamlsf.FormatVersionError, match=f"uses {named}, .* upgrade streamlsf"):
                call()
    assert (path / "data.mdb").read_bytes() == before


def test_an_unknown_layout_of_a_segment_is_named(path):
    def change(txn):
        directory = get_blob(txn, keys.SEGMENT_DIRECTORY, "the directory")
        put_blob(txn, keys.SEGMENT_DIRECTORY, directory[:-4] + (77).to_bytes(4, "little"))

    with streamlsf.open(path, 2) as index:
        index.insert(range(100), [[1, n] for n in range(100)], [{"n": n} for n in range(100)])
        index.optimize()
        rewrite(index, change)
        with pytest.raises(streamlsf.FormatVersionError, match="layout 77 for segment 0"):
            index.count({"n": 1})
