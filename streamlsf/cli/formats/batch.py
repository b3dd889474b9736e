"""What every reader takes and gives."""

from __future__ import annotations

import importlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamlsf.errors import Error, InvalidInputError
from streamlsf.limits import MAX_DIM
from streamlsf.results import Metadata

STDIN = "-"
# Stands in for the vector in a file of labels, so that its rows can take the same path as others.
NO_VECTOR = np.ones(1)


class FormatError(InvalidInputError):
    """The file as a whole cannot be read, or could be read in more than one way."""


class BadRowError(ValueError):
    """One row cannot be read. The rows after it still can."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user has settled about a file. None leaves the matter to the reader."""

    format: str | None = None
    id_column: str | None = None
    no_ids: bool = False
    id_type: str | None = None
    vector_column: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    text_columns: Sequence[str] = ()
    keep_case: bool = False
    # Bookmarks hold the repr, which must stay as release 0.1.0 wrote it while these are not used.
    number_columns: Sequence[str] = field(default=(), repr=False)
    escapes: bool | None = field(default=None, repr=False)
    rows: str | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True)
class Source:
    """One file, and how to read it."""

    path: str
    options: Options = Options()
    dim: int | None = None  # of the index, if there is one yet
    metric: str = "cosine"
    batch_rows: int = 1000
    start: int = 0  # the `end` of the last batch that an earlier reading gave
    queries: bool = False  # only the vectors are wanted
    labels: bool = False  # only the ids and the metadata are wanted
    partition: Metadata = field(default_factory=dict)  # fields that every row gets from the file's folder
    on_note: Callable[[str], None] = lambda text: None
    noted: set[str] = field(default_factory=set)

    @property
    def name(self) -> str:
        return "stdin" if self.path == STDIN else self.path

    def note(self, text: str) -> None:
        """Says each thing once, however often the file is read."""
        if text not in self.noted:
            self.noted.add(text)
            self.on_note(f"{self.name}: {text}")

    def error(self, text: str, line: int | None = None) -> FormatError:
        return FormatError(f"{self.name}: {text}" if line is None else f"{self.name}, line {line}: {text}")

    def compare_metric(self, stated: str, metric: str | None) -> None:
        """`stated` is the file's own word for it, and `metric` is None if no index has that metric."""
        if metric != self.metric:
            remedy = f"ingest it into a new index with --metric {metric}" if metric else "no --metric fits it"
            self.note(
                f"warning: it is meant for the metric {stated!r}, but the index uses {self.metric}; {remedy}"
            )

    def check_dim(self, dim: int) -> None:
        if dim < 1:
            raise self.error("its vectors are empty")
        if dim > MAX_DIM:
            raise self.error(f"its vectors have {dim:,} dimensions, and the limit is {MAX_DIM:,}")
        if self.dim not in (None, dim):
            raise self.error(f"its vectors have {dim} dimensions, but the index has {self.dim}")


@dataclass(kw_only=True)
class Batch:
    """Consecutive rows of a file. Bad rows keep their slot, so that the others keep their numbers."""

    vectors: NDArray[Any]
    ids: list[Any] | None = None
    metadata: list[Metadata | None] | None = None
    problems: dict[int, str] = field(default_factory=dict)  # by slot
    places: Sequence[int]  # where each row stands in the file
    unit: str = "row"  # what `places` counts: rows from 0, or lines from 1
    end: int  # where to start in order to go on after this batch
    fraction: float | None  # of the file that has been read, if its size is known
    total: int | None = None  # of the rows, if the file states it
    id_type_guessed: bool = False  # the file does not say whether 7 is a number or text

    def __len__(self) -> int:
        return len(self.vectors)

    def take(self, slots: Sequence[int]) -> Batch:
        return replace(
            self,
            vectors=self.vectors[list(slots)],
            ids=None if self.ids is None else [self.ids[slot] for slot in slots],
            metadata=None if self.metadata is None else [self.metadata[slot] for slot in slots],
            problems={new: self.problems[old] for new, old in enumerate(slots) if old in self.problems},
            places=[self.places[slot] for slot in slots],
        )

    def good(self) -> Batch:
        if not self.problems:
            return self
        return self.take([slot for slot in range(len(self)) if slot not in self.problems])

    def complaint(self, source: Source, slot: int) -> str:
        return f"{source.name}, {self.unit} {self.places[slot]}: {self.problems[slot]}"

    def mark_unusable_vectors(self, *, needs_direction: bool) -> None:
        for slot in np.flatnonzero(~np.isfinite(self.vectors).all(axis=1)).tolist():
            self.problems.setdefault(slot, "the vector holds a NaN, a null or an infinity")
        for slot in np.flatnonzero(~self.vectors.any(axis=1)).tolist() if needs_direction else ():
            self.problems.setdefault(slot, "the vector is zero, so it has no direction")


