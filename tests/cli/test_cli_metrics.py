"""The command line under each metric."""

import json
import os

import h5py
import numpy as np
import pytest
from cli_support import INDEX, random_rows, stored
from cli_support import run_fixture as run_fixture

ROWS = random_rows(40) * np.geomspace(1e-3, 50, 40, dtype=np.float32)[:, None]
UNITS = ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)
# From row 3 to every row.
DISTANCES = {
    "cosine": 1 - UNITS @ UNITS[3],
    "dot": -ROWS @ ROWS[3],
    "euclidean": np.linalg.norm(ROWS - ROWS[3], axis=1),
}


@pytest.mark.parametrize("metric", DISTANCES)
def test_search_gives_the_similarities_and_distances_of_the_metric(run, metric):
    np.save("a.npy", ROWS)
    run("ingest", INDEX, "a.npy", "--metric", metric)
    assert (
        metric in run("info", INDEX).out and json.loads(run("info", INDEX, "--json").out)["metric"] == metric
    )
    order = np.argsort(DISTANCES[metric])
    distances, search = DISTANCES[metric][order], ["search", INDEX, "--id", 3, "--exact"]
    close = {"rel": 1e-4, "abs": 2e-6 if metric == "cosine" else 0}
    similarities = pytest.approx((metric == "cosine") - distances[:10], **close)
    assert json.loads(run(*search, "--json", "--distances").out) == {
        "ids": order[:10].tolist(),
        "similarities": similarities,
        "distances": pytest.approx(distances[:10], **close),
    }
    for flags, expected in (([], similarities), (["--distances"], pytest.approx(distances[:10], **close))):
        assert [float(line.split("\t")[3]) for line in run(*search, *flags).out.splitlines()] == expected

    bound = float(distances[14:16].mean())
    for flags, count in (
        ([f"--max-distance={bound}"], 15),
        ([f"--min-similarity={(metric == 'cosine') - bound}"], 15),
        ([f"--max-distance={bound}", "-k", 10], 10),
    ):
        assert json.loads(run(*search, "--json", *flags).out)["ids"] == order[:count].tolist()


@pytest.mark.parametrize("name", ["o.jsonl", "o.parquet"])
@pytest.mark.parametrize("metric", ["dot", "euclidean"])
def test_vectors_come_back_as_given_and_zero_is_ordinary(run, metric, name):
    rows = np.vstack([ROWS, np.zeros((1, 8), np.float32)])
    np.save("a.npy", rows)
    run("ingest", INDEX, "a.npy", "--metric", metric)
    assert f"--metric {metric}" in run("export", INDEX, name).err
    assert "warning" not in run("ingest", "b.lsf", name, "--metric", metric).err
    assert np.array_equal([item.vector for item in stored("b.lsf").values()], rows)
    assert len(run("search", "b.lsf", name, "--json").out.splitlines()) == 41
    if name == "o.parquet":
        assert f"--metric {metric}" in run("ingest", "c.lsf", name, "--skip-bad").err


@pytest.mark.parametrize(
    ("dtype", "value", "cause"), [("float16", 1e5, "--dtype float32"), ("float32", 1e300, "overflow")]
)
@pytest.mark.parametrize("batch", [1, 1000])
def test_a_vector_that_would_overflow_is_a_bad_row(run, dtype, value, cause, batch):
    np.save("a.npy", [[1, 2], [3, 4], [value, 1], [5, 6]])
    command = ["ingest", INDEX, "a.npy", "--metric", "euclidean", "--dtype", dtype, "--batch", batch]
    messages = run(*command, status=1).err
    assert "a.npy, row 2: the vector" in messages and cause in messages
    assert os.path.exists(INDEX) == (batch == 1)
    run(*command, "--skip-bad")
    assert list(stored()) == [0, 1, 3]
    answers = run("search", INDEX, "a.npy", "--json", "--skip-bad").out.splitlines()
    assert ("error" in json.loads(answers[2])) == (dtype == "float32")


@pytest.mark.parametrize(
    ("distance", "metric", "advice"),
    [
        ("euclidean", "cosine", "--metric euclidean"),
        (np.bytes_("angular"), "dot", "--metric cosine"),
        ("hamming", "cosine", "no --metric fits"),
        ("euclidean", "euclidean", None),
        ("angular", "cosine", None),
        (None, "dot", None),
    ],
)
def test_an_hdf5_file_for_another_metric_gets_a_warning(run, distance, metric, advice):
    with h5py.File("a.h5", "w") as file:
        file["train"] = ROWS
        file.attrs.update({"distance": distance} if distance else {})
    for flags in (["--metric", metric], ["--restart"]):
        messages = run("ingest", INDEX, "a.h5", *flags).err
        assert ("warning" in messages) == bool(advice) and (advice or "") in messages
