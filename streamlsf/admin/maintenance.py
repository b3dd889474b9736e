"""Work on a whole index by its path: creating, compacting and rebuilding it."""

from __future__ import annotations

import os
from pathlib import Path

from streamlsf.filters import autoplan
from streamlsf.filters.plan import Plan
from streamlsf.inputs import folder_path
from streamlsf.storage import index_folder
from streamlsf.storage.lmdb import data_file, registry
from streamlsf.storage.state import State
from streamlsf.storage.state_record import save_state
from streamlsf.upkeep import generations
from streamlsf.upkeep.runner import Upkeep
from streamlsf.write.commits import Handle


def create(path: Path, dim: int, dtype: str, filters: str, plan: Plan | None) -> None:
    serving = generations.first_generation(path, dim, plan or autoplan.flat_plan(filters))
    with data_file.open_unchecked(path) as environment:
        with environment.begin(write=True, buffers=True) as txn:
            save_state(txn, State(dim, dtype, filters, plan, serving))
        environment.sync(True)


def compact(path: str | os.PathLike[str]) -> tuple[int, int]:
    """Gives free space back, and returns the sizes before and after.

    Nobody may have the index open: they would go on using the file that was replaced.
    """
    path = folder_path(path)
    with data_file.translating(path), index_folder.exclusively(path):
        before = index_folder.size_of(path)
        with data_file.open_checked(path) as environment, environment.begin(buffers=True) as txn:
            data_file.check_pages(path)  # LMDB's copy trusts them
            data_file.copy_compactly(environment, txn, path)
        return before, index_folder.size_of(path)


def rebuild(path: str | os.PathLike[str]) -> None:
    """Makes new filters, signatures and buckets from the stored vectors, reading none of the old ones."""

    def mark_damaged(state: State) -> None:
        state.serving.damaged = True
        generations.start(state, state.fixed_plan or autoplan.plan_for(state.count, state.dim, state.filters))

    handle = Handle(registry.acquire(folder_path(path)), durable=True)
    try:
        handle.commit(lambda txn, state: mark_damaged(state))
        Upkeep(handle).finish()
    finally:
        handle.close()
