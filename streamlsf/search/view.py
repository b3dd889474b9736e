"""One committed state, decoded once and shared by all reads of that commit."""

from __future__ import annotations

from typing import Any

from streamlsf.arrays import Numbers
from streamlsf.search.prober import Prober
from streamlsf.storage import items
from streamlsf.storage.environment import Environment, Session
from streamlsf.storage.state import State, load_state
from streamlsf.storage.values import Txn


class View:
    def __init__(self, environment: Environment, state: State, commit: int | None) -> None:
        """Without a commit, the view is of a transaction's own writes, and shares nothing."""
        self.environment, self.state, self.commit = environment, state, commit
        self.matrix = environment.matrix(state.serving)  # now: a writer may soon remove the file
        self.rules: dict[tuple[Any, ...], Any] = {}
        self.matches: dict[bytes, Numbers] = {}
        self._prober: Prober | None = None
        self._dead: Numbers | None = None

    def prober(self, txn: Txn) -> Prober:
        if self._prober is None:
            cache = {} if self.commit is None else self.environment.cache
            earlier = cache.get("prober")
            self._prober = cache["prober"] = Prober(txn, self.state, self.matrix, self.environment, earlier)
        return self._prober

    def dead(self, txn: Txn) -> Numbers:
        if self._dead is None:
            self._dead = items.dead_numbers(txn, self.state)
        return self._dead


def view_at(environment: Environment, txn: Txn, commit: int) -> View:
    view: View | None = environment.cache.get("view")
    if view is None or view.commit != commit:
        view = environment.cache["view"] = View(environment, load_state(txn), commit)
    return view


def view_of(session: Session) -> View:
    txn = session.txn
    return view_at(session.environment, txn, txn.id())
