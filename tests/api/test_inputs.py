import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from data import uniform

import streamlsf
from streamlsf import InvalidInputError, Plan, limits

GOOD = [1.0, 2.0, 3.0]


@pytest.fixture
def index(path):
    with streamlsf.open(path, 3) as index:
        index.insert(["kept"], [GOOD])
        yield index


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


def cyclic():
    value = {}
    value["self"] = value
    return value


@pytest.mark.parametrize("call", ["insert", "upsert"])
@pytest.mark.parametrize(
    ("ids", "vectors", "metadata", "message"),
    [
        ([1, 2], [GOOD, [1, np.nan, 3]], None, "row 1: .*NaN"),
        ([1, 2], np.array([GOOD, [np.inf, 0, 0]], np.float32), None, "row 1: .*infinity"),
        ([1, 2], [GOOD, [0, 0, 0]], None, "row 1: .*zero"),
        ([1, 2], [GOOD, [1, 2]], None, "row 1: .*dimension 2, the index 3"),
        ([1, 2], [GOOD, ["1", "2", "3"]], None, "row 1: .*not a real number"),
        ([1, 2], [GOOD, [1, None, 3]], None, "row 1: .*not a real number"),
        ([1, 2], [GOOD, None], None, "row 1: expected numbers"),
        ([1], [[1j, 2, 3]], None, "row 0: .*not a real number"),
        ([1, 2], np.ma.masked_equal([GOOD, [9, 1, 1]], 9), None, "row 1: .*masked"),
        ([1], np.ones((1, 4)), None, "row 0: .*dimension 4"),
        ([1], GOOD, None, r"shape \(n, 3\).*in a list"),
        ([1], np.ones((1, 1, 3)), None, "shape"),
        ([1], None, None, "real numbers"),
        ([1, 2], [GOOD], None, "2 ids and 1 vectors: row 1"),
        ([1, 2.0], [GOOD, GOOD], None, "row 1: .*not float"),
        ([1, True], [GOOD, GOOD], None, "row 1: .*not bool"),
        ([1, None], [GOOD, GOOD], None, "row 1: "),
        ([1, b"x"], [GOOD, GOOD], None, "row 1: .*not bytes"),
        ([1, 2**63], [GOOD, GOOD], None, "row 1: .*64-bit"),
        (np.array([1, 2**63], np.uint64), [GOOD, GOOD], None, "row 1: .*64-bit"),
        (np.array([1.0]), [GOOD], None, "row 0: .*not float"),
        ([1, "é" * 2049], [GOOD, GOOD], None, "row 1: .*4,096"),
        ([1, "\ud800"], [GOOD, GOOD], None, "row 1: .*surrogate"),
        ("ab", [GOOD, GOOD], None, "must be a sequence"),
        ({1, 2}, [GOOD, GOOD], None, "no order"),
        (7, [GOOD], None, r"write \[7\]"),
        ([1, 2], [GOOD, GOOD], [{}], "2 ids and 1 metadata"),
        ([1], [GOOD], {"a": 1}, "a list with a dict"),
        ([1, 2], [GOOD, GOOD], [{}, "text"], "row 1: metadata must be a dict"),
        ([1, 2], [GOOD, GOOD], [{}, {1: 2}], "row 1: .*keys must be str"),
        ([1, 2], [GOOD, GOOD], [{}, {"a": {1, 2}}], "row 1: .*holds a set"),
        ([1], [GOOD], [{"a": 2**64}], "row 0: .*64 bits"),
        ([1], [GOOD], [{"a": np.datetime64("NaT", "ns")}], "row 0: .*time NaT under the key 'a'"),
        ([1], [GOOD], [{"a": np.timedelta64(1, "s")}], "row 0: .*time span under the key 'a'"),
        ([1], [GOOD], [{"fine": 1, "a": [{"b": {1}}]}], "row 0: .*a set under the key 'a.b'"),
        ([1], [GOOD], [{"a": {"b": 2**64}}], "row 0: .*64 bits under the key 'a.b'"),
        ([1], [GOOD], [{"a": "\ud800"}], "row 0: .*surrogate under the key 'a'"),
        ([1], [GOOD], [nested(limits.MAX_NESTING + 1)], "row 0: .*nests deeper"),
        ([1], [GOOD], [cyclic()], "row 0: .*nests deeper"),
        ([1], [GOOD], [{"a": "x" * limits.MAX_METADATA_BYTES}], "row 0: .*larger than"),
        ([1], [GOOD], [{"a": np.broadcast_to(0, 10**11)}], "row 0: .*larger than"),
    ],
)
def test_bad_rows_are_named_and_change_nothing(index, call, ids, vectors, metadata, message):
    with pytest.raises(InvalidInputError, match=message):
        getattr(index, call)(ids, vectors, metadata)
    assert list(index.ids()) == ["kept"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda index: index.search(GOOD, 0), "k must be"),
        (lambda index: index.search(GOOD, 1.5), "k must be"),
        (lambda index: index.search(GOOD, True), "k must be"),
        (lambda index: index.search(GOOD, limits.MAX_K + 1), "1,000,000"),
        (lambda index: index.search([1, 2]), r"shape \(3,\)"),
        (lambda index: index.search([GOOD, GOOD]), "search_many"),
        (lambda index: index.search(np.zeros(3, np.float32)), "the query is zero"),
        (lambda index: index.search([1, np.nan, 1]), "the query holds NaN"),
        (lambda index: index.search(GOOD, recall=95), "recall must be"),
        (lambda index: index.search(GOOD, recall=0), "recall must be"),
        (lambda index: index.search(GOOD, recall=float("nan")), "recall must be"),
        (lambda index: index.search(GOOD, recall=0.9, query_threshold=1), "cannot go with"),
        (lambda index: index.search(GOOD, query_threshold=float("nan")), "query_threshold must be"),
        (lambda index: index.search_many([GOOD, [0, 0, 0]]), "row 1"),
        (lambda index: index.search_many([GOOD], threads=0), "threads must be"),
        (lambda index: index.within(GOOD, min_similarity=1.5), "from -1 to 1"),
        (lambda index: index.within(GOOD, min_similarity=0, limit=0), "limit must be"),
        (lambda index: index.near(GOOD, angle=45), "radians"),
        (lambda index: index.get("kept"), "must be a sequence"),
        (lambda index: index.delete(), "exactly one"),
        (lambda index: index.delete(["kept"], where={"a": 1}), "exactly one"),
        (lambda index: index.delete(["kept", 1.5]), "row 1"),
        (lambda index: index.delete(where={}), "empty where"),
        (lambda index: index.checkpoint(3), "name"),
        (lambda index: index.optimize("fast"), "must be a streamlsf.Plan"),
        (lambda index: index.calibrate([[0, 0, 0]]), "row 0"),
    ],
)
def test_bad_arguments_are_named(index, call, message):
    with pytest.raises(InvalidInputError, match=message):
        call(index)
    assert len(index) == 1


