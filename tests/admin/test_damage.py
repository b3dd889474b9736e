"""Files that were cut short, removed or changed, and folders that are not ours."""

import os
import shutil
import subprocess
import sys

import lmdb
import numpy as np
import pytest

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.storage import keys, segments
from streamlsf.storage.lmdb.values import with_checksum
from streamlsf.upkeep import generations
from tools.stress import flips
from tools.stress.children import in_child
from tools.stress.flips import BATCHES, WORKLOAD, flipped
from tools.stress.workload import EVERY_BUCKET, change_policy, shrink_policies

TABLES = {
    "checkpoints": keys.CHECKPOINTS,
    "deleted": keys.DELETED,
    "metadata": keys.METADATA,
    "segments": keys.SEGMENTS,
    "segment directory": keys.SEGMENT_DIRECTORY,
    "id log": keys.ID_LOG,
    "journal": keys.JOURNAL,
    "queries": keys.QUERIES,
    "records": keys.RECORDS,
    "state": keys.STATE,
    "ids": keys.IDS,
}
OF_GENERATION = {
    "buckets": keys.BUCKETS,
    "log entries": keys.LOG_ENTRIES,
    "log buckets": keys.LOG_BUCKETS,
    "signatures": keys.SIGNATURES,
}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    flips.build(path := tmp_path_factory.mktemp("damage") / "index")
    return path


@pytest.fixture
def copy(original, path):
    return shutil.copytree(original, path)


def file_of(path, pattern):
    (found,) = path.glob(pattern)
    return found


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir() if file.name != "lock.mdb"}


def places(path, table):
    """Where in the compact data file each value of a table lies, and its key if that is next to it."""
    generation = int(file_of(path, "filters-*").stem.partition("-")[2])
    prefix = TABLES.get(table) or keys.of_generation(generation, OF_GENERATION[table])
    with lmdb.open(str(path), readonly=True, lock=False) as environment, environment.begin() as txn:
        pairs = [(key, value) for key, value in txn.cursor() if key.startswith(prefix)]
    data, found = (path / "data.mdb").read_bytes(), []
    for key, value in pairs:
        stored = key + value if key + value in data else value
        if data.count(stored) == 1:  # LMDB leaves stale copies in the unused part of a page
            found.append((range(start := data.index(stored), start + len(stored)), len(value)))
    assert found
    return found


@pytest.mark.parametrize("pattern", ["data.mdb", "filters-*", "streamlsf-format"])
@pytest.mark.parametrize("kept", [None, 0, 0.002, 0.5, 0.89])
def test_a_missing_or_truncated_file_is_refused_and_nothing_is_made_anew(copy, pattern, kept):
    file = file_of(copy, pattern)
    file.unlink() if kept is None else os.truncate(file, int(kept * file.stat().st_size))
    before = contents(copy)

    def refuse():
        for options in ({"readonly": True}, {}, {"dim": WORKLOAD.dim}):
            with pytest.raises(streamlsf.CorruptIndexError, match=r"backup|rebuild"):
                streamlsf.open(copy, **options)

    in_child(refuse)
    assert contents(copy) == before


def test_a_data_file_cut_anywhere_is_refused_or_has_lost_only_free_pages(copy):
    with streamlsf.open(copy) as index:
        for _ in range(3):
            with index.transaction() as tx:
                tx.set_checkpoint("large", bytes(50_000))

    def cut_ever_shorter():
        outcomes = []
        for size in range((copy / "data.mdb").stat().st_size - 1, 0, -3000):
            os.truncate(copy / "data.mdb", size)
            outcomes.append(flips.outcome(copy))
        return set(outcomes)

    assert in_child(cut_ever_shorter) - {flips.HARMLESS} == {flips.REFUSED}


def test_a_healthy_file_that_ends_before_its_last_page_opens(path):
    def is_short():
        with lmdb.open(str(path), readonly=True) as environment:
            return (environment.info()["last_pgno"] + 1) * 4096 > (path / "data.mdb").stat().st_size

    for names in range(20, 400, 20):
        with streamlsf.open(path, 2) as index, index.transaction() as tx:
            for value in ("x" * 500, None):
                for name in range(names):
                    tx.set_checkpoint(str(name), value)
        if is_short():
            with streamlsf.open(path) as index:
                assert index.verify().ok
            return
    pytest.fail("LMDB never left its last pages unwritten")


def test_a_large_value_replaced_by_a_smaller_one_is_no_damage(path):
    with streamlsf.open(path, 2) as index:
        with index.transaction() as tx:
            tx.set_checkpoint("name", bytes(20_000))
            tx.set_checkpoint("name", bytes(5_000))
        assert index.verify().ok


