"""An index of each format, written once and kept for good, must open whole and stay writable.

`python tests/compatibility/test_format.py` adds the fixture of a new format. It never replaces one.
"""

import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pytest

import streamlsf
from streamlsf.storage.index_folder import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"
KINDS = {
    "fitted": {"dtype": "float16"},
    "pairs": {"plan": streamlsf.Plan(m=12, eta=2, update_threshold=0.9, query_threshold=0.5, seed=1)},
    "dot": {"metric": "dot", "dtype": "float16", "copies": 1},
    "euclidean": {"metric": "euclidean", "dtype": "float16", "copies": 2},
}
SIZES = {"fitted": 4_400, "pairs": 300, "dot": 4_400, "euclidean": 4_400}
DELETED = range(10, 30)


def vectors_of(count):
    """By formula, since NumPy's random streams may change."""
    values = np.sin(np.outer(np.arange(1, count + 1), [1.1, 2.3, 3.7, 5.3, 7.9, 11.3]) ** 1.1)
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def id_of(row):
    return row if row % 50 else f"item {row}" + "é" * (row % 300)


def metadata_of(row):
    return (
        None if row % 10 else {"row": row, "tags": ["a", f"t{row % 3}"], "more": {"raw": b"\0", "none": None}}
    )


def write_fixture(archive):
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(archive, "x:xz") as tar:
        for kind, options in KINDS.items():
            rows, vectors = range(SIZES[kind]), vectors_of(SIZES[kind])
            with streamlsf.open(Path(scratch, kind), 6, **options) as index:
                for part in (slice(0, -40), slice(-40, None)):  # the second stays in the log
                    index.optimize()
                    index.insert(map(id_of, rows[part]), vectors[part], map(metadata_of, rows[part]))
                with index.transaction() as tx:
                    tx.delete(map(id_of, DELETED))
                    tx.set_checkpoint("feed", {"offset": len(rows)})
                index.backup(Path(scratch, "copy", kind))
            for file in sorted(Path(scratch, "copy", kind).iterdir()):
                tar.add(file, f"{kind}/{file.name}")


@pytest.mark.parametrize(
    ("version", "kind"),
    [(version, kind) for version in (1, 2) for kind in KINDS if version > 1 or "metric" not in KINDS[kind]],
)
def test_a_stored_index_opens_whole(tmp_path, kernel_path, version, kind):
    (tmp_path / kind).mkdir()
    with tarfile.open(FIXTURES / f"format-{version}.tar.xz") as tar:
        for member in tar:
            if member.name.startswith(kind):
                (tmp_path / member.name).write_bytes(tar.extractfile(member).read())
    rows, vectors = [row for row in range(SIZES[kind]) if row not in DELETED], vectors_of(SIZES[kind])
    with streamlsf.open(tmp_path / kind, **KINDS[kind]) as index:
        stats, items = index.stats(), list(index.items())
        assert index.verify().ok and stats.plan.m > 1 and stats.pending_entries and stats.pending_deletes
        assert [(item.id, item.metadata) for item in items] == [
            (id_of(row), metadata_of(row)) for row in rows
        ]
        assert np.allclose([item.vector for item in items], vectors[rows], atol=1e-3)
        assert index.checkpoint("feed") == {"offset": SIZES[kind]}
        assert index.count({"tags": "t1", "row": {"$lt": 100}}) == 2
        assert index.evaluate(vectors[-100:], recall=0.95).recall >= 0.93
        assert (
            np.mean([hits.stats.entries for hits in index.search_many(vectors[:50], 1)]) < stats.entries / 2
        )

        index.upsert([id_of(40), "new"], -vectors[:2])
        index.optimize()
        assert index.search(-vectors[1], 1).ids == ["new"] and index.verify().ok


if __name__ == "__main__":
    write_fixture(FIXTURES / f"format-{FORMAT_VERSION}.tar.xz")
