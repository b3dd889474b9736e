"""Binary files, written by the libraries that people use."""

import datetime
import decimal
import gzip
import json
import pickle
import struct
import sys
import tracemalloc
import uuid
from pathlib import Path

import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy

from streamlsf.cli.formats.batch import FormatError, Options, Source
from streamlsf.cli.formats.reading import read
from streamlsf.errors import Error

MATRIX = np.random.default_rng(0).integers(1, 100, (25, 6)).astype(np.float32)


def vecs(dtype):
    return lambda path, m: path.write_bytes(
        b"".join(struct.pack("<i", len(v)) + v.tobytes() for v in m.astype(dtype))
    )


def headed(dtype):
    return lambda path, m: path.write_bytes(struct.pack("<II", *m.shape) + m.astype(dtype).tobytes())


def hdf5(path, matrix, **datasets):
    with h5py.File(path, "w") as file:
        file.update({"train": matrix, **datasets})


def parquet(path, matrix):
    pq.write_table(pa.table({"embedding": list(matrix)}), path, row_group_size=max(10, len(matrix) // 2))


def arrow(opener, rows):
    def write(path, matrix):
        table = pa.table({"embedding": list(matrix)})
        with opener(path, table.schema) as writer:
            writer.write_table(table, rows)

    return write


def word2vec(row_end=b"", pack=bytes):
    def write(path, matrix):
        rows = (f"é{n} ".encode() + row.astype("<f4").tobytes() + row_end for n, row in enumerate(matrix))
        path.write_bytes(pack(b"%d %d\n" % matrix.shape + b"".join(rows)))

    return write


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, m: np.save(path, np.asfortranarray(m)),
    "big-endian.npy": lambda path, m: np.save(path, m.astype(">f8")),
    "half.npy": lambda path, m: np.save(path, m.astype(np.float16)[:, None, :]),
    "a.fvecs": vecs("<f4"),
    "a.BVECS": vecs("u1"),
    "a.fbin": headed("<f4"),
    "a.u8bin": headed("u1"),
    "a.i8bin": headed("i1"),
    "a.hdf5": hdf5,
    "a.parquet": parquet,
    "parquet-without-suffix": parquet,
    "nested.parquet": lambda path, m: pq.write_table(
        pa.table({"data": [[{"embedding": v}] for v in m]}), path
    ),
    "a.feather": arrow(pa.ipc.new_file, 1000),
    "stream-without-suffix": arrow(pa.ipc.new_stream, 3),
    "a.npz": np.savez,
    "fortran.npz": lambda path, m: np.savez_compressed(path, vectors=np.asfortranarray(m), other=m + 1),
    "a.safetensors": lambda path, m: safetensors.numpy.save_file({"e": m}, path),
    "bfloat16.safetensors": lambda path, m: safetensors.numpy.save_file(
        {"e": m.astype(ml_dtypes.bfloat16)}, path
    ),
    "word2vec.bin": word2vec(b"\n"),
    "gensim.w2v": word2vec(),
    "word2vec.bin.gz": word2vec(pack=gzip.compress),
    "spread.parquet": lambda path, m: pd.DataFrame(m).add_prefix("d").to_parquet(path),
    "text.parquet": lambda path, m: pd.DataFrame({"v": map(str, m.tolist())}).to_parquet(path),
}


def batches(path, start=0, queries=False, dim=None, **options):
    source = Source(
        path=str(path), options=Options(**options), batch_rows=7, start=start, queries=queries, dim=dim
    )
    return list(read(source))


def column(path, name, **options):
    return [value for batch in batches(path, **options) for value in getattr(batch.good(), name)]


def problems(path):
    return {b.places[slot]: problem for b in batches(path) for slot, problem in b.problems.items()}


@pytest.mark.parametrize("name", WRITERS)
def test_every_row_is_read_from_any_starting_point(tmp_path, name):
    WRITERS[name](tmp_path / name, MATRIX)
    for start in (0, 7, 12, 13, 24, 25):
        found = column(tmp_path / name, "vectors", start=start)
        assert [row.tolist() for row in found] == MATRIX[start:].tolist()
    assert (batches(tmp_path / name)[-1].end, batches(tmp_path / name)[-1].fraction) == (25, 1)


@pytest.mark.parametrize("name", WRITERS)
def test_a_zero_vector_is_named_by_its_row(tmp_path, name):
    matrix = MATRIX.copy()
    matrix[16] = 0
    WRITERS[name](tmp_path / name, matrix)
    assert problems(tmp_path / name) == {16: "the vector is zero, so it has no direction"}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_noticed(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, MATRIX)
    path.write_bytes(path.read_bytes()[:-3])
    if name.lower().endswith("vecs"):
        assert "cut short" in problems(path)[24]
        assert np.array_equal(column(path, "vectors"), MATRIX[:24])
    else:
        with pytest.raises(FormatError, match=r"cut short|not a readable"):
            batches(path)


@pytest.mark.parametrize(
    "name",
    [
        "a.npy",
        "fortran.npy",
        "a.fvecs",
        "a.fbin",
        "a.hdf5",
        "a.parquet",
        "a.feather",
        "a.npz",
        "a.safetensors",
    ],
)
def test_memory_does_not_follow_the_size_of_the_file(tmp_path, name):
    matrix = np.random.default_rng(0).random((100_000, 128), np.float32)
    WRITERS[name](tmp_path / name, matrix)
    before, arrow = pa.total_allocated_bytes(), 0
    tracemalloc.start()
    try:
        for _ in read(Source(path=str(tmp_path / name))):
            arrow = max(arrow, pa.total_allocated_bytes() - before)
        assert 0 < tracemalloc.get_traced_memory()[1] + arrow < matrix.nbytes / 4
    finally:
        tracemalloc.stop()
        (tmp_path / name).unlink()


def test_signed_bytes_keep_their_sign(tmp_path):
    headed("i1")(tmp_path / "a.i8bin", -MATRIX)
    assert np.array_equal(column(tmp_path / "a.i8bin", "vectors"), -MATRIX)


@pytest.mark.parametrize(
    ("name", "writer"), [("a.fvecs", vecs("u1")), ("a.u8bin", headed("<f4")), ("a.fbin", vecs("<f4"))]
)
def test_a_wrong_suffix_is_refused(tmp_path, name, writer):
    writer(tmp_path / name, MATRIX)
    with pytest.raises(FormatError, match="--format"):
        batches(tmp_path / name)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickles_are_never_loaded(tmp_path):
    trap = Trap(tmp_path / "loaded")
    np.save(tmp_path / "objects.npy", np.array([trap]), allow_pickle=True)
    (tmp_path / "pickle.npy").write_bytes(pickle.dumps(trap))
    np.savez(tmp_path / "ids.npz", vectors=MATRIX[:1], ids=np.array([trap]))
    for name in ("objects.npy", "pickle.npy", "ids.npz"):
        with pytest.raises(FormatError, match="never loaded"):
            batches(tmp_path / name)
    assert not trap.path.exists()


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones((2, 3, 4)), "shape"),
        (np.ones((2, 3), complex), "complex"),
        (np.ones((2, 5)), "5 dimensions, but the index has 3"),
    ],
)
def test_arrays_that_are_not_rows_of_the_index_are_refused(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(FormatError, match=cause):
        batches(tmp_path / "a.npy", dim=3)


def test_a_header_that_promises_too_much_is_blamed(tmp_path):
    (tmp_path / "a.npy").write_bytes(b"\x93NUMPY\x02\x00\xff\xff\xff\xff{")
    with pytest.raises(FormatError, match="header claims to be 4,294,967,295 bytes"):
        batches(tmp_path / "a.npy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("train", (1000, 10**9), "f4", chunks=(1, 1000))
    (tmp_path / "a.bin").write_bytes(b"1 1000000000\na \0\0\0\0")
    for name in ("a.h5", "a.bin"):
        with pytest.raises(FormatError, match="1,000,000,000 dimensions, and the limit is 16,384"):
            batches(tmp_path / name)


def test_word2vec_tokens_are_ids_whatever_bytes_the_vectors_hold(tmp_path):
    matrix = np.frombuffer(b"\n 1 2 3\n" * 3, "<f4").reshape(3, 2)
    word2vec(b"\n")(tmp_path / "a.bin", matrix)
    assert column(tmp_path / "a.bin", "ids") == ["é0", "é1", "é2"]
    assert np.array_equal(column(tmp_path / "a.bin", "vectors"), matrix)
    (tmp_path / "text.bin").write_text("1 2\na 0.5 2\n")
    assert np.array_equal(column(tmp_path / "text.bin", "vectors"), [[0.5, 2]])


def test_arrays_beside_the_vectors_in_an_npz_are_ids_and_metadata(tmp_path):
    days = np.array(["2024-01-02", "NaT"], "datetime64[ns]")
    np.savez(tmp_path / "a.npz", embeddings=MATRIX[:2], ids=["007", "é"], day=days, dim=6)
    (batch,) = batches(tmp_path / "a.npz")
    assert (batch.ids, batch.metadata) == (["007", "é"], [{"day": datetime.datetime(2024, 1, 2)}, None])


def test_dotted_paths_reach_into_parquet_structs(tmp_path):
    rows = [{"pages": [1, 2], "doc": {"key": key, "e": [0.5, n], "lang": "en"}} for n, key in enumerate("ab")]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "a.parquet")
    with pytest.raises(FormatError, match=r"'pages' or 'doc\.e'; choose with --vector-column"):
        batches(tmp_path / "a.parquet")
    (batch,) = batches(tmp_path / "a.parquet", vector_column="doc.e", id_column="doc.key")
    assert (batch.ids, batch.vectors.tolist()) == (["a", "b"], [[0.5, 0], [0.5, 1]])
    assert batch.metadata == [{"pages": [1, 2], "doc": {"lang": "en"}}] * 2


def test_ann_benchmarks_gives_train_to_ingest_and_test_to_search(tmp_path):
    hdf5(
        tmp_path / "a.h5",
        MATRIX,
        test=MATRIX[:3] + 1,
        neighbors=np.ones((3, 6), int),
        distances=np.ones((3, 6)),
    )
    assert np.array_equal(column(tmp_path / "a.h5", "vectors"), MATRIX)
    assert np.array_equal(column(tmp_path / "a.h5", "vectors", queries=True), MATRIX[:3] + 1)


def test_hdf5_datasets_beside_the_vectors_are_ids_and_metadata(tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file.update({"g/a": MATRIX[:2], "g/b": MATRIX[2:4], "g/ids": ["007", "é"], "g/year": [1999, 2024]})
    with pytest.raises(FormatError, match="'g/a', 'g/b'; choose with --vector-column"):
        batches(path)
    (batch,) = batches(path, vector_column="/g/b")
    assert (batch.ids, batch.metadata) == (["007", "é"], [{"year": 1999}, {"year": 2024}])
    assert np.array_equal(batch.vectors, MATRIX[2:4])


def test_parquet_columns_become_plain_metadata(tmp_path):
    table = {
        "ID": [7.0, 8.0],
        "vector": pa.array([[1, 2], [3, 4]], pa.list_(pa.float32(), 2)),
        "when": pa.array([datetime.datetime(2024, 1, 2, 3, 4), None], pa.timestamp("ns")),
        "price": [decimal.Decimal("1.50"), None],
        "lang": pa.array(["en", "de"]).dictionary_encode(),
        "raw": [b"\xff", None],
        "counts": [[1, 2], []],
        "map": pa.array([[("k", 1)], None], pa.map_(pa.string(), pa.int8())),
        "metadata": [{"day": datetime.date(2024, 1, 2)}, None],
    }
    pq.write_table(pa.table(table), tmp_path / "a.parquet")
    (batch,) = batches(tmp_path / "a.parquet")
    assert repr(batch.ids) == "[7, 8]"
    times = {"when": datetime.datetime(2024, 1, 2, 3, 4), "day": datetime.date(2024, 1, 2)}
    first = {"price": 1.5, "lang": "en", "raw": b"\xff", "counts": [1, 2]}
    assert batch.metadata == [first | times | {"map": {"k": 1}}, {"lang": "de", "counts": []}]


def test_bad_parquet_rows_do_not_shift_the_others(tmp_path):
    vectors = [[1, 2], [1], [1, 2, 3], [3, 4], [5, None], [5, 6], [7, 8], None, [9, 9]]
    pq.write_table(
        pa.table({"id": [0, 1, 2, 3, 4, None, 6, 7, 8], "vector": vectors}), tmp_path / "a.parquet"
    )
    assert sorted(problems(tmp_path / "a.parquet")) == [1, 2, 4, 5, 7]
    assert column(tmp_path / "a.parquet", "ids") == [0, 3, 6, 8]
    assert np.array_equal(column(tmp_path / "a.parquet", "vectors"), [[1, 2], [3, 4], [7, 8], [9, 9]])


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(100, 150, 2, name="id"), pd.Index([f"w{n}" for n in range(25)])]
)
def test_a_pandas_index_gives_the_ids(tmp_path, index):
    pd.DataFrame({"vector": list(MATRIX)}, index=index).to_parquet(tmp_path / "a.parquet")
    assert column(tmp_path / "a.parquet", "ids", start=9) == list(index[9:])


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.parquet", "pyarrow", "parquet"),
        ("a.hdf5", "h5py", "hdf5"),
        ("a.safetensors", "safetensors", "safetensors"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    WRITERS[name](tmp_path / name, MATRIX)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(Error, match=rf"streamlsf\[{extra}\]"):
        batches(tmp_path / name)


@pytest.mark.parametrize("index", [["x", "y"], [5, 9], [("x", 1), ("x", 2)]])
def test_a_pandas_index_is_no_metadata(tmp_path, index):
    frame = pd.DataFrame({"id": ["a", "b"], "vector": list(MATRIX[:2])}, index=pd.Index(index))
    frame.to_parquet(tmp_path / "a.parquet")
    (batch,) = batches(tmp_path / "a.parquet")
    assert (batch.ids, batch.metadata) == (["a", "b"], None)


def test_a_level_of_a_pandas_index_that_repeats_is_not_the_id(tmp_path):
    frame = pd.DataFrame({"vector": list(MATRIX[:2])}, index=pd.Index([("x", "a"), ("x", "b")]))
    frame.to_parquet(tmp_path / "a.parquet")
    with pytest.raises(FormatError, match=r"several levels.* --id-column"):
        batches(tmp_path / "a.parquet")
    assert column(tmp_path / "a.parquet", "ids", id_column="__index_level_1__") == ["a", "b"]


@pytest.mark.parametrize("kind", [pa.string(), pa.string_view()])
@pytest.mark.parametrize("start", [0, 4])
def test_an_arrow_stream_may_change_its_dictionaries(tmp_path, kind, start):
    """Together they have more words than their indices can count, and each has a null."""

    def part(n):
        words = pa.array([None, *(f"{n}-{word}" for word in range(100))], kind)
        tags = pa.DictionaryArray.from_arrays(pa.array([1, 0, 100], pa.int8()), words)
        inner = pa.StructArray.from_arrays([tags], ["tag"])
        return pa.record_batch({"vector": [[1.0, n]] * 3, "tag": tags, "inner": inner})

    with pa.ipc.new_stream(tmp_path / "a.arrows", part(0).schema) as writer:
        for n in range(4):
            writer.write_batch(part(n))
    tags = [tag for n in range(4) for tag in (f"{n}-0", None, f"{n}-99")]
    expected = [({"tag": tag} if tag else {}) | {"inner": {"tag": tag}} for tag in tags]
    assert column(tmp_path / "a.arrows", "metadata", start=start) == expected[start:]
    assert [v[1] for v in column(tmp_path / "a.arrows", "vectors")] == [n // 3 for n in range(12)]


def test_uuids_are_text(tmp_path):
    key = uuid.UUID(int=2**127 + 5)
    field = pa.field("id", pa.binary(16), metadata={"ARROW:extension:name": "arrow.uuid"})
    schema = pa.schema([field, ("vector", pa.list_(pa.float32()))])
    with pa.ipc.new_file(tmp_path / "a.arrow", schema) as writer:
        writer.write_table(pa.table([[key.bytes], [[1, 2]]], schema=schema))
    assert column(tmp_path / "a.arrow", "ids") == [str(key)]


def test_half_floats_in_uneven_lists_spoil_only_the_odd_row(tmp_path):
    vectors = pa.ListArray.from_arrays([0, 2, 4, 5], np.array([0.5, 1, 2, 3, 4], np.float16))
    pq.write_table(pa.table({"vector": vectors}), tmp_path / "a.parquet")
    assert np.array_equal(column(tmp_path / "a.parquet", "vectors"), [[0.5, 1], [2, 3]])


@pytest.mark.parametrize("options", [{}, {"format": "parquet"}, {"format": "csv"}])
@pytest.mark.parametrize("name", [*WRITERS, "a.csv", "a.jsonl.gz", "a.ivecs"])
def test_a_git_lfs_pointer_is_named_under_any_suffix(tmp_path, name, options):
    (tmp_path / name).write_text(
        f"version https://git-lfs.github.com/spec/v1\noid sha256:{'a' * 64}\nsize 9\n"
    )
    with pytest.raises(FormatError, match="Git LFS pointer"):
        batches(tmp_path / name, **options)


def tensor_file(dtype):
    header = json.dumps({"e": {"dtype": dtype, "shape": [2, 2], "data_offsets": [0, 4]}}).encode()
    return struct.pack("<Q", len(header)) + header + b"8888"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.fvecs", b"\n<!DOCTYPE html>\n<html>", "web page"),
        ("a.npy", b"/annex/objects/SHA256E-s9--aa.npy\n", "git-annex"),
        ("a.feather", b"FEA1\0\0\0\0" + bytes(range(64)) + b"FEA1", "Feather V1"),
        ("no-suffix", b"FEA1\0\0\0\0" + bytes(range(64)) + b"FEA1", "Feather V1"),
        ("a.safetensors", tensor_file("F8_E4M3"), "'e' is an FP8 tensor"),
        ("a.safetensors", tensor_file("F8_E5M2"), "'e' is an FP8 tensor"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FormatError, match=cause):
        batches(tmp_path / name)


@pytest.mark.parametrize("dtype", [ml_dtypes.float8_e4m3fn, ml_dtypes.float8_e5m2, ml_dtypes.bfloat16])
@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_narrow_floats_that_numpy_saved_are_named(tmp_path, name, save, dtype):
    save(tmp_path / name, MATRIX.astype(dtype))
    with pytest.raises(FormatError, match="FP8"):
        batches(tmp_path / name)