@pytest.mark.parametrize("table", [*TABLES, *OF_GENERATION])
def test_verify_finds_a_flipped_bit_in_every_table(copy, table):
    rng, found = np.random.default_rng(0), places(copy, table)
    for attempt in range(24):
        place, size = found[rng.integers(len(found))]
        offset = place[(0, -size, -1)[attempt] if attempt < 3 else rng.integers(len(place))]
        with flipped(copy / "data.mdb", offset, int(rng.integers(8))):
            assert flips.outcome(copy) in (flips.FOUND, flips.REFUSED)
    assert flips.outcome(copy) == flips.HARMLESS


def test_no_flip_anywhere_in_the_data_file_goes_unnoticed_or_crashes_verify(copy):
    outcomes = flips.flip_at_random(copy, 120, seed=0)
    assert outcomes[flips.FOUND] > 60
    assert not outcomes[flips.SIGNAL]


def test_commit_numbers_that_do_not_follow_each_other_are_refused(copy):
    with streamlsf.open(copy) as index:
        for value in range(3):
            with index.transaction() as tx:
                tx.set_checkpoint("last", value)
    commit_number = 144
    for offset in (commit_number, 4096 + commit_number):
        for bit in (0, 2, 3):
            with flipped(copy / "data.mdb", offset, bit), pytest.raises(streamlsf.CorruptIndexError):
                streamlsf.open(copy)


