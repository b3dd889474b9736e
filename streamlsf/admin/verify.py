"""Checks every stored value against its checksum, and the tables against each other."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from streamlsf.admin.segment_check import segment_problems
from streamlsf.arrays import NO_ROW_IDS, UInt64s, is_in, joined
from streamlsf.errors import CorruptIndexError, StorageError
from streamlsf.filters.matrix import buckets_of
from streamlsf.kernels import native
from streamlsf.results import Report
from streamlsf.storage import filter_file, ids, items, journal, keys
from streamlsf.storage.blocks import BlockTable, Rows
from streamlsf.storage.buckets import Buckets
from streamlsf.storage.chunked_log import ChunkedLog
from streamlsf.storage.lmdb import data_file
from streamlsf.storage.lmdb.environment import Environment, Session
from streamlsf.storage.lmdb.values import Txn, checked, walk
from streamlsf.storage.state import Generation, State
from streamlsf.storage.state_record import load_state
from streamlsf.write.entries import as_signatures

_MOST_PROBLEMS = 100
_LOG_ROWS = 2**16


class _Digest:
    """Of a set of pairs of numbers, in any order. It compares tables larger than memory."""

    def __init__(self) -> None:
        self.value = 0

    def add(self, left: UInt64s | int, right: UInt64s) -> None:
        mixed = (right * np.uint64(0x9E3779B97F4A7C15) ^ np.asarray(left, np.uint64)) * np.uint64(
            0xD6E8FEB86659FD93
        )
        self.value = (self.value + int(((mixed ^ mixed >> 29) * np.uint64(0xBF58476D1CE4E5B9)).sum())) % 2**64


def verify(in_session: Callable[[Callable[[Session], Any], Callable[..., Any], tuple[()]], Any]) -> Report:
    """`in_session(prepare, action, ())` gives `action(txn, prepare(session))` on the latest commit."""
    problems, has_state = in_session(lambda session: session.environment, _check_data_file, ())
    if has_state:
        try:
            in_session(_load_filter_files, lambda txn, loaded: None, ())
        except CorruptIndexError as damage:
            problems.insert(0, f"filters: {damage}")
    return Report(problems[:_MOST_PROBLEMS])


def _load_filter_files(session: Session) -> None:
    """In a session of its own: by the end of a long one, a writer may have retired them."""
    for generation in load_state(session.txn).generations:
        if generation.stage != "fitting":
            filter_file.load(session.environment.path, generation)


def _check_data_file(txn: Txn, environment: Environment) -> tuple[list[str], bool]:
    checker = _Checker(txn)
    checker.attempt("structure", environment.check_pages)
    if not checker.problems:  # or LMDB itself could crash
        checker.attempt("the state", checker.check_all)
    return checker.problems, checker.has_state


class _BadBlock(NamedTuple):
    problem: int  # its place in the report
    table: BlockTable
    row_ids: range
    ids: list[object]


class _Checker:
    def __init__(self, txn: Txn) -> None:
        self.txn, self.has_state = txn, False
        self.problems: list[str] = []
        self.bad_blocks: list[_BadBlock] = []
        self.live = self.deleted = NO_ROW_IDS
        self.id_table: ids.IdTable | None = None

    def attempt(self, part: str, check: Callable[[], object]) -> None:
        try:
            check()
        except StorageError:
            raise
        except (*data_file.FAULTS, CorruptIndexError) as fault:
            self.problems.append(f"{part}: {fault}")

    def expect(self, holds: object, problem: str) -> None:
        if not holds:
            self.problems.append(problem)

    def check_all(self) -> None:
        state, self.has_state = load_state(self.txn), True
        self.check_tables(state)
        if state.format > 2:
            self.problems += journal.problems(self.txn, state.journal.values)
        self.check_chunked_log(items.DELETED, state.deleted_start, state.deleted_end)
        self.deleted = items.deleted_row_ids(self.txn, state)
        self.attempt("the log of ids", lambda: self.check_id_log(state))
        self.attempt("records", lambda: self.check_records(state))
        self.attempt("metadata", lambda: self.check_metadata(state))
        self.attempt("ids", self.name_damaged_items)
        self.check_checksums("format 1", keys.POSTINGS)
        self.check_checksums("format 1", keys.FORMAT_1_STATE)
        for prefix in (keys.CHECKPOINTS, keys.QUERIES):
            self.check_checksums("checkpoints and queries", prefix)
        for generation in state.generations:
            self.check_generation(state, generation)

    def check_tables(self, state: State) -> None:
        """A damaged key may still sort in its place, but outside every table."""
        tables = [keys.CHECKPOINTS, keys.DELETED, keys.METADATA, keys.QUERIES, keys.RECORDS, keys.ID_LOG]
        tables += [
            keys.SEGMENTS,
            keys.SEGMENT_DIRECTORY,
            keys.FORMAT_1_STATE,
            keys.FORMAT_2_STATE if state.format == 2 else keys.JOURNAL,
            *[keys.POSTINGS] * state.has_postings,
        ]
        tables += [keys.STATE, keys.IDS, *map(keys.of_generation, state.retired)]
        parts = (
            keys.BUCKETS,
            keys.CENTRES,
            keys.LOG_ENTRIES,
            keys.LOG_BUCKETS,
            keys.SIGNATURES,
            keys.GROUND_TRUTH,
        )
        tables += [keys.of_generation(each.number, part) for each in state.generations for part in parts]
        cursor = self.txn.cursor()
        found = cursor.first()
        while found:
            key = bytes(cursor.key())
            if (table := next(filter(key.startswith, tables), None)) is None:
                self.problems.append(f"structure: the key {key!r:.80} belongs to no table")
                return
            found = cursor.set_range((int.from_bytes(table) + 1).to_bytes(len(table)))

    def check_chunked_log(self, chunked_log: ChunkedLog, start: int, end: int) -> None:
        """From the start of the first chunk, even if no row is pending: the next write appends to it."""
        chunked_log.read(self.txn, stored := chunked_log.end_of_chunks(self.txn, end), end)
        firsts = range(start - start % chunked_log.chunk_rows, stored, chunked_log.chunk_rows)
        for first in firsts:
            chunked_log.read(self.txn, first, min(first + chunked_log.chunk_rows, stored))
        self.expect(
            sum(1 for _ in walk(self.txn, chunked_log.prefix)) == len(firsts),
            f"{chunked_log.name}: a stray chunk",
        )

    def check_checksums(self, part: str, prefix: bytes) -> None:
        for key, value in walk(self.txn, prefix):
            self.attempt(part, lambda: checked(value, f"the value at {key!r}", key))  # noqa: B023

    def rows_of(self, table: BlockTable, part: str) -> Iterator[Rows]:
        """The live rows that are sound. Damage to a deleted row is reported too, until it is vacuumed."""
        previous = -1
        for last, block in table.blocks(self.txn):
            try:
                rows = table.unpack([block], NO_ROW_IDS, inside=False)
            except native.DamagedError:
                if len(self.problems) < _MOST_PROBLEMS:
                    self.bad_blocks.append(
                        _BadBlock(len(self.problems), table, range(previous + 1, last + 1), [])
                    )
                self.problems.append(f"{part}: a block fails its checksums")
            else:
                self.expect(
                    previous < int(rows.row_ids[0]) and rows.row_ids[-1] == last,
                    f"{part}: a block has the wrong key",
                )
                yield (
                    table.unpack([block], self.deleted, inside=False)
                    if is_in(rows.row_ids, self.deleted).any()
                    else rows
                )
            previous = last

    def name_damaged_items(self) -> None:
        """So that their owner can write them again. It takes one pass over the ids."""
        if not self.bad_blocks or not self.id_table:
            return
        span = range(
            min(bad.row_ids.start for bad in self.bad_blocks),
            max(bad.row_ids.stop for bad in self.bad_blocks),
        )
        for key, row_id in self.id_table.all_ids(self.txn):
            for bad in self.bad_blocks if row_id in span else ():
                if row_id in bad.row_ids and not self.is_readable(bad.table, row_id):
                    bad.ids.append(ids.id_in_key(key))
        for bad in self.bad_blocks:
            self.problems[bad.problem] += f", for the ids {bad.ids}" if bad.ids else ""

    def is_readable(self, table: BlockTable, row_id: int) -> bool:
        try:
            rows = table.take(self.txn, np.array([row_id], np.uint64))
        except native.DamagedError:
            return False
        return bool(len(rows)) or table is items.METADATA  # which not every item has

    def check_id_log(self, state: State) -> None:
        for key, block in walk(self.txn, ids.LOG.prefix):
            last = ids.LOG.unpack([block], NO_ROW_IDS, inside=False).row_ids[-1]
            in_use = state.id_log_start <= last < state.id_log_end
            self.expect(in_use and last == int.from_bytes(key[-8:]), "the log of ids: a stray block")
        self.id_table = ids.IdTable(self.txn, state, None)

    def check_records(self, state: State) -> None:
        parts, before, table = [], len(self.problems), self.id_table
        for rows in self.rows_of(items.records(state), "records"):
            self.expect(
                not table
                or table.find(self.txn, list(map(ids.key_of, rows.split_tails())))[1]
                == rows.row_ids.tolist(),
                "ids: an id is missing, or leads to another item",
            )
            parts.append(rows.row_ids)
        self.live = joined(parts)
        if table:
            named = np.sort(np.fromiter((row_id for _, row_id in table.all_ids(self.txn)), np.uint64))
            if (
                len(self.problems) > before
            ):  # go on with the ids' word for it, so that one fault is one problem
                self.live = named
            self.expect(len(named) == state.count, "ids: their number is not that of the items")
        self.expect(len(self.live) == state.count, f"records: {len(self.live)} found, {state.count} counted")

    def check_metadata(self, state: State) -> None:
        for _ in self.rows_of(items.METADATA, "metadata"):
            pass
        self.problems += segment_problems(self.txn, state, self.live, self.deleted)

    def check_generation(self, state: State, generation: Generation) -> None:
        for table in (keys.CENTRES, keys.GROUND_TRUTH):
            self.check_checksums("upkeep under way", keys.of_generation(generation.number, table))
        if generation.stage != "fitting":
            self.attempt("buckets", lambda: self.check_entries(state, generation))

    def check_entries(self, state: State, generation: Generation) -> None:
        expected, found, stored = _Digest(), _Digest(), []
        for rows in self.rows_of(items.signatures(generation.number), "signatures"):
            names, owners = buckets_of(as_signatures(rows), generation.plan)
            expected.add(names, rows.row_ids[owners])
            stored.append(rows.row_ids)
        routed = self.live if generation is state.serving else self.live[self.live < generation.routed]
        self.expect(np.array_equal(joined(stored), routed), "signatures: they are not those of the items")

        buckets = Buckets(generation, state.dim)
        unmerged = np.sort(items.DELETED.read_values(self.txn, generation.deletes_merged, state.deleted_end))
        for names, row_ids in chain(
            self.merged_entries(generation, buckets), self.logged_entries(generation, buckets)
        ):
            kept = ~is_in(row_ids, unmerged)
            found.add(names[kept], row_ids[kept])
        self.expect(expected.value == found.value, "buckets: their entries do not match the signatures")

    def merged_entries(self, generation: Generation, buckets: Buckets) -> Iterator[tuple[UInt64s, UInt64s]]:
        total, previous = 0, (-1, 0, False)
        for name, number, page in buckets.all_pages(self.txn):
            follows = previous == (name, number - 1, True) if number else previous[0] != name
            self.expect(follows, f"buckets: page {number} of bucket {name} is out of place")
            previous = name, number, len(page) == buckets.full_page_bytes
            try:
                row_ids = buckets.row_ids_of(native.read_pages([page], buckets.width))
            except native.DamagedError:
                self.problems.append(f"buckets: page {number} of bucket {name} fails its checksum")
                continue
            total += len(row_ids)
            yield np.full(len(row_ids), name, np.uint64), row_ids
        self.expect(
            total == generation.entries, f"buckets: {total} entries found, {generation.entries} counted"
        )

    def logged_entries(self, generation: Generation, buckets: Buckets) -> Iterator[tuple[UInt64s, UInt64s]]:
        for chunked_log in (buckets.log_entries, buckets.log_buckets):
            self.check_chunked_log(chunked_log, generation.log_start, generation.log_end)
        merged_stop, _, next_bucket = generation.merge or (0, 0, 0)
        for start in range(generation.log_start, generation.log_end, _LOG_ROWS):
            stop = min(start + _LOG_ROWS, generation.log_end)
            names = buckets.log_buckets.read_values(self.txn, start, stop)
            row_ids = buckets.row_ids_of(buckets.log_entries.read(self.txn, start, stop))
            waiting = (np.arange(start, stop) >= merged_stop) | (names >= next_bucket)
            yield names[waiting], row_ids[waiting]
