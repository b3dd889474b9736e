"""An index's health at a glance."""

from streamlsf import policy
from streamlsf.results import Stats
from streamlsf.search.view import View
from streamlsf.storage.lmdb.values import Txn
from streamlsf.upkeep import schedule


def stats(txn: Txn, view: View, upkeep_error: str | None) -> Stats:
    state, environment, serving = view.state, view.environment, view.state.serving
    pending, deletes = serving.pending - serving.merged_early, state.deleted_end - serving.deletes_merged
    entries, jobs = serving.entries + pending, schedule.due_jobs(state, environment.path, policy.current)
    return Stats(
        items=state.count,
        dim=state.dim,
        dtype=state.dtype,
        metric=state.metric,
        plan=serving.plan,
        generation=serving.number,
        size_bytes=environment.size_on_disk(),
        buckets=serving.buckets,
        entries=entries,
        copies_per_item=entries / max(state.count + deletes, 1),
        bucket_skew=serving.squared_sizes * serving.buckets / serving.entries**2 if serving.entries else 1.0,
        pending_entries=pending,
        pending_deletes=deletes,
        readers=environment.reads_under_way() - (view.commit == txn.id()),
        upkeep=jobs[0].kind.name if jobs else None,
        backlog=schedule.backlog_of(jobs),
        upkeep_error=upkeep_error,
    )
