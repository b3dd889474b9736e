"""How much one step of upkeep does, and long computations that are cut into such steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple, TypeAlias

from streamlsf.storage.lmdb.environment import Environment
from streamlsf.storage.lmdb.values import Txn
from streamlsf.storage.state import Generation, State

_LEAST_SCALE, MOST_SCALE = 0.5, 16.0
_SLICES_PER_STEP = 2


class Pace(NamedTuple):
    scale: float = MOST_SCALE  # of a step, against the usual one, which is for a commit of 1,000 items
    threads: int = 1

    @classmethod
    def after(cls, items_written: int, threads: int) -> Pace:
        return cls(min(max(items_written / 1000, _LEAST_SCALE), MOST_SCALE), threads)


class Context:
    """What a piece works on. All of it is renewed whenever the piece has yielded."""

    txn: Txn
    state: State
    generation: Generation
    threads: int


# A part of a job that only computes until its very end, where it stores its result. It yields after each
# slice of about ten milliseconds. Storing its progress as often would cost more than the work itself.
Piece: TypeAlias = Iterator[None]


class _Unfinished:
    piece: tuple[object, Context, Piece] | None = None


def advance(
    txn: Txn,
    environment: Environment,
    state: State,
    generation: Generation,
    pace: Pace,
    progress: object,
    begin: Callable[[Context], Piece],
) -> None:
    """Runs some slices of the piece that goes on from this stored progress."""
    unfinished, identity = environment.cache.of(_Unfinished), (generation.number, generation.stage, progress)
    known, unfinished.piece = unfinished.piece, None
    slices = round(_SLICES_PER_STEP * pace.scale)
    if known and known[0] == identity and generation.piece_begun:
        _, context, piece = known
    else:
        # If the last attempt ended with its process, as a short-lived writer's do, this one must get through.
        piece, slices = begin(context := Context()), 2**62 if generation.piece_begun else slices
    context.txn, context.state, context.generation, context.threads = txn, state, generation, pace.threads
    try:
        generation.piece_begun = sum(1 for _ in islice(piece, slices)) == slices
    finally:
        del context.txn  # a forked child must be able to drop every reference to it
    if generation.piece_begun:
        unfinished.piece = identity, context, piece
