"""An embedded, crash-safe, updatable nearest-neighbour index."""

from streamlsf import old_pickles, theory
from streamlsf.api.index import Index, open
from streamlsf.api.snapshot import Snapshot
from streamlsf.api.transaction import Transaction
from streamlsf.errors import (
    BusyError,
    ClosedError,
    CorruptIndexError,
    DuplicateIdError,
    Error,
    FormatVersionError,
    IndexNotFoundError,
    InvalidInputError,
    ReadOnlyError,
    ReplacedIndexError,
    StorageError,
)
from streamlsf.filters.plan import Plan
from streamlsf.results import Evaluation, Hit, Hits, Item, Report, Stats

old_pickles.register_old_modules()

__version__ = "0.3.0.dev0"

__all__ = [
    "BusyError",
    "ClosedError",
    "CorruptIndexError",
    "DuplicateIdError",
    "Error",
    "Evaluation",
    "FormatVersionError",
    "Hit",
    "Hits",
    "Index",
    "IndexNotFoundError",
    "InvalidInputError",
    "Item",
    "Plan",
    "ReadOnlyError",
    "ReplacedIndexError",
    "Report",
    "Snapshot",
    "Stats",
    "StorageError",
    "Transaction",
    "open",
    "theory",
]
