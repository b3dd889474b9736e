"""Opening an index, and the handle to it."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike

from streamlsf import inputs, limits
from streamlsf.errors import InvalidInputError, ReadOnlyError
from streamlsf.filters.matrix import FilterMatrix
from streamlsf.filters.plan import FILTER_KINDS, Plan, check_plan
from streamlsf.reads import Reads
from streamlsf.results import Report
from streamlsf.search.view import view_of
from streamlsf.snapshot import Snapshot, begin_reading
from streamlsf.storage import registry
from streamlsf.storage.data_file import raise_ours
from streamlsf.storage.environment import Session
from streamlsf.storage.state import State, load_state
from streamlsf.storage.values import Txn
from streamlsf.transaction import Transaction
from streamlsf.upkeep import backup, generations, maintenance, trials, verify
from streamlsf.upkeep.commits import Committer
from streamlsf.writer import Writer
from streamlsf.writes import Writes

T = TypeVar("T")


def open(
    path: str | os.PathLike[str],
    dim: int | None = None,
    *,
    readonly: bool = False,
    filters: str | None = None,
    plan: Plan | None = None,
    dtype: str | None = None,
    durability: str = "commit",
) -> Index:
    """Opens the index in the folder `path`. If it is missing or empty and `dim` is given, creates it.

    `filters` is "fitted" (the default) or "gaussian", and `dtype` "float32" (the default) or "float16".
    A `plan` is used as given; without one, the index plans for itself. With `durability="relaxed"`,
    a power cut may take the last commit.
    """
    folder = inputs.folder_path(path)
    dim = None if dim is None else inputs.whole_number("dim", dim, limits.MAX_DIM)
    filters = None if filters is None else inputs.one_of("filters", filters, FILTER_KINDS)
    dtype = (
        None if dtype is None else inputs.one_of("dtype", inputs.dtype_name(dtype), ("float32", "float16"))
    )
    durable = inputs.one_of("durability", durability, ("commit", "relaxed")) == "commit"
    if plan is not None:
        check_plan(plan, dim or 1)
        if filters not in (None, plan.filters):
            raise InvalidInputError(f"filters={filters!r} contradicts the plan's filters={plan.filters!r}")

    create = None
    if dim is not None and not readonly:
        kind = plan.filters if plan else filters or "fitted"
        create = partial(maintenance.create, folder, dim, dtype or "float32", kind, plan)
    index = Index(Committer(registry.acquire(folder, create), durable=durable), bool(readonly))
    try:
        state = index._in_session(_matrices, lambda txn, matrices: load_state(txn), ())
        index._dim = state.dim
        for name, asked, found in (
            ("dim", dim, state.dim),
            ("dtype", dtype, state.dtype),
            ("filters", filters, state.filters),
            ("plan", plan, state.pinned or state.serving.plan),
        ):
            if asked is not None and asked != found:
                raise InvalidInputError(f"{name}={asked!r} was asked for, but {folder} has {name}={found!r}")
    except BaseException:
        index.close()
        raise
    return index


def _matrices(session: Session) -> dict[int, FilterMatrix]:
    filed = load_state(session.txn).generations
    return {each.number: session.environment.matrix(each) for each in filed if each.stage != "fitting"}


class Index(Writes):
    """A handle, made by `streamlsf.open`. Threads may share it, and it survives fork and pickling.

    Each write is one commit, and each read sees the latest commit of any process.
    """

    def __init__(self, handle: Committer, readonly: bool) -> None:
        self._handle, self._readonly = handle, readonly

    @property
    def path(self) -> Path:
        return self._handle.environment.path

    @property
    def readonly(self) -> bool:
        return self._readonly

    def close(self) -> None:
        """Waits for calls that other threads have under way, and ends this handle's snapshots."""
        self._handle.close()

    __del__ = close

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<streamlsf.Index {os.fspath(self.path)!r}{', closed' * self._handle.closed}>"

    def __reduce__(self) -> tuple[Any, ...]:
        self._handle.check_open()
        durability = "commit" if self._handle.durable else "relaxed"
        return partial(open, readonly=self._readonly, durability=durability), (self.path,)

    def snapshot(self) -> Snapshot:
        """The same reads, on the state of this moment."""
        return Snapshot(self, self._handle)

    def transaction(self) -> Transaction:
        """`with index.transaction() as tx:` makes all of tx's writes one commit, or none on an exception."""
        return Transaction(self, self._writable())

    def optimize(self, plan: Plan | None = None) -> None:
        """Finishes all pending upkeep. With a plan, moves the index to it, for good, while readers go on."""
        handle = self._writable()
        if plan is not None:
            check_plan(plan, self._dim)
            handle.commit(lambda txn, state: generations.pin(state, plan))
        handle.finish_upkeep()

    def calibrate(self, queries: ArrayLike) -> None:
        """Bases the recall target of fitted filters on these queries, now and as the data changes.

        A few hundred at least are needed for a tight result. An empty list returns to stored items.
        """
        units, handle = inputs.unit_vectors(queries, self._dim), self._writable()
        handle.commit(lambda txn, state: trials.set_user_queries(txn, state, units))
        handle.finish_upkeep(thorough=False)

    def verify(self) -> Report:
        """Reads everything, and reports what is damaged. Writers may go on meanwhile."""
        return verify.verify(self._in_session)

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Copies the state of this moment, compactly, into a new or empty folder. Writers may go on."""
        self._in_session(_matrices, backup.backup, (self._handle.environment, inputs.folder_path(path)))

    def _writable(self) -> Committer:
        self._handle.check_open()
        if self._readonly:
            raise ReadOnlyError(f"{self.path} was opened with readonly=True; open it without to write")
        return self._handle

    def _write(self, change: Callable[[Writer], T]) -> T:
        def run(txn: Txn, state: State) -> tuple[T, int]:
            before = state.changes
            return change(Writer(txn, self._handle, state, before)), state.changes - before

        (result, written), state = self._writable().commit(run)
        self._handle.keep_up(state, written)
        return result

    def _read(self, action: Callable[..., T], *arguments: Any) -> T:
        return self._in_session(view_of, action, arguments)

    def _in_session(
        self, prepare: Callable[[Session], object], action: Callable[..., T], arguments: tuple[Any, ...]
    ) -> T:
        session = Session(self._handle.environment, self._handle)
        with session.lock:
            try:
                prepared = begin_reading(session, prepare)
                result = action(session.txn, prepared, *arguments)
                session.end()  # not in a `finally`, where an interrupt would leave the session open for good
                return result
            except BaseException as problem:
                try:
                    raise_ours(problem, self.path)
                finally:
                    session.end()

    def _held_still(self) -> AbstractContextManager[Reads]:
        return self.snapshot()

    def _upkeep_error(self) -> str | None:
        return self._handle.upkeep_error
