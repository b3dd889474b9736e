"""The benchmark of the index in motion knows its answers, and runs through."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from data import clustered

from tools import common
from tools.bench.motion.entrants import Entrant
from tools.bench.motion.stream import K, Stream


@pytest.fixture
def stream(tmp_path):
    base, queries = clustered(3000, 16), clustered(12, 16, 1)
    (tmp_path / "set").mkdir()
    for name, array in {"base": base, "queries": queries, "truth": common.nearest(base, queries, K)}.items():
        np.save(tmp_path / "set" / f"{name}.npy", array)
    return Stream(tmp_path, "set", 1500)


def test_the_stream_knows_its_true_answers_however_it_is_cut(stream, tmp_path_factory):
    store = Entrant("streamlsf").open(tmp_path_factory.mktemp("store"), 16)
    for batch in stream.batches(0, stream.rows, 400):
        store.write(batch)
    for query, where, truth in stream.questions(12, False) + stream.questions(12, True):
        assert {id for id, _ in store.search(query, K, where, 1.0)} == truth
    store.close()


@pytest.mark.skipif(sys.platform != "linux", reason="it pins processes to cores, and reads /proc")
def test_every_part_gives_its_verdicts(stream):
    pytest.importorskip("threadpoolctl")
    small = "--set set --rows 1500 --queries 12 --seconds 0.2 --commits 20 --quiet-seconds 0.1 --peers"
    printed = subprocess.run(
        [sys.executable, "-m", "tools.bench.motion", stream.folder, *small.split()],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
    assert printed.count("| met |") + printed.count("| MISSED |") == 16
    assert "| a tenant since a date |" in printed
