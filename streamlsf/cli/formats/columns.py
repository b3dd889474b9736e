"""Which columns hold the id, the vector and the metadata: one set of rules for every format with names."""

from __future__ import annotations

import fnmatch
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from streamlsf.cli.formats.batch import BadRowError, FormatError, Source
from streamlsf.cli.formats.scalars import is_fractional, sparse_hint, to_vector

ID_NAMES = ("id", "_id", "ids")
VECTOR_NAMES = ("vector", "vectors", "embedding", "embeddings", "vec", "emb", "values")
_NUMBERED = re.compile(r"(.*?)([0-9]{1,6})(\]?)")
_COMPONENT_NAME = re.compile(r"[a-z]?[\W_]?\d|dim|emb|vec|feat")
_INDEX_LEVEL = re.compile(r"__index_level_\d+__")
_PANDAS_INDEX = re.compile(rf"unnamed: \d+(\.\d+)?|{_INDEX_LEVEL.pattern}")


@dataclass(frozen=True)
class Columns:
    """Positions among a file's columns."""

    id: int | None
    vector: list[int]
    spread: bool  # one column for each dimension, not one for the whole vector
    metadata: list[int]

    def describe(self, names: Sequence[str]) -> str:
        def label(column: int) -> str:
            return repr(names[column]) if names[column] else f"column {column + 1}"

        parts = []
        if self.vector:
            last = f" to {label(self.vector[-1])}" if self.spread else ""
            parts.append(f"vectors from {label(self.vector[0])}{last}")
        if self.id is not None:
            parts.insert(0, f"ids from {label(self.id)}")
        if self.metadata:
            parts.append(f"metadata from {listing([label(column) for column in self.metadata])}")
        return "; ".join(parts)


def fold(name: str) -> str:
    return name.strip().lower()


def id_names(source: Source) -> set[str]:
    return {*ID_NAMES, fold(source.options.id_column or "id")}


def listing(labels: Sequence[str]) -> str:
    return ", ".join(labels if len(labels) <= 8 else [*labels[:6], "...", labels[-1]])


def numbered_groups(names: Sequence[str]) -> list[list[int]]:
    """The families of columns such as v0, v1, v2, each in the order of its numbers."""
    groups = defaultdict(list)
    for column, name in enumerate(map(fold, names)):
        if (match := _NUMBERED.fullmatch(name)) and not _PANDAS_INDEX.fullmatch(name):
            groups[match[1]].append((int(match[2]), column))
    return [[column for _, column in sorted(group)] for group in groups.values() if len(group) > 1]


def find_column(source: Source, names: Sequence[str], wanted: str, flag: str) -> int:
    """A column by its name, in any letter case, or else by its position from 1."""
    found = _matches(names, wanted)
    if len(found) != 1:
        fault = "several columns" if found else "no column"
        raise source.error(f"{flag} {wanted!r} matches {fault} among {listing([*map(repr, names)])}")
    return found[0]


def choose_columns(
    source: Source,
    names: Sequence[str],
    *,
    lists: Collection[int],
    numbers: Collection[int],
    sample: Callable[[int], Sequence[Any]],
    nested: Collection[int] = (),
) -> Columns:
    """`lists` and `numbers` are the columns that hold such, and `sample` gives a column's first values.

    The names at the positions `nested` are dotted paths into the other columns.
    """
    vector = [] if source.labels else _given_vector(source, names)
    if not vector and not source.labels:
        candidates = _candidates(source, names, lists, numbers, sample, nested)
        try:
            vector = _guess_vector(source, names, numbers, candidates)
        except FormatError as error:
            firsts = (value for c in range(len(names)) if c not in numbers for value in sample(c)[:1])
            raise FormatError(f"{error}{sparse_hint(firsts)}") from None
    rest = sorted(set(range(len(names))) - set(vector) - set(nested))
    if source.queries:
        return Columns(None, vector, len(vector) > 1, [])
    unnamed = [c for c in rest if _PANDAS_INDEX.fullmatch(fold(names[c])) or (c == 0 and not names[c])]
    id_column = _choose_id(source, names, rest, unnamed, sample)
    if id_column in vector:
        raise source.error(f"column {names[id_column]!r} cannot be both the id and part of the vector")
    # An unnamed column of whole numbers is pandas' row counter. One of text is somebody's data.
    counters = [c for c in unnamed if all(isinstance(value, int) for value in sample(c))]
    levels = [c for c in unnamed if _INDEX_LEVEL.fullmatch(fold(names[c]))]
    for column in sorted(set(levels) - {id_column, *counters}):
        if id_column is None or list(sample(column)) != list(sample(id_column)):
            source.note(f"the index {names[column]!r} is left out; --id-column takes the ids from it")
    metadata = [c for c in rest if c not in (id_column, *counters, *levels)]
    return Columns(id_column, vector, len(vector) > 1, metadata)


def _matches(names: Sequence[str], wanted: str) -> list[int]:
    return (
        [column for column, name in enumerate(names) if name == wanted]
        or [column for column, name in enumerate(names) if fold(name) == fold(wanted)]
        or [column for column in range(len(names)) if str(column + 1) == wanted]
    )


def _given_vector(source: Source, names: Sequence[str]) -> list[int]:
    wanted, flag = source.options.vector_column, "--vector-column"
    if wanted is None:
        return []
    if not _matches(names, wanted):
        if "," in wanted:
            return [find_column(source, names, part, flag) for part in wanted.split(",")]
        if ":" in wanted:
            first, last = (find_column(source, names, end, flag) for end in wanted.split(":", 1))
            return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))
        if found := [c for c, name in enumerate(names) if fnmatch.fnmatchcase(fold(name), fold(wanted))]:
            ordered = (group for group in numbered_groups(names) if set(group) == set(found))
            return next(ordered, found)
    return [find_column(source, names, wanted, flag)]


