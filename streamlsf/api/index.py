"""Opening an index, and the handle to it."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike

from streamlsf import inputs, limits
from streamlsf.admin import backup, maintenance, verify
from streamlsf.api.following import Follower, despite_swaps
from streamlsf.api.read_calls import ReadCalls
from streamlsf.api.snapshot import Snapshot, begin_reading
from streamlsf.api.transaction import Transaction
from streamlsf.api.write_calls import WriteCalls
from streamlsf.calibration import job
from streamlsf.errors import ClosedError, CorruptIndexError, InvalidInputError, ReadOnlyError, StorageError
from streamlsf.filters import autoplan
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.filters.plan import FILTER_KINDS, Plan, check_filters, check_plan
from streamlsf.results import Report
from streamlsf.search.view import view_of
from streamlsf.storage import filter_file, paths
from streamlsf.storage.lmdb import registry
from streamlsf.storage.lmdb.data_file import raise_ours
from streamlsf.storage.lmdb.environment import Session
from streamlsf.storage.state import State
from streamlsf.storage.state_record import load_state
from streamlsf.upkeep import generations
from streamlsf.upkeep.runner import MODES, Upkeep
from streamlsf.write.commits import Handle
from streamlsf.write.mutations import SMALL_WRITE_ROWS, Mutations
from streamlsf.write.new_items import NewItems
from streamlsf.write.shared_commits import SharedCommits

T = TypeVar("T")

_SIGNS_OF_A_SWAP = (ClosedError, CorruptIndexError, StorageError)  # what a read may meet right after one
# Of a read whose folder may have been moved away and back. A writer's new files look the same.
_MOST_REPEATS = 2


def open(
    path: str | os.PathLike[str],
    dim: int | None = None,
    *,
    readonly: bool = False,
    immutable: bool = False,
    metric: str | None = None,
    filters: str | None = None,
    plan: Plan | None = None,
    dtype: str | None = None,
    durability: str = "commit",
    unindexed: Iterable[str] | None = None,
    copies: int | None = None,
    threads: int | None = None,
    upkeep: str | None = None,
    timeout: float | None = None,
) -> Index:
    """Opens an index, and creates it if it is missing and `dim` is given.

    Args:
        path: The index's folder. A new index needs one that is missing or empty. "~" is the home folder.
        dim: The dimension of the vectors, up to 16,384. An existing index does not need it.
        readonly: Makes every write through this handle an error, and never creates an index. If
            another index is moved to the path, the handle goes on to that one within a second.
        immutable: Reads without locks or any write permission, on your word that nothing writes to the index
            while it is open. It implies `readonly`.
        metric: How vectors are compared: "cosine" (the default), "dot" or "euclidean". The last two store
            vectors as they are given.
        filters: "fitted" (the default) fits the filters to the data by k-means, which is fastest. "gaussian"
            draws them at random as in the paper, so that recall is guaranteed for any query. They
            need cosine.
        plan: The filter structure to use, which is then never revised. By default the index plans for itself.
        dtype: How vectors are stored: "float32" (the default) or "float16".
        durability: With "commit", a write is on disk when its call returns. "relaxed" saves one sync for each
            commit, and a power cut may then take the last one.
        unindexed: Metadata fields, such as long texts, that are stored and returned but never filtered on.
            That makes writes cheaper and the index smaller. A name also covers the fields nested within it.
        copies: How many buckets each item goes into, from 1 to 8, in an index that plans for itself. Fewer
            make writes and the file cheaper, and queries dearer. The default is 3, or 6 if Gaussian.
        threads: How many cores this handle's writes and upkeep may use. By default, all.
        upkeep: Who does the upkeep that this handle's writes cause. "background" is a thread, and the default
            if the handle has more than one core. "inline" is the writing call itself. "external" is another
            process, which runs `streamlsf maintain`. In every mode, writes help while upkeep is far behind.
        timeout: How many seconds a write waits for another writer before it raises `BusyError`. By default it
            waits for good.

    Returns:
        An `Index`. Close it, or use it in a `with` block.

    Raises:
        InvalidInputError: An argument is refused, or contradicts what the existing index has.
        IndexNotFoundError: There is no index at the path, and none is to be created.
        FormatVersionError: A newer release wrote the index.
        CorruptIndexError: One of its files is missing or damaged.
        StorageError: The system refuses, for lack of space or permission.
    """
    link = paths.path_with_links(path)
    folder, readonly = paths.folder_path(link), bool(readonly or immutable)
    dim = None if dim is None else inputs.whole_number("dim", dim, limits.MAX_DIM)
    metric = None if metric is None else inputs.one_of("metric", metric, inputs.METRICS)
    filters = None if filters is None else inputs.one_of("filters", filters, FILTER_KINDS)
    dtype = (
        None if dtype is None else inputs.one_of("dtype", inputs.dtype_name(dtype), ("float32", "float16"))
    )
    durable = inputs.one_of("durability", durability, ("commit", "relaxed")) == "commit"
    unindexed = None if unindexed is None else inputs.field_names("unindexed", unindexed)
    copies = _checked_copies(copies, plan)
    threads = None if threads is None else inputs.whole_number("threads", threads, limits.MAX_THREADS)
    upkeep = None if upkeep is None else inputs.one_of("upkeep", upkeep, MODES)
    patience = (
        math.inf
        if timeout is None or (isinstance(timeout, float) and timeout == math.inf)
        else inputs.real_number("timeout", timeout, 0)
    )
    if plan is not None:
        check_plan(plan, dim or 1)
        if filters not in (None, plan.filters):
            raise InvalidInputError(f"filters={filters!r} contradicts the plan's filters={plan.filters!r}")

    check_filters(plan.filters if plan else filters or "fitted", metric or "cosine")

    create = None
    if dim is not None and not readonly:
        kind = plan.filters if plan else filters or "fitted"
        create = partial(
            maintenance.create,
            folder,
            dim,
            metric or "cosine",
            dtype or "float32",
            kind,
            plan,
            unindexed or [],
            copies,
        )

    def checked_index(handle: Handle) -> Index:
        state = _read_through(handle, _matrices, lambda txn, matrices: load_state(txn), ())
        for name, asked, found in (
            ("dim", dim, state.dim),
            ("metric", metric, state.metric),
            ("dtype", dtype, state.dtype),
            ("filters", filters, state.filters),
            ("unindexed", unindexed, state.unindexed),
            (
                "copies",
                copies,
                None if state.fixed_plan else autoplan.copies_for(state.filters, state.copies),
            ),
            ("plan", plan, state.fixed_plan or state.serving.plan),
        ):
            if asked is not None and asked != found:
                raise InvalidInputError(f"{name}={asked!r} was asked for, but {folder} has {name}={found!r}")
        return Index(Follower(handle, readonly=readonly, immutable=bool(immutable)), state, upkeep)

    def attempt() -> Index:
        make_handle = partial(Handle, durable=durable, threads=threads, link=link, timeout=patience)
        handle = registry.acquire(paths.folder_path(link), make_handle, create, immutable=bool(immutable))
        try:
            return checked_index(handle)
        except BaseException as problem:
            handle.close()
            raise_ours(problem, handle.path)

    return despite_swaps(link, attempt, expected=False) if readonly else attempt()


def _checked_copies(copies: int | None, plan: Plan | None) -> int | None:
    if copies is not None and plan is not None:
        raise InvalidInputError("copies is for an index that plans for itself, so it cannot go with plan")
    return None if copies is None else inputs.whole_number("copies", copies, limits.MAX_PLANNED_COPIES)


def _matrices(session: Session) -> dict[int, FilterMatrix]:
    filed = load_state(session.txn).generations
    return {
        each.number: filter_file.matrix_of(session.environment, each)
        for each in filed
        if each.stage != "fitting"
    }


def _read_through(
    handle: Handle, prepare: Callable[[Session], object], action: Callable[..., T], arguments: tuple[Any, ...]
) -> T:
    session = Session(handle.environment, handle)
    with session.lock:
        try:
            prepared = begin_reading(session, prepare)
            result = action(session.txn, prepared, *arguments)
            session.end()  # not in a `finally`, where an interrupt would leave the session open for good
            return result
        except BaseException as problem:
            try:
                raise_ours(problem, handle.path)
            finally:
                session.end()


class Index(WriteCalls):
    """A handle on an index, made by `streamlsf.open`.

    Each write is one commit, and each read sees the latest commit of any process. Threads may share a handle,
    and it survives fork and pickling.

    Besides the errors that it lists, any call raises `ClosedError` after `close()`, and `CorruptIndexError`
    if it meets damaged data. Within a second of the folder being moved or deleted, calls raise
    `IndexNotFoundError`. If another index has taken its place they raise `StorageError`, unless the handle is
    read-only. A write raises `BusyError` if the handle's `timeout` runs out.
    """

    def __init__(self, follower: Follower, state: State, upkeep: str | None) -> None:
        self._dim, self._metric, self._dtype = state.dim, state.metric, state.dtype
        self._upkeep = Upkeep(follower.handle, upkeep)
        self._commits = SharedCommits(follower.handle)
        self._follower = follower

    @property
    def _handle(self) -> Handle:
        return self._follower.handle

    @property
    def path(self) -> Path:
        """The index's folder, as an absolute path."""
        return self._handle.path

    @property
    def readonly(self) -> bool:
        """Whether the handle was opened with `readonly=True` or `immutable=True`."""
        return self._follower.readonly

    def close(self) -> None:
        """Closes the handle and its snapshots, once other threads' running calls have ended.

        Closing it again does nothing.
        """
        self._follower.close()
        self._upkeep.close()

    def __del__(self) -> None:
        if hasattr(self, "_follower"):  # or an interrupt came before `__init__`
            self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<streamlsf.Index {os.fspath(self.path)!r}{', closed' * self._handle.closed}>"

    def __reduce__(self) -> tuple[Any, ...]:
        (handle := self._handle).check_open()
        return partial(
            open,
            readonly=self.readonly,
            immutable=self._follower.immutable,
            durability="commit" if handle.durable else "relaxed",
            threads=handle.chosen_threads,
            upkeep=self._upkeep.chosen_mode,
            timeout=handle.timeout,
        ), (handle.place() if self.readonly else handle.path,)

    def snapshot(self) -> Snapshot:
        """Fixes the state of this moment, for several reads that must agree with each other.

        Returns:
            A `Snapshot`, which has the reading calls. Close it soon, or use it in a `with` block.
        """
        return self._following(self._trusted_handle(), partial(Snapshot, self))

    def transaction(self) -> Transaction:
        """Makes several writes one commit: `with index.transaction() as tx:`.

        Returns:
            A `Transaction`. It commits when the block ends, and undoes everything if the block raises.

        Raises:
            ReadOnlyError: The handle is read-only.
        """
        return Transaction(self, self._writable(), self._upkeep)

    def optimize(self, plan: Plan | None = None, *, copies: int | None = None) -> None:
        """Finishes all pending upkeep now, while readers go on.

        It is never required: with upkeep in the background, an index that is left alone comes to the same.
        After a bulk load it also fits the filters to the final size of the data.

        Args:
            plan: A plan to move the index to. It is then kept, and never revised.
            copies: A new value for the `copies` of `open`, for an index that plans for itself.

        Raises:
            InvalidInputError: The plan is too large for this dimension, or `copies` goes against a plan.
            ReadOnlyError: The handle is read-only.
            StorageError: The disk is full. The steps done so far are kept.
        """
        handle, chosen = self._writable(), _checked_copies(copies, plan)
        if chosen is not None:
            handle.commit(lambda txn, state: generations.set_copies(state, chosen))
        if plan is not None:
            check_plan(plan, self._dim)
            handle.commit(lambda txn, state: generations.fix_plan(state, plan))
        self._upkeep.finish()

    def calibrate(self, queries: ArrayLike) -> None:
        """Bases the recall target of fitted filters on these queries, now and as the data changes.

        Call it when your queries are unlike the stored items, as questions are unlike documents.

        Args:
            queries: An array of shape (n, dim). Up to 2,000 rows are used, and stored in the index. A tight
                result needs a few hundred. An empty list returns to calibrating on stored items.

        Raises:
            InvalidInputError: An argument is refused. The message says why.
            ReadOnlyError: The handle is read-only.
        """
        vectors, handle = inputs.queries(queries, self._dim, self._metric), self._writable()
        handle.commit(lambda txn, state: job.set_user_queries(txn, state, vectors))
        self._upkeep.finish(thorough=False)

    def verify(self) -> Report:
        """Reads everything, and checks it against its checksums. Writers may go on meanwhile.

        Returns:
            A `Report`. Damage is listed in its `problems`, and is not raised.
        """
        return self._following(
            self._checked_handle(),
            lambda handle: verify.verify(partial(_read_through, handle)),
            lambda report: report.ok,
        )

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Writes a compact copy of the state of this moment. Writers may go on meanwhile.

        Args:
            path: A new or empty folder outside the index. The copy in it is an ordinary index.

        Raises:
            InvalidInputError: The folder holds other files.
            StorageError: The copy does not fit. No part of it is left behind.
        """
        target = paths.folder_path(path)
        self._following(
            self._checked_handle(),
            lambda handle: _read_through(handle, _matrices, backup.backup, (handle.environment, target)),
        )

    def _writable(self) -> Handle:
        self._handle.check_open()
        if self.readonly:
            mode = "immutable" if self._follower.immutable else "readonly"
            raise ReadOnlyError(f"{self.path} was opened with {mode}=True; open it without to write")
        return self._handle

    def _prepared(self, batch: inputs.Batch) -> NewItems:
        """Routes a large batch before the write lock is taken, so that upkeep and other writers can go on."""
        new = super()._prepared(batch)
        if len(new.ids) < SMALL_WRITE_ROWS:
            return new
        threads = self._writable().threads
        return new.routed(*self._read(lambda txn, view: (view.state, view.matrix)), threads)

    def _write(self, change: Callable[[Mutations], T]) -> T:
        self._writable()
        self._upkeep.before_write()
        result: T = self._commits.write(change, self._upkeep.after_commit)
        return result

    def _read(self, action: Callable[..., T], *arguments: Any) -> T:
        """`_following` with `_trusted_handle`, spelled out because a query is too short for more calls."""
        if (started := monotonic()) > (handle := self._follower.handle).trusted_until:
            handle = self._checked_handle()
        try:
            return _read_through(handle, view_of, action, arguments)
        except _SIGNS_OF_A_SWAP:
            if (current := self._checked_handle()) is handle and self._follower.changed_at < started:
                raise
        return self._following(current, lambda handle: _read_through(handle, view_of, action, arguments))

    def _following(
        self, handle: Handle, read: Callable[[Handle], T], is_sound: Callable[[T], bool] = lambda result: True
    ) -> T:
        """Reads again if a swap may be why the read failed, or why its result is not sound."""
        repeats = 0

        def was_swapped() -> bool:
            nonlocal handle, repeats
            before, handle = handle, self._checked_handle()
            repeats += handle is before
            return handle is not before or (self._follower.changed_at >= started and repeats <= _MOST_REPEATS)

        while True:
            started = monotonic()
            try:
                result = read(handle)
            except _SIGNS_OF_A_SWAP:
                if not was_swapped():
                    raise
            else:
                if is_sound(result) or not was_swapped():
                    return result

    def _trusted_handle(self) -> Handle:
        return self._checked_handle() if monotonic() > self._handle.trusted_until else self._handle

    def _checked_handle(self) -> Handle:
        return self._follower.checked_handle(self._dim, self._metric)

    def _one_state(self) -> AbstractContextManager[ReadCalls]:
        return self.snapshot()

    def _upkeep_error(self) -> str | None:
        return self._upkeep.error
