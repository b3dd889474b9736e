"""The state as it is stored: a msgpack map whose keys are fixed here, whatever the fields are called."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from streamlsf.filters.plan import Plan
from streamlsf.kernels import native
from streamlsf.storage import keys
from streamlsf.storage.lmdb.values import Txn, get_packed, page_size, put_packed
from streamlsf.storage.state import (
    CalibrationProgress,
    Generation,
    IdMergeProgress,
    MergeProgress,
    State,
    VacuumProgress,
)

# The kind of filters in format 1's record after an upgrade. Release 0.1.0 refuses it, and quotes it.
UPGRADED = "this index has been upgraded to format 2; upgrade streamlsf, and open it again"


class _Record(NamedTuple):
    """How the objects of one class are stored."""

    make: Callable[..., Any]
    fields: dict[str, str]  # by their keys on disk
    records: dict[str, _Record]  # the keys whose values are maps themselves
    tuples: dict[str, Callable[..., Any]]  # and those whose values are lists

    def to_map(self, value: object) -> dict[str, Any]:
        stored = {key: getattr(value, name) for key, name in self.fields.items()}
        return stored | {key: each.to_map(stored[key]) for key, each in self.records.items() if stored[key]}

    def from_map(self, stored: dict[str, Any]) -> Any:
        for key, record in self.records.items():
            stored[key] = stored[key] and record.from_map(stored[key])
        for key, make in self.tuples.items():
            stored[key] = (listed := stored.get(key)) and make(*listed)
        return self.make(**{self.fields[key]: value for key, value in stored.items()})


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
        "file_checksum",
        "page_bytes",
        "damaged",
        "samples_fitted",
        "piece_begun",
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
        "born_crowding=crowding_when_built",
        "distance_sum",
        "distance_count",
        "drift",
        "calibration",
        "range_calibration",
        "calibrated_changes",
        "calibrated_items",
        "calibrated_drift",
        "trial=calibration_progress",
    ),
    records={"plan": _PLAN},
    tuples={"fold": MergeProgress, "trial": CalibrationProgress},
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
        "id_log_start",
        "id_log_end",
        "id_merge",
        "metric",
        "copies",
        "unindexed",
        "indexed_rows",
        "next_segment",
        "rotation_seed",
        "has_postings",
    ),
    records={"pinned": _PLAN, "serving": _GENERATION, "building": _GENERATION},
    tuples={"sweep": VacuumProgress, "id_merge": IdMergeProgress},
)


def load_state(txn: Txn) -> State:
    stored = get_packed(txn, keys.STATE, "the state record")
    state: State = _STATE.from_map(stored) if stored else _from_format_1(txn)
    state.page_bytes = page_size(txn)
    return state


def _from_format_1(txn: Txn) -> State:
    stored = get_packed(txn, keys.FORMAT_1_STATE, "the state record")
    if stored is None or stored["serving"]["plan"]["filters"] == UPGRADED:
        raise native.DamagedError("the state record is missing")
    state: State = _STATE.from_map(stored)
    state.format, state.has_postings, state.rotation_seed = 1, True, state.serving.file_checksum
    return state


def save_state(txn: Txn, state: State) -> None:
    put_packed(txn, keys.STATE, _STATE.to_map(state))
