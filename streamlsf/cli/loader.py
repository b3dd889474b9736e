"""Commits the rows of one file after another, each exactly once."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

import streamlsf
from streamlsf.cli.arguments import Call, file_options
from streamlsf.cli.bookmark import NEXT_NUMBER, READER_VERSION, Bookmark, checkpoint_name, signature
from streamlsf.cli.console import Progress, counted
from streamlsf.cli.formats.batch import Batch, FormatError, Source
from streamlsf.cli.formats.directories import DataFile
from streamlsf.cli.formats.labels import read_with_labels
from streamlsf.cli.formats.reading import read
from streamlsf.cli.id_types import check_other_spellings
from streamlsf.cli.refusals import refused_rows
from streamlsf.errors import DuplicateIdError, InvalidInputError

_BAD_ROWS_SHOWN = 20
_DELETE_ROWS = 10_000


class Target:
    """The index to fill. A new one is created only when a good row has shown its dimension."""

    def __init__(self, call: Call, cleanup: ExitStack) -> None:
        self._call, self._cleanup = call, cleanup
        self.index: streamlsf.Index | None = None
        try:
            self.open(call.dim)
        except streamlsf.IndexNotFoundError:
            if call.dim is not None:
                raise

    @property
    def metric(self) -> str:
        return (self._call.metric or "cosine") if self.index is None else self.index.metric

    @property
    def dtype(self) -> str:
        return (self._call.dtype or "float32") if self.index is None else self.index.dtype

    def open(self, dim: int | None) -> streamlsf.Index:
        if self.index is None:
            call = self._call
            index = streamlsf.open(
                call.index,
                dim,
                metric=call.metric,
                filters=call.filters,
                dtype=call.dtype,
                durability=call.durability,
                unindexed=call.unindexed,
                copies=call.copies,
                threads=call.threads,
                upkeep=call.upkeep,
                timeout=call.timeout,
            )
            self.index = self._cleanup.enter_context(index)
        return self.index


class Loader:
    """Ingests one file."""

    def __init__(
        self, call: Call, target: Target, file: DataFile, labels: str | None, progress: Progress
    ) -> None:
        self._call, self._target, self._labels, self._progress = call, target, labels, progress
        self._source = Source(
            path=file.path,
            partition=file.partition,
            options=file_options(call),
            dim=None if target.index is None else target.index.dim,
            metric=target.metric,
            batch_rows=call.batch,
            on_note=progress.tell,
        )
        self._name = checkpoint_name(self._source, call.name)
        self._signature = signature(self._source, labels)
        # What the index holds under that name, and what has been read. They differ until the next commit.
        self._saved = (
            None if target.index is None or self._name is None else target.index.checkpoint(self._name)
        )
        self._bookmark = Bookmark.load(self._saved)
        self._unnumbered = 0  # rows of wholly bad batches since the last commit
        self._stale_numbers: list[list[int]] = []
        self._spellings_differ = False
        self.stored = self.replaced = self.skipped = 0

    def run(self) -> None:
        source = self._source
        with ExitStack() as readers:
            batches = self._remaining(readers)
            if batches is None:
                skipped = self._bookmark.rows - self._bookmark.stored
                but = f", but for {counted(skipped, 'bad row')}" if skipped else ""
                source.note(f"already ingested{but}; --restart reads it again")
                return
            self._bookmark = replace(self._bookmark, signature=self._signature, reader_version=READER_VERSION)
            for batch in batches:
                self._load(batch)
                self._progress.advance(len(batch), batch.fraction)
        if self.skipped and not self._bookmark.stored:
            raise source.error(f"no row could be read ({counted(self.skipped, 'bad row')})")
        if not self._bookmark.rows:
            source.note("warning: there are no rows in it")
        if self._target.index is not None and self._name is not None:
            with self._target.index.transaction() as tx:
                self._begin(tx)
                self._save(tx, replace(self._bookmark, finished=True))
        if signature(source, self._labels) != self._signature:
            raise source.error("it changed while it was being read; run the command again to catch up")

    def _remaining(self, readers: ExitStack) -> Iterator[Batch] | None:
        """The batches still to be stored, or None if the file is known to be done."""

        def read_from(start: int) -> Iterator[Batch]:
            rest = replace(self._source, start=start)
            batches = read(rest) if self._labels is None else read_with_labels(rest, self._labels)
            return readers.enter_context(closing(batches))

        source, bookmark = self._source, self._bookmark
        if self._call.restart or not bookmark.stored:
            self._bookmark, self._stale_numbers = Bookmark(), bookmark.numbers
            return read_from(0)
        if self._signature is not None and bookmark.signature == self._signature:
            if bookmark.finished:
                return None
            if bookmark.reader_version == READER_VERSION:
                source.note(f"resuming after {counted(bookmark.rows, 'row')}")
                return read_from(bookmark.end)
        source.note(
            f"may have changed; comparing it with the {counted(bookmark.rows, 'row')} ingested before"
        )
        if (rest := bookmark.skip_known(read_from(0))) is not None:
            source.note("those rows are the same; going on after them")
            return rest
        if not self._call.as_new or self._signature is None:
            other_way = "another --name" if self._signature is None else "--as-new"
            release = (
                "" if bookmark.reader_version == READER_VERSION else ", or this release reads it differently"
            )
            raise source.error(
                f"it has changed since it was ingested, or is now read with other options{release}; "
                f"pass --restart to read it again over its earlier rows, or {other_way} to add it beside them"
            )
        self._bookmark = Bookmark()
        return read_from(0)

    def _load(self, batch: Batch) -> None:
        # The index checks every row anyway, so they are looked at here only once it has objected.
        refused = None
        if self._target.index is not None and not batch.problems:
            try:
                self._commit(batch, self._bookmark.after(batch))
                return
            except InvalidInputError:
                if not (refused := refused_rows(batch, self._target.metric, self._target.dtype)):
                    raise
        refused = refused or refused_rows(batch, self._target.metric, self._target.dtype)
        checked = replace(batch, problems=refused | batch.problems)
        if checked.problems and not self._call.skip_bad:
            slot = min(checked.problems)
            if slot and self._signature is None:  # a pipe will not give the good rows again
                self._load(batch.take(range(slot)))
            kept = f"; {counted(self._bookmark.stored, 'row')} so far stored" if self._bookmark.stored else ""
            raise FormatError(f"{checked.complaint(self._source, slot)} (--skip-bad goes on{kept})")
        for slot in sorted(checked.problems):
            self.skipped += 1
            if self.skipped <= _BAD_ROWS_SHOWN:
                self._progress.tell(f"skipped {checked.complaint(self._source, slot)}")
            elif self.skipped == _BAD_ROWS_SHOWN + 1:
                self._source.note("further bad rows are only counted")
        if len(checked.problems) < len(batch):
            self._commit(checked, self._bookmark.after(batch))
        else:
            self._bookmark = self._bookmark.after(batch)
            self._unnumbered += len(batch)

    def _commit(self, batch: Batch, bookmark: Bookmark) -> None:
        good = batch.good()
        bookmark = replace(bookmark, stored=bookmark.stored + len(good))
        with self._target.open(good.vectors.shape[1]).transaction() as tx:
            self._begin(tx)
            before = len(tx)
            if good.ids is None:
                bookmark = bookmark.with_numbers(*self._insert_numbered(tx, batch, good))
            else:
                tx.upsert(good.ids, good.vectors, good.metadata)
                self._spellings_differ = self._spellings_differ or check_other_spellings(
                    tx, self._source, good
                )
            replaced = before + len(good) - len(tx)
            self._save(tx, bookmark)
        self._unnumbered = 0
        self.stored += len(good)
        self.replaced += replaced

    def _begin(self, tx: streamlsf.Transaction) -> None:
        if self._name is not None and tx.checkpoint(self._name) != self._saved:
            raise self._source.error("another process is ingesting it into this index, and will carry on")
        # Rows that have only numbers cannot replace their earlier versions, so --restart removes those.
        for first, stop in reversed(self._stale_numbers):
            for start in range(first, stop, _DELETE_ROWS):
                tx.delete(np.arange(start, min(stop, start + _DELETE_ROWS)))
            if tx.checkpoint(NEXT_NUMBER) == stop:
                tx.set_checkpoint(NEXT_NUMBER, first)

    def _save(self, tx: streamlsf.Transaction, bookmark: Bookmark) -> None:
        self._bookmark, self._stale_numbers = bookmark, []
        if self._name is not None:
            self._saved = bookmark.dump()
            tx.set_checkpoint(self._name, self._saved)

    def _insert_numbered(self, tx: streamlsf.Transaction, batch: Batch, good: Batch) -> tuple[int, int]:
        """Returns the run of numbers used. Bad rows use one too, so that ids stay row numbers."""
        # The counter only moves on, which lets the same command with its --first-id resume.
        first = max(tx.checkpoint(NEXT_NUMBER) or 0, self._call.first_id or 0)
        stop = first + self._unnumbered + len(batch)
        ids = np.delete(np.arange(stop - len(batch), stop), list(batch.problems))
        try:
            tx.insert(ids, good.vectors, good.metadata)
        except DuplicateIdError:
            taken = next(item.id for item in tx.get(ids) if item is not None)
            free = 1 + max(item_id for item_id in tx.ids() if isinstance(item_id, int))
            raise DuplicateIdError(
                f"{self._source.name}: its rows have no ids, and their number {taken} is the id of a "
                f"stored item; pass --first-id {free} to number them from there"
            ) from None
        tx.set_checkpoint(NEXT_NUMBER, stop)
        return first, stop
