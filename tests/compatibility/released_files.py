"""The indexes and pickles that release 0.1.0 left in tests/fixtures, and what they hold.

Run on that release, this file writes them. It reaches into the release to stop each job of upkeep half-way:

    python -m tools.packaging.released 0.1.0 tests/compatibility/released_files.py
"""

import importlib
import pickle
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import streamlsf

ARCHIVE = Path(__file__).parents[1] / "fixtures" / "release-0.1.0.tar.xz"
DIM, ROWS = 6, 1_300
DELETED = range(100, 1_200, 8)
FITTED = streamlsf.Plan(
    m=24, eta=1, update_threshold=0, query_threshold=1, filters="fitted", min_passes=2, max_passes=2, seed=1
)
PAIRS = streamlsf.Plan(m=12, eta=2, update_threshold=0.9, query_threshold=0.5, min_passes=2, seed=1)
# Each fitted index is named after the job that `stats().upkeep` shows half done.
JOBS = ["fitting", "routing", "folding", "calibrating", "dropping", "sweeping"]
NAMES = [*JOBS, "pairs-float16"]
CHECKPOINTS = {"feed": {"offset": ROWS, "raw": b"\xff"}, "é": [1.5, None]}
LIVE = [row for row in range(ROWS) if row not in DELETED]


def vectors():
    """By formula, since NumPy's random streams may change."""
    values = np.sin(np.outer(np.arange(1, ROWS + 1), [1.1, 2.3, 3.7, 5.3, 7.9, 11.3]) ** 1.1)
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def id_of(row):
    return row if row % 3 else f"item {row}" + "é" * (150 * (row % 300 == 0))


def metadata_of(row):
    if row % 4 == 1:
        return None
    rare = {"more": {"raw": b"\0", "none": None}, "text": "x" * 140 + str(row)} if row % 50 == 0 else {}
    return {"row": row, "tags": ["a", f"t{row % 3}"], **rare}


def unpack(name, folder, archive=ARCHIVE):
    with tarfile.open(archive) as tar:
        for member in tar:
            if member.name.startswith(f"{name}/"):
                (folder / name).mkdir(exist_ok=True)
                (folder / member.name).write_bytes(tar.extractfile(member).read())
    return folder / name


def fill(index):
    index.insert(map(id_of, range(ROWS)), vectors(), map(metadata_of, range(ROWS)))
    index.optimize()
    with index.transaction() as tx:
        tx.delete(map(id_of, DELETED))
        for name, value in CHECKPOINTS.items():
            tx.set_checkpoint(name, value)


def write_half_done_jobs(scratch, copies):
    commits, fold, generations, sweep, trials = (
        importlib.import_module(f"streamlsf.upkeep.{name}")
        for name in ("commits", "fold", "generations", "sweep", "trials")
    )
    half_done = {
        "fitting": lambda state: state.building.samples_fitted,
        "routing": lambda state: state.building.routed,
        "folding": lambda state: any(each.fold for each in state.generations),
        "calibrating": lambda state: state.building.trial,
        "dropping": lambda state: state.retired,
        "sweeping": lambda state: state.sweep,
    }
    with streamlsf.open(scratch / "fitted", DIM, plan=FITTED) as index:
        fill(index)
        commits.UPKEEP_SECONDS, fold._STEP_BYTES, sweep._STEP_BYTES, sweep._LEAST_DEAD = 0, 2**15, 2**13, 8
        generations._STEP_PRODUCTS, generations._LEAST_STEP_ROWS, trials._STEP_PRODUCTS = 1, 400, 2**27
        index._handle.commit(lambda txn, state: generations.start(state, FITTED))
        while job := (stats := index.stats()).upkeep or (stats.pending_deletes and "folding"):
            state = index._read(lambda txn, view: view.state)
            if job in JOBS and half_done[job](state) and not (copies / job).exists():
                index.backup(copies / job)
            index._handle._step(thorough=True)


def public_objects(index):
    from streamlsf.integrations.ray import ShardUnavailableError

    package = "streamlsf.storage" if streamlsf.__version__ == "0.1.0" else "streamlsf.storage.lmdb"
    map_full_error = importlib.import_module(f"{package}.data_file").MapFullError
    hits = index.search(vectors()[0], 3, metadata=True)
    errors = [getattr(streamlsf, name) for name in streamlsf.__all__ if name.endswith("Error")]
    return {
        "hits": hits,
        "hit": hits[0],
        "item": index.get([id_of(0)])[0],
        "stats": index.stats(),
        "evaluation": index.evaluate(vectors()[:5]),
        "report": index.verify(),
        "plan": PAIRS,
        "parameters": streamlsf.theory.basic_parameters(1000, 0.5, 2),
        "errors": [error("why") for error in (*errors, ShardUnavailableError, map_full_error)],
        "callables": [streamlsf.open, streamlsf.Index, streamlsf.Snapshot, streamlsf.Transaction],
        "search": streamlsf.Index.search,
        "upsert": streamlsf.Index.upsert,
    }


def write_pickles(index, folder):
    folder.mkdir()
    (folder / "objects.pickle").write_bytes(pickle.dumps(public_objects(index)))
    index._handle.environment.path = Path("pairs-float16")  # relative, so that it opens wherever it lies
    (folder / "index.pickle").write_bytes(pickle.dumps(index))


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def main():
    with tempfile.TemporaryDirectory() as name:
        scratch, copies = Path(name), Path(name, "copies")
        with streamlsf.open(scratch / "pairs", DIM, plan=PAIRS, dtype="float16") as index:
            fill(index)
            index.backup(copies / "pairs-float16")
            write_pickles(index, copies / "pickles")
        write_half_done_jobs(scratch, copies)
        assert {folder.name for folder in copies.iterdir()} == {*NAMES, "pickles"}
        with tarfile.open(ARCHIVE, "x:xz") as tar:
            for file in sorted(copies.glob("*/*")):
                tar.add(file, file.relative_to(copies), filter=anonymous)


if __name__ == "__main__":
    main()
