"""Calibrates a generation of fitted filters: finds trial queries' exact neighbours in steps, then tallies."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from streamlsf.arrays import Floats, distinct, is_in
from streamlsf.filters.matrix import FilterMatrix, padded
from streamlsf.search import calibration
from streamlsf.storage import items, keys
from streamlsf.storage.environment import Environment
from streamlsf.storage.state import Generation, State
from streamlsf.storage.values import Txn, delete_prefix, get_blob, put_blob
from streamlsf.upkeep import sampling
from streamlsf.upkeep.neighbours import NOBODY, Neighbours
from streamlsf.upkeep.replanning import changes_before_following_drift
from streamlsf.upkeep.routing import as_signatures

TRIALS = 1_000
MOST_USER_QUERIES = 2_000
_SOME, _MANY = 24, 140  # neighbours to know: a few more than k, for the k-th hit before all k are found
_DEEP_TRIALS = 200  # recall varies less between queries at the largest k, so fewer need many neighbours
_STEP_PRODUCTS = 2**35
_LEAST_ITEMS = 1_024  # below this, probing everything is cheap

_DRIFT = 0.04


def applies(state: State, generation: Generation) -> bool:
    return generation.plan.filters == "fitted" and generation.plan.m > 1 and state.count >= _LEAST_ITEMS


def is_due(state: State) -> bool:
    serving = state.serving
    drifted = abs(serving.drift - serving.calibrated_drift) > _DRIFT
    changes = state.changes - serving.calibrated_changes
    stale = changes >= (changes_before_following_drift(state.count) if drifted else state.count)
    return applies(state, serving) and (serving.trial is not None or not serving.calibration or stale)


def set_user_queries(txn: Txn, state: State, queries: Floats) -> None:
    """From now on they are the trials. None at all returns to stored items."""
    chosen = np.random.default_rng(0).permutation(len(queries))[:MOST_USER_QUERIES]
    put_blob(txn, keys.QUERIES, queries[chosen].tobytes())
    for generation in state.generations:
        generation.trial, generation.calibrated_changes = None, -state.count


def step(txn: Txn, environment: Environment, state: State, generation: Generation) -> bool:
    """Returns whether the calibration is complete."""
    prefix, matrix = keys.of_generation(generation.number, keys.TRIALS), environment.matrix(generation)
    if generation.trial is None:
        start, stop = 0, state.next_number if generation is state.serving else generation.routed
        known = _new_trials(txn, state, generation)
    else:
        start, stop = generation.trial
        known = Neighbours.from_bytes(get_blob(txn, prefix, "a calibration under way"))

    budget = _STEP_PRODUCTS // (max(padded(state.dim), 256) * max(len(known.queries), 1_000))
    reader = items.UnitReader(txn, state, start, stop, budget)
    known.gather(matrix.flattened(), reader)
    if reader.start < stop:
        put_blob(txn, prefix, known.to_bytes())
        generation.trial = [reader.start, stop]
        return False
    delete_prefix(txn, prefix)
    generation.calibration = calibration.curves(list(_needs(txn, state, generation, matrix, known)))
    generation.trial = None
    generation.calibrated_changes, generation.calibrated_drift = state.changes, generation.drift
    generation.calibrated_items = state.count
    return True


def _new_trials(txn: Txn, state: State, generation: Generation) -> Neighbours:
    if given := get_blob(txn, keys.QUERIES, "the calibration queries"):
        queries = np.frombuffer(given, np.float32).reshape(-1, state.dim)
        own = np.full(len(queries), NOBODY)
    else:
        pool = sampling.pool(txn, state, held_out=True)
        own = sampling.generator(generation, state.changes).choice(
            pool, min(TRIALS, len(pool)), replace=False
        )
        rows = items.take_records(txn, state, np.sort(own))
        queries = items.as_units(state, rows.heads)[rows.numbers.searchsorted(own)]
    return Neighbours.of(
        queries, own, np.where(np.arange(len(own)) < _DEEP_TRIALS, _MANY, _SOME).astype(np.uint64)
    )


def _needs(
    txn: Txn, state: State, generation: Generation, matrix: FilterMatrix, known: Neighbours
) -> Iterator[calibration.Needs]:
    plan, table = generation.plan, items.signatures(generation.number)
    entries = np.zeros(plan.m, np.int64)
    for group in table.read_all(txn, items.dead_numbers(txn, state)) if plan.eta == 1 else ():
        entries += np.bincount(as_signatures(group).filters, minlength=plan.m)

    signed = table.take(txn, distinct(known.numbers[known.numbers != NOBODY]))
    signatures, present = as_signatures(signed), is_in(known.numbers, signed.numbers)
    order = np.argsort(~present, axis=1, kind="stable")  # a sweep may have taken some neighbours since
    rows = np.take_along_axis(np.where(present, signed.numbers.searchsorted(known.numbers), -1), order, 1)
    similarities = np.take_along_axis(known.similarities, order, 1)
    for k in calibration.KS:
        able, levels = present.sum(axis=1) >= k, b""
        if able.any():
            neighbours = rows[able], similarities[able], signatures.filters, signatures.ends
            levels = matrix.kernel.needed_levels(
                known.queries[able], *neighbours, entries, state.count, plan.eta, k
            )
        own = None if known.own[0] == NOBODY else known.own[able]
        yield calibration.Needs(np.frombuffer(levels, np.float32).reshape(-1, k), own)
