"""Calibrates a generation of fitted filters: finds trial queries' exact neighbours in steps, then tallies."""

from __future__ import annotations

import numpy as np

from streamlsf.arrays import Floats, distinct, is_in, lengths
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

_DRIFT = 0.025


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
    generation.calibration, generation.trial = _tally(txn, state, generation, matrix, known).curves(), None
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


def _tally(
    txn: Txn, state: State, generation: Generation, matrix: FilterMatrix, known: Neighbours
) -> calibration.Tally:
    plan, table, tally = generation.plan, items.signatures(generation.number), calibration.Tally()
    costs = np.full(plan.m, float(calibration.BUCKET_EFFORT))
    for rows in table.read_all(txn, items.dead_numbers(txn, state)) if plan.eta == 1 else ():
        costs += np.bincount(as_signatures(rows).filters, minlength=plan.m)
    costs /= state.count  # so that the levels hold as the index grows

    # Each neighbour's filters in a row of their own. Filter m fills it up, and is never probed.
    signed = table.take(txn, distinct(known.numbers[known.numbers != NOBODY]))
    signatures = as_signatures(signed)
    sizes = lengths(signatures.ends)
    filters = np.full((len(signed), max(sizes.max(initial=0), plan.eta)), plan.m)
    filters[np.arange(filters.shape[1]) < sizes[:, None]] = signatures.filters

    present, places = is_in(known.numbers, signed.numbers), signed.numbers.searchsorted(known.numbers)
    for row, query in enumerate(known.queries):
        mine = row, present[row]
        cosines = np.frombuffer(matrix.kernel.scores(query), np.float32) / np.float32(matrix.lift)
        # A neighbour is found with the η-th best of its filters, or by the full scan after the last of all.
        its_filters = filters[places[mine]]
        deciding = np.sort(np.where(its_filters < plan.m, cosines.take(its_filters, mode="clip"), -2))[
            :, -plan.eta
        ]
        probed = np.flatnonzero(cosines >= deciding.min(initial=cosines.max()))
        probed = probed[np.argsort(-cosines[probed])]
        steps = np.minimum(np.searchsorted(-cosines[probed], -deciding), len(probed) - 1)
        efforts = np.concatenate([[1.0], np.cumsum(costs[probed])])
        tally.add(known.similarities[mine], steps, cosines[probed], efforts)
    return tally
