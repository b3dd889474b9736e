"""The commands that inspect and maintain an index."""

from __future__ import annotations

import dataclasses
import json
import time

import streamlsf
from streamlsf.admin import maintenance
from streamlsf.cli import arguments
from streamlsf.cli.arguments import Call, Commands, UsageError, add_command, add_reading_command, count_up_to
from streamlsf.cli.console import counted, print_fields, printable, size_text, tell
from streamlsf.cli.id_types import add_id_type, typed_id
from streamlsf.cli.where_hints import warn_of_unknown_fields
from streamlsf.errors import CorruptIndexError
from streamlsf.filters.plan import Plan
from streamlsf.limits import MAX_PLANNED_COPIES, MAX_THREADS


def register(commands: Commands) -> None:
    parser = add_command(
        commands, "delete", delete, "docs.lsf intro 42", """docs.lsf --where '{"year": {"$lt": 2020}}'"""
    )
    parser.add_argument("ids", nargs="*", metavar="ID", help="the items to remove")
    arguments.add_where(parser, "remove the items that match")
    add_id_type(parser)
    arguments.add_timeout(parser)
    add_reading_command(commands, "info", info).add_argument("--json", action="store_true", help="print JSON")
    add_reading_command(commands, "verify", verify)
    parser = add_command(commands, "optimize", optimize)
    parser.add_argument(
        "--copies",
        type=count_up_to(MAX_PLANNED_COPIES),
        metavar="N",
        help="move to this many buckets for each item",
    )
    parser = add_command(commands, "maintain", maintain, "docs.lsf --follow")
    parser.add_argument(
        "--follow", action="store_true", help="keep at it as others write, until it is stopped"
    )
    parser.add_argument("--threads", type=count_up_to(MAX_THREADS), metavar="N", help="default: all cores")
    parser = add_reading_command(commands, "backup", backup)
    parser.add_argument("destination", metavar="DESTINATION", help="a new or empty folder")
    add_command(commands, "compact", compact)
    add_command(commands, "rebuild", rebuild)


def delete(call: Call) -> None:
    """Remove items by id or by metadata, in one commit, and print how many."""
    if bool(call.ids) == (call.where is not None):
        raise UsageError("give either ids or --where (see `streamlsf delete --help`)")
    with streamlsf.open(call.index, timeout=call.timeout) as index, index.transaction() as tx:
        if call.where is not None:
            warn_of_unknown_fields(tx, call.where)
            removed = tx.delete(where=call.where)
        else:
            removed = tx.delete([typed_id(text, call.id_type, tx) for text in call.ids])
    print(f"deleted {counted(removed, 'item')}")
    if missing := max(0, len(set(call.ids)) - removed):
        tell(f"{counted(missing, 'id')} not found")


def info(call: Call) -> None:
    """Show the size and health of an index."""
    with arguments.open_for_reading(call) as index:
        stats = index.stats()
    if call.json:
        print(json.dumps(dataclasses.asdict(stats)))
        return
    each = f" ({size_text(stats.size_bytes / stats.items)} an item)" if stats.items else ""
    print_fields(
        [
            ("items", f"{stats.items:,}"),
            ("vectors", f"{stats.dim} dimensions, {stats.dtype}"),
            ("metric", stats.metric),
            ("size", size_text(stats.size_bytes) + each),
            ("plan", _plan_text(stats.plan)),
            ("generation", stats.generation),
            ("buckets", f"{stats.buckets:,} in use, {stats.copies_per_item:.2f} copies of each item"),
            ("bucket skew", f"{stats.bucket_skew:.2f} (1 is even)"),
            ("pending log", f"{stats.pending_entries:,} entries, {counted(stats.pending_deletes, 'delete')}"),
            ("readers", stats.readers),
            ("upkeep", stats.upkeep or "none under way"),
            ("backlog", f"{stats.backlog:.0%} of the limit from which writers help"),
        ]
    )


def _plan_text(plan: Plan) -> str:
    text = f"{counted(plan.m, f'{plan.filters} filter')}, eta {plan.eta}"
    if plan.min_passes == plan.max_passes:
        return f"{text}, each item under its best {plan.max_passes}"
    text += f", thresholds {plan.update_threshold:.3g} (update) and {plan.query_threshold:.3g} (query)"
    if plan.min_passes or plan.max_passes:
        text += f", {plan.min_passes} to {plan.max_passes or plan.m} passes"
    return text


def verify(call: Call) -> None:
    """Check every record, page, log entry and filter file for damage.

    Prints "ok", or else one line for each problem and exits with status 1.
    """
    with arguments.open_for_reading(call) as index:
        report = index.verify()
    print("\n".join(map(printable, report.problems)) or "ok")
    if not report.ok:
        raise CorruptIndexError(
            f"{call.index} has {counted(len(report.problems), 'problem')}; "
            "`streamlsf rebuild` mends buckets and filters, and damaged items need a backup"
        )


def optimize(call: Call) -> None:
    """Finish pending upkeep now, while readers go on.

    Writers do this bit by bit anyway. It is worth running after a large load that
    no further writes will follow.
    """
    began = time.monotonic()
    with streamlsf.open(call.index) as index:
        index.optimize(copies=call.copies)
        print(f"optimized in {time.monotonic() - began:,.1f} s: {_plan_text(index.plan)}")


def maintain(call: Call) -> None:
    """Do the upkeep for other processes that write.

    It is for writers that open the index with upkeep="external". Several may run
    at once, and any of them may be killed. Without --follow, it ends once nothing
    is left to do.
    """
    began = time.monotonic()
    maintenance.maintain(call.index, follow=call.follow, threads=call.threads)
    print(f"maintained in {time.monotonic() - began:,.1f} s")


def backup(call: Call) -> None:
    """Make a consistent, compact copy, while writers go on.

    The copy is an ordinary index.
    """
    with arguments.open_for_reading(call) as index:
        index.backup(call.destination)
    with streamlsf.open(call.destination, readonly=True) as copy:
        stats = copy.stats()
    print(f"copied {counted(stats.items, 'item')} to {call.destination} ({size_text(stats.size_bytes)})")


def compact(call: Call) -> None:
    """Give unused space back to the file system.

    Refuses while any process has the index open, and needs room for a copy.
    """
    before, after = maintenance.compact(call.index)
    print(f"compacted from {size_text(before)} to {size_text(after)}")


def rebuild(call: Call) -> None:
    """Make new filters and buckets from the stored vectors.

    This mends a damaged or missing filter file, and damaged buckets.
    """
    maintenance.rebuild(call.index)
    with streamlsf.open(call.index, readonly=True) as index:
        print(f"rebuilt for {counted(len(index), 'item')}: {_plan_text(index.plan)}")
