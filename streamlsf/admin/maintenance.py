"""Work on a whole index by its path: creating, maintaining, compacting and rebuilding it."""

from __future__ import annotations

import os
from contextlib import closing
from functools import partial
from pathlib import Path

from streamlsf.filters import autoplan
from streamlsf.filters.plan import Plan
from streamlsf.kernels import native
from streamlsf.storage import ids, index_folder, items, keys, segments
from streamlsf.storage.lmdb import copying, data_file, registry
from streamlsf.storage.lmdb.values import Txn, delete_prefix, page_size
from streamlsf.storage.paths import folder_path, path_with_links
from streamlsf.storage.state import State
from streamlsf.storage.state_record import save_state
from streamlsf.upkeep import generations
from streamlsf.upkeep.attempts import Attempts
from streamlsf.upkeep.maintainer import IDLE_SCALE, Maintainer
from streamlsf.upkeep.runner import Upkeep
from streamlsf.write.commits import Handle
from streamlsf.write.journaling import empty_journal


def create(
    path: Path,
    dim: int,
    metric: str,
    dtype: str,
    filters: str,
    plan: Plan | None,
    unindexed: list[str],
    copies: int | None,
) -> None:
    serving = generations.first_generation(path, dim, plan or autoplan.flat_plan(filters), metric)
    with data_file.open_unchecked(path) as environment:
        with environment.begin(write=True, buffers=True) as txn:
            serving.page_bytes = page_size(txn)
            save_state(
                txn,
                State(
                    dim,
                    dtype,
                    filters,
                    plan,
                    serving,
                    unindexed=unindexed,
                    metric=metric,
                    copies=copies,
                    rotation_seed=serving.file_checksum,
                ),
            )
        environment.sync(True)


def compact(path: str | os.PathLike[str]) -> tuple[int, int]:
    """Gives free space back, and returns the sizes before and after.

    Nobody may have the index open: they would go on using the file that was replaced.
    """
    path = folder_path(path)
    with data_file.translating(path), index_folder.exclusively(path):
        before = index_folder.size_of(path)
        with data_file.open_checked(path) as environment, environment.begin(buffers=True) as txn:
            data_file.check_pages(path)  # LMDB trusts them
            copying.copy_compactly(txn, path)
        return before, index_folder.size_of(path)


def rebuild(path: str | os.PathLike[str]) -> None:
    """Makes the filters, the buckets and the metadata index anew from the stored items."""

    def mark_damaged(txn: Txn, state: State) -> None:
        state.serving.damaged = True
        empty_journal(txn, state)
        segments.drop_all(txn, state)
        _repair_id_log(txn, state)
        generations.start(
            state,
            state.fixed_plan
            or autoplan.plan_for(state.count, state.dim, state.filters, state.copies, state.metric),
        )

    with closing(_handle_on(path)) as handle:
        handle.commit(mark_damaged)
        Upkeep(handle).finish()


def maintain(path: str | os.PathLike[str], *, follow: bool = False, threads: int | None = None) -> None:
    """Does all upkeep, in steps that keep no writer waiting for long. With `follow`, it goes on for good."""
    with closing(_handle_on(path, threads)) as handle:
        if follow:
            Maintainer(Attempts(handle)).follow()
        Upkeep(handle).finish(scale=IDLE_SCALE)


def _handle_on(path: str | os.PathLike[str], threads: int | None = None) -> Handle:
    link = path_with_links(path)
    return registry.acquire(folder_path(link), partial(Handle, durable=True, threads=threads, link=link))


def _repair_id_log(txn: Txn, state: State) -> None:
    """A damaged log makes every id doubtful, so all are taken from the records again."""
    try:
        ids.read_log(txn, state.id_log_start, state.id_log_end)
    except native.DamagedError:
        delete_prefix(txn, keys.ID_LOG)
        delete_prefix(txn, keys.IDS)
        state.id_log_start, state.id_merge = state.id_log_end, None
        deleted = items.deleted_row_ids(txn, state)
        start: int | None = 0
        while start is not None:
            rows, start = items.records(state).read(txn, start, 4096, deleted)
            ids.put_in_tree(txn, list(map(ids.key_of, rows.split_tails())), rows.row_ids)