def test_a_flipped_bit_in_the_filter_file_is_found_by_verify_and_on_opening(copy):
    file = file_of(copy, "filters-*")
    for offset in (0, 8, 64, file.stat().st_size // 2, file.stat().st_size - 1):
        with streamlsf.open(copy) as index, flipped(file, offset):
            (problem,) = index.verify().problems
            assert file.name in problem
        with flipped(file, offset), pytest.raises(streamlsf.CorruptIndexError, match="rebuild"):
            streamlsf.open(copy)


@pytest.mark.parametrize("table", ["buckets", "log entries", "log buckets"])
def test_a_search_that_reads_a_flipped_bit_raises(copy, table):
    def search_each():
        rng, found = np.random.default_rng(0), places(copy, table)
        for _ in range(30):
            place, size = found[rng.integers(len(found))]
            with (
                flipped(copy / "data.mdb", place[-1 - int(rng.integers(size))], int(rng.integers(8))),
                streamlsf.open(copy, readonly=True) as index,
                pytest.raises(streamlsf.CorruptIndexError),
            ):
                index.search(WORKLOAD.vector(500), query_threshold=EVERY_BUCKET)

    in_child(search_each)


def test_a_damaged_vector_is_never_returned_and_its_item_can_be_replaced(copy):
    vector = WORKLOAD.vector(500)
    with streamlsf.open(copy) as index:
        stored = index.get([500])[0].vector.tobytes()
    with (copy / "data.mdb").open("r+b") as file:
        file.seek(file.read().index(stored))
        file.write(bytes([stored[0] ^ 1]))
    with streamlsf.open(copy) as index:
        for read in (
            lambda: index.get([500]),
            lambda: index.search(vector, query_threshold=EVERY_BUCKET),
            lambda: index.search(vector, exact=True),
        ):
            with pytest.raises(streamlsf.CorruptIndexError):
                read()
        (problem,) = index.verify().problems
        assert problem.endswith("ids [500]")
        index.upsert([500], [vector])
        index.optimize()
        assert index.verify().problems == []
        assert index.search(vector).ids[0] == 500


@pytest.mark.parametrize("table", OF_GENERATION)
def test_rebuild_mends_what_was_made_from_the_vectors(copy, table):
    (place, _), *_ = places(copy, table)
    with (copy / "data.mdb").open("r+b") as file:
        file.seek(place[-8])
        file.write(b"\xa5" * 8)
    assert flips.outcome(copy) == flips.FOUND
    in_child(lambda: (shrink_policies(), maintenance.rebuild(copy)))
    assert flips.outcome(copy) == flips.HARMLESS


def test_the_rebuild_command_replaces_a_lost_filter_file(copy):
    file_of(copy, "filters-*").unlink()
    subprocess.run([sys.executable, "-m", "streamlsf", "rebuild", copy], check=True, timeout=120)
    with streamlsf.open(copy) as index:
        assert WORKLOAD.check_fully(index) == BATCHES


def test_the_lost_filter_file_of_a_generation_being_built_is_noticed_and_mended(copy):
    def start_building():
        change_policy(help_seconds=0)  # one step for each commit
        with streamlsf.open(copy) as index:
            index._handle.commit(lambda txn, state: generations.start(state, state.serving.plan))
            while index.stats().upkeep != "routing":
                index.delete([-1])

    serving = file_of(copy, "filters-*")
    in_child(start_building)
    (building,) = set(copy.glob("filters-*")) - {serving}
    building.unlink()
    assert flips.outcome(copy) == flips.REFUSED
    maintenance.rebuild(copy)
    assert flips.outcome(copy) == flips.HARMLESS


def test_damage_that_blocks_upkeep_does_not_block_commits(copy):
    for place, _ in places(copy, "buckets"):
        with (copy / "data.mdb").open("r+b") as file:
            file.seek(place[-8])
            file.write(bytes(8))

    def write_then_rebuild():
        shrink_policies(least_log=8, log_share=0)
        with streamlsf.open(copy) as index:
            assert WORKLOAD.write(index) == BATCHES + 1
            assert "damaged" in index.stats().upkeep_error
            maintenance.rebuild(copy)
            return WORKLOAD.check_fully(index)

    assert in_child(write_then_rebuild) == BATCHES + 1


def test_upkeep_that_runs_into_a_damaged_page_of_lmdbs_raises_our_error(copy):
    (place, _), *_ = places(copy, "log entries")[1:]
    page_kind = place.start // 4096 * 4096 + 10
    with flipped(copy / "data.mdb", page_kind), pytest.raises(streamlsf.CorruptIndexError):
        maintenance.rebuild(copy)


def test_a_newer_format_is_refused_untouched(copy):
    (copy / "streamlsf-format").write_text("streamlsf format 999\n")
    before = contents(copy)
    for call in (streamlsf.open, maintenance.compact, maintenance.rebuild):
        with pytest.raises(streamlsf.FormatVersionError, match="999"):
            call(copy)
    assert contents(copy) == before


@pytest.mark.parametrize("name", ["notes.txt", ".git", "data.mdb", "data.mdb.unfinished", "filters-1.bin"])
def test_a_folder_with_other_files_is_never_taken_over(original, path, name):
    path.mkdir()
    (path / name).write_bytes(b"someone else's")
    with streamlsf.open(original, readonly=True) as source:
        for call in (
            lambda path: streamlsf.open(path, 2),
            streamlsf.open,
            source.backup,
            maintenance.compact,
        ):
            with pytest.raises((streamlsf.InvalidInputError, streamlsf.CorruptIndexError)):
                call(path)
    assert os.listdir(path) == [name]
    assert (path / name).read_bytes() == b"someone else's"


def test_a_handle_does_not_write_to_an_index_that_was_removed_or_replaced(path):
    with streamlsf.open(path, 2) as stale:
        shutil.rmtree(path)
        with pytest.raises(streamlsf.CorruptIndexError, match="missing"):
            stale.insert([1], [[1, 0]])
        with streamlsf.open(path, 3) as fresh:
            with pytest.raises(streamlsf.StorageError, match="replaced"):
                stale.insert([1], [[1, 0]])
            assert len(fresh) == 0
            assert fresh.verify().ok


@pytest.mark.parametrize("table", ["segments", "segment directory", "id log"])
def test_a_damaged_index_of_metadata_or_ids_raises_until_a_rebuild_mends_it(copy, table):
    def use():
        with streamlsf.open(copy) as index:
            return index.search(WORKLOAD.vector(500), where={"batch": {"$gt": 0}}).ids, index.get([500])[0].id

    expected = use()
    with (copy / "data.mdb").open("r+b") as file:
        for place, _ in places(copy, table):
            byte = os.pread(file.fileno(), 1, place[-1])[0]
            os.pwrite(file.fileno(), bytes([byte ^ 1]), place[-1])
    with pytest.raises(streamlsf.CorruptIndexError):
        use()
    maintenance.rebuild(copy)
    assert use() == expected
    with streamlsf.open(copy) as index:
        assert WORKLOAD.check_fully(index) == BATCHES


def test_verify_finds_a_sound_segment_that_contradicts_the_metadata(path):
    with streamlsf.open(path, 2) as index:
        index.insert(range(600), np.ones((600, 2)), [{"lang": "en"}] * 600)

        def falsify(txn, state):
            key = segments.prefix_of(segments.directory(txn)[0].number) + bytes(8)
            txn.put(key, with_checksum(bytes(txn.get(key)[:-4]).replace(b"sen", b"sde"), key[1:]))

        index._handle.commit(falsify)
        (problem,) = index.verify().problems
        assert "does not match the metadata" in problem