class Row(NamedTuple):
    id: Any
    vector: NDArray[Any]
    metadata: Metadata | None = None


NumberedRow: TypeAlias = tuple[int, Row | BadRowError]


class Stacker:
    """Stacks single vectors into matrices. Without an index, the commonest length sets the dimension."""

    def __init__(self, dim: int | None) -> None:
        self._dim = dim

    def accepts(self, dim: int) -> bool:
        """Whether a ready-made matrix of this width fits. The first one sets the dimension."""
        self._dim = self._dim or (dim if 0 < dim <= MAX_DIM else None)
        return dim == self._dim

    def stack(self, vectors: Sequence[NDArray[Any] | BadRowError]) -> tuple[NDArray[Any], dict[int, str]]:
        if self._dim is None:
            lengths = Counter(
                len(v) for v in vectors if not isinstance(v, BadRowError) and 0 < len(v) <= MAX_DIM
            )
            self._dim = lengths.most_common(1)[0][0] if lengths else None
        matrix = np.zeros((len(vectors), self._dim or 0))
        problems = {}
        for slot, vector in enumerate(vectors):
            if isinstance(vector, BadRowError):
                problems[slot] = str(vector)
            elif not len(vector):
                problems[slot] = "the vector is empty"
            elif len(vector) > MAX_DIM:
                problems[slot] = too_many_dimensions(len(vector))
            elif len(vector) != self._dim:
                problems[slot] = f"the vector has {len(vector)} dimensions, not {self._dim}"
            else:
                matrix[slot] = vector
        return matrix, problems

    def batch(self, rows: Sequence[NumberedRow], *, has_ids: bool, **whereabouts: Any) -> Batch:
        parsed = [row if isinstance(row, Row) else None for _, row in rows]
        vectors, problems = self.stack([row.vector if isinstance(row, Row) else row for _, row in rows])
        return Batch(
            vectors=vectors,
            ids=[row.id if row else None for row in parsed] if has_ids else None,
            metadata=[row.metadata if row else None for row in parsed],
            problems=problems,
            places=[place for place, _ in rows],
            **whereabouts,
        )


def gather_counted(
    source: Source, rows: Iterable[Row | BadRowError], *, has_ids: bool, fraction: Callable[[], float | None]
) -> Iterator[Batch]:
    """Groups rows that are known by their count, and not by a line. They begin at `source.start`."""
    stacker, numbered = Stacker(source.dim), enumerate(rows, source.start)
    while held := list(islice(numbered, source.batch_rows)):
        yield stacker.batch(held, has_ids=has_ids, end=held[-1][0] + 1, fraction=fraction())


def no_vectors(count: int) -> NDArray[Any]:
    return np.tile(NO_VECTOR, (count, 1))


def too_many_dimensions(count: int) -> str:
    return f"the vector has {count:,} dimensions, and the limit is {MAX_DIM:,}"


def row_ranges(source: Source, total: int) -> Iterator[range]:
    """The rows of each batch that remains in a file of `total` rows."""
    for first in range(source.start, total, source.batch_rows):
        yield range(first, min(first + source.batch_rows, total))


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise Error(
            f"{purpose} needs {package}: install the extra streamlsf[{extra}], or run `pip install {package}`"
        ) from error


def excerpt(value: object, width: int = 40) -> str:
    """A value as an error message shows it."""
    text = repr(value[:width] if isinstance(value, str | bytes | list) else value)
    return text if len(text) <= width else text[: width - 3] + "..."
