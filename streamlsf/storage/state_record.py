"""The state as it is stored: a msgpack map whose keys are fixed here, whatever the fields are called."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any, NamedTuple

from streamlsf.filters.plan import FILTER_KINDS, Plan
from streamlsf.kernels import native
from streamlsf.storage import keys, state_counters, supported
from streamlsf.storage.index_folder import FORMAT_VERSION
from streamlsf.storage.lmdb.values import Txn, get_packed, page_size, put_packed
from streamlsf.storage.state import (
    CalibrationProgress,
    Generation,
    IdMergeProgress,
    MergeProgress,
    RewriteCursor,
    State,
    VacuumProgress,
    Weighing,
)

# A handle of release 0.1.0 or 0.2.0 never looks at the marker again, but it reads the state after every
# commit. Both come to this record in its place, refuse the kind of filters, and quote it.
_UPGRADED = f"this index has been upgraded to format {FORMAT_VERSION}; upgrade streamlsf, and open it again"
_NOTICE = {
    "pinned": None,
    "serving": {
        "plan": {"m": 1, "eta": 1, "update_threshold": 0, "query_threshold": 0, "filters": _UPGRADED}
    },
}


class _Record(NamedTuple):
    """How the objects of one class are stored."""

    make: Callable[..., Any]
    fields: dict[str, str]  # by their keys on disk
    records: dict[str, _Record]  # the keys whose values are maps themselves
    tuples: dict[str, Callable[..., Any]]  # and those whose values are lists
    counters: tuple[str, ...] = ()  # the fields that only formats 1 and 2 have in this record

    def described(self) -> dict[str, str]:
        return {key: name for key, name in self.fields.items() if name not in self.counters}

    def to_map(self, value: object) -> dict[str, Any]:
        stored = {key: getattr(value, name) for key, name in self.described().items()}
        return stored | {key: each.to_map(stored[key]) for key, each in self.records.items() if stored[key]}

    def from_map(self, stored: dict[str, Any]) -> Any:
        if not stored.keys() <= self.fields.keys():
            raise supported.lacking(_named("field", stored.keys() - self.fields.keys()))
        for key, record in self.records.items():
            stored[key] = stored[key] and record.from_map(stored[key])
        for key, make in self.tuples.items():
            if listed := stored.get(key):
                stored[key] = make(*listed)
        return self.make(**{self.fields[key]: value for key, value in stored.items()})


def _named(kind: str, names: Iterable[str]) -> str:
    return " and ".join(f"the {kind} {name!r}" for name in sorted(names))


def _fields(*pairs: str) -> dict[str, str]:
    """Each is `key=field`, or one word where the two are the same."""
    return {pair.partition("=")[0]: pair.rpartition("=")[2] for pair in pairs}


_PLAN = _Record(
    functools.lru_cache(maxsize=64)(Plan),  # or a reader would check the same plan after each commit
    _fields("m", "eta", "update_threshold", "query_threshold", "filters", "min_passes", "max_passes", "seed"),
    records={},
    tuples={},
)
_GENERATION = _Record(
    Generation,
    _fields(
        "number",
        "plan",
        "stage",
        "layout",
        "file_checksum",
        "page_bytes",
        "damaged",
        "samples_fitted",
        "routed",
        "log_start",
        "log_end",
        "deletes_folded=deletes_merged",
        "fold=merge",
        "folded_early=merged_early",
        "page_epoch",
        "buckets",
        "entries",
        "squared_sizes",
        "born_items=items_when_built",
        "born_changes=changes_when_built",
        "rows_when_built",
        "born_crowding=crowding_when_built",
        "distance_sum",
        "distance_count",
        "drift",
        "stop_rule",
        "calibration",
        "range_calibration",
        "calibrated_changes",
        "calibrated_items",
        "calibrated_drift",
        "trial=calibration_progress",
    ),
    records={"plan": _PLAN},
    tuples={
        "fold": MergeProgress,
        "trial": CalibrationProgress,
    },
    counters=state_counters.OF_GENERATION.names,
)
_STATE = _Record(
    State,
    _fields(
        "dim",
        "dtype",
        "filters",
        "pinned=fixed_plan",
        "serving",
        "building",
        "retired",
        "next_generation",
        "count",
        "next_number=next_row_id",
        "deleted_start",
        "deleted_end",
        "records_epoch",
        "sweep=vacuum",
        "weighed",
        "id_log_start",
        "id_log_end",
        "id_merge",
        "metric",
        "copies",
        "unindexed",
        "indexed_rows",
        "next_segment",
        "rotation_seed",
        "features",
        "has_postings",
    ),
    records={"pinned": _PLAN, "serving": _GENERATION, "building": _GENERATION},
    tuples={
        "sweep": VacuumProgress,
        "weighed": Weighing,
        "id_merge": IdMergeProgress,
    },
    counters=state_counters.OF_STATE.names,
)


_OF_GENERATION = attrgetter(*_GENERATION.described().values())
_OF_STATE = attrgetter(*(name for name in _STATE.described().values() if name not in ("serving", "building")))


def _described(state: State) -> object:
    values = [value.copy() if type(value) is list else value for value in _OF_STATE(state)]
    return values, _OF_GENERATION(state.serving), state.building and _OF_GENERATION(state.building)


def load_state(txn: Txn) -> State:
    if stored := get_packed(txn, keys.STATE, "the state record"):
        state = state_counters.with_counters(txn, _from_current_format(stored))
        state.as_stored = _described(state)
    else:
        state = _from_older_format(txn)
        # Those formats only count their rewrites, so each of those counts as a whole pass.
        state.rewritten_records = RewriteCursor(state.records_epoch)
        for generation in state.generations:
            generation.rewritten_buckets = RewriteCursor(generation.page_epoch)
    state.page_bytes = page_size(txn)
    return state


def _from_current_format(stored: dict[str, Any]) -> State:
    """The version and the features come first, as they explain any field that is unknown."""
    if (version := stored.pop("version")) != FORMAT_VERSION:
        raise supported.lacking(f"format {version}")
    if not supported.FEATURES.issuperset(stored["features"]):
        raise supported.lacking(_named("feature", set(stored["features"]) - supported.FEATURES))
    state: State = _STATE.from_map(stored)
    for generation in state.generations:
        if generation.layout not in supported.GENERATION_LAYOUTS:
            raise supported.lacking(f"layout {generation.layout} for generation {generation.number}")
        if generation.stop_rule not in supported.STOP_RULES:
            raise supported.lacking(f"stopping rule {generation.stop_rule}")
    return state


def _from_older_format(txn: Txn) -> State:
    if stored := get_packed(txn, keys.FORMAT_2_STATE, "the state record"):
        for generation in filter(None, (stored["serving"], stored["building"])):
            generation.pop("piece_begun", None)  # of work that a writer held in memory
        in_format_2: State = _STATE.from_map(stored)
        in_format_2.format = 2
        return in_format_2
    stored = get_packed(txn, keys.FORMAT_1_STATE, "the state record")
    if stored is None or stored["serving"]["plan"]["filters"] not in FILTER_KINDS:  # the notice of an upgrade
        raise native.DamagedError("the state record is missing")
    state: State = _STATE.from_map(stored)
    state.format, state.has_postings, state.rotation_seed = 1, True, state.serving.file_checksum
    return state


def save_state(txn: Txn, state: State) -> None:
    if (described := _described(state)) != state.as_stored:
        put_packed(txn, keys.STATE, {"version": FORMAT_VERSION} | _STATE.to_map(state))
        state.revision, state.as_stored = state.revision + 1, described
    state_counters.save_counters(txn, state)


def retire_older_records(txn: Txn) -> None:
    txn.delete(keys.FORMAT_2_STATE)
    put_packed(txn, keys.FORMAT_1_STATE, _NOTICE)
