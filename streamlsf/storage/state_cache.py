"""The state of the latest commit, decoded once in each process, and not at all in the one that wrote it."""

from __future__ import annotations

from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import State
from streamlsf.storage.state_counters import following
from streamlsf.storage.state_record import load_state


class _LatestState:
    known: tuple[int, State] | None = None


def state_at(environment: Environment, txn: Txn, commit: int) -> State:
    """The transaction shows the state record of that commit. The result is shared, and must not change."""
    latest = environment.cache.of(_LatestState)
    if (known := latest.known) is None or known[0] != commit:
        known = latest.known = commit, (known and following(txn, known[1])) or load_state(txn)
    return known[1]


def remember(environment: Environment, commit: int, state: State) -> None:
    environment.cache.of(_LatestState).known = commit, state
