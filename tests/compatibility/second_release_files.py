"""The indexes and pickles that release 0.2.0 left in tests/fixtures, for every metric and dtype.

They hold the items of released_files.py, with times and an unindexed field. Run on that release, this file
writes them. It reaches into the release to stop each job of upkeep half-way:

    python -m tools.packaging.released 0.2.0 tests/compatibility/second_release_files.py
"""

import importlib
import pickle
import sys
import tarfile
import tempfile
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np

import streamlsf

sys.path.insert(0, str(Path(__file__).parent))
import released_files as first
from released_files import CHECKPOINTS, DELETED, DIM, FITTED, ROWS, id_of

ARCHIVE = first.ARCHIVE.with_name("release-0.2.0.tar.xz")
# By name: the job that `stats().upkeep` shows half done, the metric and the dtype.
INDEXES = {
    "fitting": ("fitting", "cosine", "float32"),
    "routing": ("routing", "cosine", "float16"),
    "folding": ("folding", "dot", "float32"),
    "calibrating": ("calibrating", "dot", "float16"),
    "dropping": ("dropping", "euclidean", "float32"),
    "sweeping": ("sweeping", "euclidean", "float16"),
    "merging-ids": ("folding", "cosine", "float32"),
}
_LAST_ROWS = 20  # stay in the logs, and outside the segments


def vectors(metric):
    lengths = 1 if metric == "cosine" else 1 + np.arange(ROWS)[:, None] % 7 / 10
    return first.vectors() * lengths


def metadata_of(row):
    times = {"day": date(2020, 1, 1) + timedelta(row), "at": datetime.fromtimestamp(row, UTC), "body": "b"}
    return first.metadata_of(row) | times if row % 20 == 0 else first.metadata_of(row)


def fill(index):
    for rows in (range(ROWS - _LAST_ROWS), range(ROWS - _LAST_ROWS, ROWS)):
        index.optimize()
        index.insert(map(id_of, rows), vectors(index.metric)[rows], map(metadata_of, rows))
    with index.transaction() as tx:
        tx.delete(map(id_of, DELETED))
        for name, value in CHECKPOINTS.items():
            tx.set_checkpoint(name, value)


def is_half_done(name, state):
    return {
        "fitting": lambda: state.building.samples_fitted,
        "routing": lambda: state.building.routed,
        "folding": lambda: any(each.merge for each in state.generations),
        "calibrating": lambda: state.building.calibration_progress,
        "dropping": lambda: state.retired,
        "sweeping": lambda: state.vacuum,
        "merging-ids": lambda: state.id_merge,
    }[name]()


def stop_half_way(index, name):
    generations, pacing = map(
        importlib.import_module, ("streamlsf.upkeep.generations", "streamlsf.write.pacing")
    )
    index._handle.commit(lambda txn, state: generations.start(state, FITTED))
    for _ in range(1000):
        if index.stats().upkeep == INDEXES[name][0] and is_half_done(
            name, index._read(lambda _, view: view.state)
        ):
            return
        index._upkeep._step(pacing.Pace(scale=1), thorough=True)
    raise AssertionError(f"upkeep never came to {name}")


def shrink_steps():
    for module, values in {
        "upkeep.merge": {"_STEP_BYTES": 2**15},
        "upkeep.vacuum": {"_STEP_BYTES": 2**13},
        "upkeep.id_merge": {"_STEP_PAGES": 4},
        "upkeep.generations": {"_STEP_BYTES": 1, "_LEAST_STEP_ROWS": 400},
        "calibration.job": {"_PIECE_PRODUCTS": 2**27, "_SLICE_PRODUCTS": 2**26},
    }.items():
        vars(importlib.import_module(f"streamlsf.{module}")).update(values)


def main():
    assert streamlsf.__version__ == "0.2.0"
    shrink_steps()
    with tempfile.TemporaryDirectory() as folder:
        scratch, copies = Path(folder), Path(folder, "copies")
        for name, (_, metric, dtype) in INDEXES.items():
            with streamlsf.open(
                scratch / name, DIM, plan=FITTED, metric=metric, dtype=dtype, unindexed=["body"]
            ) as index:
                fill(index)
                if name == "merging-ids":
                    index.calibrate(vectors(metric)[::5])
                stop_half_way(index, name)
                index.backup(copies / name)
        with streamlsf.open(scratch / "fitting", readonly=True) as index:
            (copies / "pickles").mkdir()
            (copies / "pickles/objects.pickle").write_bytes(pickle.dumps(first.public_objects(index)))
            index._handle.link = index._handle.path = Path("fitting")  # opens wherever it lies
            (copies / "pickles/index.pickle").write_bytes(pickle.dumps(index))
        with tarfile.open(ARCHIVE, "x:xz") as tar:
            for file in sorted(copies.glob("*/*")):
                tar.add(file, file.relative_to(copies), filter=first.anonymous)


if __name__ == "__main__":
    main()