def _candidates(
    source: Source,
    names: Sequence[str],
    lists: Collection[int],
    numbers: Collection[int],
    sample: Callable[[int], Sequence[Any]],
    nested: Collection[int],
) -> list[list[int]]:
    """What could be the vector. Whole numbers in a list are more often pages, tokens or classes."""

    def is_whole(column: int) -> bool:
        for value in sample(column):
            with suppress(BadRowError):
                if (np.modf(to_vector(value))[0] != 0).any():
                    return False
        return True

    def inner_name(column: int) -> str:
        return fold(re.sub(r"(\.\d+)+$", "", names[column])).rpartition(".")[2]

    named = [[c] for c, name in enumerate(names) if fold(name) in VECTOR_NAMES and c not in numbers]
    if found := [group for group in named if group[0] in lists]:
        return found
    families = [group for group in numbered_groups(names) if any(c in numbers for c in group)]
    outer = [[c] for c in sorted(lists) if c not in nested] + families
    inner = [c for c in nested if c in lists]
    inner_named = [[c] for c in inner if inner_name(c) in VECTOR_NAMES]
    inner_fractional = [[c] for c in inner if not is_whole(c)]
    if not outer:
        return inner_named or inner_fractional or named
    rivals = [
        [c] for (c,) in inner_named if inner_name(c) != "values" and not names[c].startswith("metadata.")
    ]
    if families or not all(is_whole(c) for (c,) in outer):
        return outer + rivals
    if sure := [group for group in rivals if group in inner_fractional]:
        return sure
    found = outer + (inner_named or inner_fractional) + named
    if len(found) == 1:
        source.note(
            f"warning: the vectors are taken from {names[found[0][0]]!r}, the only list of numbers, though "
            "they are whole numbers; --vector-column confirms it"
        )
    return found


def _guess_vector(
    source: Source, names: Sequence[str], numbers: Collection[int], candidates: list[list[int]]
) -> list[int]:
    def choices(groups: Sequence[Sequence[int]]) -> str:
        ends = [(names[group[0]], names[group[-1]]) for group in groups[:8]]
        return " or ".join(repr(first if first == last else f"{first}:{last}") for first, last in ends)

    if len(candidates) > 1:
        raise source.error(f"the vectors could be in {choices(candidates)}; choose with --vector-column")

    ids = {*ID_NAMES, "", fold(source.options.id_column or "")}
    loose = [
        c
        for c in sorted(numbers)
        if fold(names[c]) not in ids and not _PANDAS_INDEX.fullmatch(fold(names[c]))
    ]
    if candidates:
        (found,) = candidates
        # score1 and score2 among many other numbers are hardly the vector.
        if len(found) == 1 or 2 * len(found) >= len(loose) or _COMPONENT_NAME.match(fold(names[found[0]])):
            _check_no_gap(source, names, found)
            return found
    if sorted(fold(names[c]) for c in loose) in (["x", "y"], ["x", "y", "z"]):
        return sorted(loose, key=lambda c: fold(names[c]))
    if len(loose) > 1 and all(is_fractional(names[c]) for c in loose):  # such as wavelengths
        return loose
    if len(loose) > 1:
        raise source.error(
            "cannot tell which columns of numbers make up the vector; "
            f"name them with --vector-column, such as {choices([loose])}"
        )
    raise source.error(
        f"found no vectors among the columns {listing([*map(repr, names)])}; name theirs with --vector-column"
    )


def _check_no_gap(source: Source, names: Sequence[str], group: Sequence[int]) -> None:
    if len(group) == 1:
        return
    found = [int(match[2]) for c in group if (match := _NUMBERED.fullmatch(fold(names[c])))]
    # Bare numbers at even steps are wavelengths, years or the like, and none is missing.
    if (
        all(names[c].isdigit() for c in group)
        and len(found) > 2
        and len({b - a for a, b in pairwise(found)}) == 1
    ):
        return
    if found[0] > 1 or found != list(range(found[0], found[0] + len(found))):
        raise source.error(
            f"the columns {names[group[0]]!r} to {names[group[-1]]!r} are not numbered 0, 1, 2 or 1, 2, 3 "
            "without a gap; if they are the vector, name them with --vector-column"
        )


def _choose_id(
    source: Source,
    names: Sequence[str],
    rest: Sequence[int],
    unnamed: Sequence[int],
    sample: Callable[[int], Sequence[Any]],
) -> int | None:
    if source.options.no_ids:
        return None
    if source.options.id_column is not None:
        return find_column(source, names, source.options.id_column, "--id-column")
    for id_name in ID_NAMES:
        if found := [c for c in rest if fold(names[c]) == id_name]:
            if len(found) > 1:
                labels = " or ".join(repr(names[c]) for c in found)
                raise source.error(f"the ids could be in {labels}; choose with --id-column")
            return found[0]
    for column in unnamed[:1]:
        values = list(sample(column))
        has_levels = sum(bool(_INDEX_LEVEL.fullmatch(fold(names[c]))) for c in unnamed) > 1
        if has_levels and len(set(map(repr, values))) < len(values):
            raise source.error(
                "pandas' index has several levels, and the first one repeats; "
                "name the ids with --id-column, or pass --no-ids"
            )
        if not all(isinstance(value, int) for value in values):
            return column
        if values != list(range(len(values))):
            raise source.error(
                f"the numbers in the unnamed column could be ids or old row numbers; "
                f"pass --id-column {names[column] or column + 1!r} or --no-ids"
            )
    return None
