"""The form of a job of upkeep: it computes in slices on snapshots, and stores in short commits."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Final, Literal, TypeAlias

from streamlsf.policy import Policy
from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, State


class Context:
    """What a piece works on. All of it is renewed whenever the piece has yielded."""

    environment: Environment
    policy: Policy
    txn: Txn
    state: State
    generation: Generation
    threads: int
    scale: float  # of this slice, against the usual one of about 16 ms


WRITE: Final = True

# Part of a job. After a plain `yield` it goes on with a new snapshot, whose state it must not change.
# After `yield WRITE` it goes on inside a write transaction, which is committed when it yields again or ends.
# It is only resumed while its inputs stand, and must keep nothing that points into the map across a yield.
Piece: TypeAlias = Iterator[Literal[True] | None]