@pytest.mark.parametrize(
    "vectors",
    [
        [[3, 0, -4]],
        [(3e30, 0, -4e30)],
        [[3e-30, 0, -4e-30]],
        [[3e300, 0, -4e300]],
        [[3e-310, 0, -4e-310]],
        [[3 * 10**30, 0, -4 * 10**30]],
        np.array([[3e30, 0, -4e30]], np.float32),
        np.array([[3e-30, 0, -4e-30]], np.float32),
        np.array([[30_720, 0, -40_960]], np.float16),
        np.array([[96, 0, -128]], np.int8),
        np.array([[3, 0, -4]], ">f4"),
        np.array([[3, 0, -4]], np.longdouble),
        np.array([[3, 9, 0, 9, -4]], np.float32)[:, ::2],
        np.frombuffer(b"x" + np.array([3, 0, -4], np.float32).tobytes(), np.float32, offset=1)[None],
    ],
)
def test_any_finite_vector_is_ordinary_and_left_untouched(index, vectors):
    before = np.array(vectors)
    index.insert([1], vectors)
    assert np.allclose(index.get([1])[0].vector, [0.6, 0, -0.8], atol=1e-6)
    assert index.search(vectors[0], 1).ids == [1]
    assert np.array_equal(vectors, before)


def test_ids_keep_their_type_and_value(index):
    ids = [7, "7", -(2**63), 2**63 - 1, 0, "", "\0", "é" * 2048, "é" * 2047 + "e", 256]
    index.insert(ids, uniform(len(ids), 3))
    assert [item.id for item in index.get(ids)] == ids
    assert [index.search(vector, 1).ids[0] for vector in uniform(len(ids), 3)] == ids
    assert index.delete(np.array([7, 0, 256], np.int16)) == 3
    assert "7" in index and 7 not in index and np.str_("7") in index
    assert index.delete({"7", ""}) == 2


