"""One committed state, decoded once and shared by all reads of that commit."""

from __future__ import annotations

from streamlsf.arrays import UInt64s, without
from streamlsf.conditions.parsing import Condition
from streamlsf.kernels import native
from streamlsf.search.probing import Prober
from streamlsf.storage import filter_file, items
from streamlsf.storage.lmdb.environment import Environment, Session
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State
from streamlsf.storage.state_record import load_state

_REMEMBERED_ROW_IDS = 2**21


class _Latest:
    view: View | None = None
    prober: Prober | None = None


class View:
    def __init__(self, environment: Environment, state: State, commit: int | None) -> None:
        """Without a commit, the view is of a transaction's own writes, and shares nothing."""
        self.environment, self.state, self.commit = environment, state, commit
        self.matrix = filter_file.matrix_of(
            environment, state.serving
        )  # now: a writer may soon remove the file
        self.rules: dict[tuple[float, int | None, int | None], native.Rule] = {}
        self.matches: dict[bytes, UInt64s] = {}
        self._prober: Prober | None = None
        self._deleted: UInt64s | None = None

    def prober(self, txn: Txn) -> Prober:
        if self._prober is None:
            latest = _Latest() if self.commit is None else self.environment.cache.of(_Latest)
            self._prober = latest.prober = Prober(
                txn, self.state, self.matrix, self.environment, latest.prober
            )
        return self._prober

    def deleted(self, txn: Txn) -> UInt64s:
        if self._deleted is None:
            self._deleted = items.deleted_row_ids(txn, self.state)
        return self._deleted


def view_at(environment: Environment, txn: Txn, commit: int) -> View:
    latest = environment.cache.of(_Latest)
    view = latest.view
    if view is None or view.commit != commit:
        view = latest.view = View(environment, load_state(txn), commit)
    return view


def view_of(session: Session) -> View:
    txn = session.txn
    return view_at(session.environment, txn, txn.id())


def matching(txn: Txn, view: View, where: Condition) -> UInt64s:
    """The sorted row ids of the live items that match."""
    if (row_ids := view.matches.get(where.key)) is None:
        row_ids, negated = where.test(txn)
        if negated:
            row_ids = without(items.live_row_ids(txn, view.state), row_ids)
        if len(view.matches) >= 256 or sum(map(len, list(view.matches.values()))) > _REMEMBERED_ROW_IDS:
            view.matches = {}
        view.matches[where.key] = row_ids
    return row_ids
