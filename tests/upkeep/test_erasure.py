"""What `optimize()` and `compact` leave of deleted items."""

import re

import numpy as np
import pytest
from data import clustered, for_metric

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.storage.buckets import Buckets

DIM = 64


def codes_in_the_log(index):
    def read(txn, view):
        serving = view.state.serving
        return Buckets(serving, DIM).log_entries.read(txn, serving.log_start, serving.log_end).copy()

    return [entry[-DIM // 2 :].tobytes() for entry in index._read(read)]


def content_of(folder):
    return b"".join(file.read_bytes() for file in folder.iterdir())


@pytest.mark.parametrize(("kept", "way"), [(1, "delete"), (1, "upsert"), (4200, "delete")])
def test_nothing_stays_of_an_items_vector_codes_or_metadata(path, tmp_path, metric, kept, way):
    vectors = for_metric(clustered(kept + 2, DIM), metric)
    with streamlsf.open(path, DIM, metric=metric, durability="relaxed") as index:
        index.insert(range(kept), vectors[:kept], [{"a": "kept-value"}] * kept)
        index.optimize()
        index.insert(["an-id"], vectors[[kept]], [{"a": "secret-value", "secret-field": 1}])
        traces = [*codes_in_the_log(index), index.get(["an-id"])[0].vector.tobytes()[:32], b"secret"]
        assert len(traces) > 2 and all(trace in content_of(path) for trace in traces)
        if way == "delete":
            traces.append(b"an-id")
            index.delete(["an-id"])
        else:
            index.upsert(["an-id"], vectors[[kept + 1]])
        index.optimize()
        index.backup(tmp_path / "copy")
    maintenance.compact(path)
    for folder in (path, tmp_path / "copy"):
        content = content_of(folder)
        assert b"kept-value" in content and not any(trace in content for trace in traces)
        with streamlsf.open(folder) as index:
            index.insert(["later"], vectors[[kept]])
            assert index.verify().ok


def test_no_deleted_id_stays_as_a_separator_in_the_tree(path):
    ids = [f"user-{number:06}" for number in np.random.default_rng(0).permutation(4000)]
    with streamlsf.open(path, 4, durability="relaxed") as index:
        index.insert(ids, clustered(4000, 4))
        index.optimize()
        index.delete(ids[:2000])
        index.optimize()
    maintenance.compact(path)
    assert set(re.findall(rb"user-\d{6}", content_of(path))) == {each.encode() for each in ids[2000:]}