def test_empty_batches_do_nothing(index):
    index.insert([], [])
    index.upsert(np.empty(0, int), np.empty((0, 3)), [])
    assert index.insert_new([], [], min_similarity=0.5) == []
    assert (index.delete([]), index.get([]), index.search_many([]), len(index)) == (0, [], [], 1)


def test_input_at_the_limits_is_stored(path):
    metadata = {"deep": nested(limits.MAX_NESTING - 1), "text": "x" * (limits.MAX_METADATA_BYTES - 1000)}
    vectors = uniform(20, limits.MAX_DIM)
    with streamlsf.open(path, limits.MAX_DIM) as index:
        index.insert(range(20), vectors, [metadata] + [None] * 19)
        index.optimize()
        assert [index.search(vector, 1).ids for vector in vectors] == [[row] for row in range(20)]
        assert index.search(vectors[0], limits.MAX_K, metadata=True).metadata[0] == metadata


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dim": 0}, "dim must be"),
        ({"dim": limits.MAX_DIM + 1}, "16,384"),
        ({"dim": 3, "filters": "random"}, "filters must be"),
        ({"dim": 3, "dtype": "int8"}, "dtype must be"),
        ({"dim": 3, "durability": "none"}, "durability must be"),
        ({"dim": 3, "plan": Plan(m=1000, eta=3, update_threshold=0, query_threshold=3)}, "copies"),
        (
            {"dim": 3, "filters": "fitted", "plan": Plan(m=9, eta=1, update_threshold=1, query_threshold=1)},
            "contra",
        ),
    ],
)
def test_a_refused_open_creates_nothing(path, arguments, message):
    with pytest.raises(InvalidInputError, match=message):
        streamlsf.open(path, **arguments)
    assert not path.exists()


def test_too_many_probes_are_refused_before_any_is_made(path):
    with streamlsf.open(path, 8, plan=Plan(m=2000, eta=4, update_threshold=3, query_threshold=3)) as index:
        index.insert([1], uniform(1, 8))
        with pytest.raises(InvalidInputError, match="raise it"):
            index.search(uniform(1, 8)[0], query_threshold=-5)


@pytest.mark.parametrize(
    ("ids", "hint"),
    [
        ({"lang": "en"}, "where="),
        (pd.DataFrame({"lang": [1]}), "one column"),
        (pa.table({"lang": [1]}), "one column"),
    ],
)
def test_mappings_and_tables_are_not_taken_for_ids(path, ids, hint):
    with streamlsf.open(path, 2) as index:
        index.insert(["lang"], [[1, 0]])
        for call in (
            index.delete,
            index.get,
            lambda ids: index.upsert(ids, [[0, 1]]),
            lambda ids: index.update_metadata(ids, {"a": 1}),
        ):
            with pytest.raises(InvalidInputError, match=hint):
                call(ids)
        (item,) = index.get({"lang": 1}.keys())
        assert item.vector.tolist() == [1, 0] and item.metadata is None
