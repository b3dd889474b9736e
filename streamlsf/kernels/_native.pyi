from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from numpy.typing import NDArray

# Any C-contiguous memory. Item numbers and bucket names are uint64, ends and rows int64.
Bytes: TypeAlias = bytes | bytearray | memoryview | NDArray[Any]

class DamagedError(Exception): ...

def paths() -> list[str]:
    """The instruction sets that this CPU runs, best first."""

def use_path(name: str, /) -> None: ...
def normalize(vectors: Bytes, dim: int, /) -> bytes | int:
    """Unit float32 rows, or the number of the first row that is zero or not finite."""

def list_buckets(signatures: Bytes, ends: Bytes, eta: int, m: int, /) -> bytes: ...
def checksum(data: Bytes, seed: int = 0, /) -> int:
    """CRC-32C."""

def read_ahead(value: Bytes, window: int, /) -> int:
    """Has the system read what follows the value, unless `window`, the last call's result, covers it."""

def look_at_disk() -> None:
    """Has the next query announce its pages if this thread has read from disk since the last look."""

def page_size(count: int, width: int, /) -> int: ...
def page_count(size: int, width: int, /) -> int:
    """The most entries that a page of `size` bytes holds."""

def read_pages(pages: list[Any], width: int, /) -> bytes:
    """The pages' entries, as rows like the log's."""

def update_pages(
    pages: list[Any], added: Bytes, removed: Bytes, width: int, capacity: int, /
) -> list[bytes | None]:
    """The pages after adding entries and removing sorted numbers; None for one that is unchanged."""

def pack_blocks(
    numbers: Bytes, heads: Bytes, tails: Bytes, ends: Bytes, limit: int, /
) -> list[tuple[int, bytes]]:
    """Blocks of at most `limit` bytes, or of one row, each with its last number."""

def unpack_blocks(
    blocks: list[Any], numbers: Bytes, inside: bool, head: int, /
) -> tuple[bytes, bytes, bytes, bytes]:
    """Numbers, heads, tails and ends of the rows inside, or outside, the sorted `numbers`."""

def score_blocks(
    blocks: list[Any], numbers: Bytes, inside: bool, unit: Bytes, half: bool, checked: bool = False, /
) -> tuple[bytes, bytes]:
    """Numbers and cosines of the rows inside, or outside, the sorted `numbers`."""

class Filters:
    def __new__(
        cls,
        dim: int,
        m: int,
        lift: float,
        signs: Bytes,
        mean: Bytes,
        scale: Bytes,
        bias: Bytes,
        tiles: Bytes,
        /,
    ) -> Filters: ...
    def rotate(self, units: Bytes, /) -> bytes: ...
    def scores(self, units: Bytes, /) -> bytes: ...
    def sign(
        self, units: Bytes, threshold: float, min_passes: int, max_passes: int, /
    ) -> tuple[bytes, bytes, bytes]:
        """Signatures (uint32, best first), their ends, and each vector's best score."""

    def encode(self, units: Bytes, numbers: Bytes, rows: Bytes, buckets: Bytes, eta: int, /) -> bytes: ...
    def gather(
        self,
        units: Bytes,
        numbers: Bytes,
        queries: Bytes,
        doubts: Bytes,
        own: Bytes,
        wanted: Bytes,
        best_numbers: Bytes,
        best_similarities: Bytes,
        /,
    ) -> tuple[bytes, bytes]:
        """The last two, once the units have been offered to the queries that these filters are."""

    def needed_levels(
        self,
        queries: Bytes,
        rows: Bytes,
        similarities: Bytes,
        signatures: Bytes,
        ends: Bytes,
        entries: Bytes,
        items: float,
        eta: int,
        k: int,
        /,
    ) -> bytes:
        """For each query's k nearest, the level above which it is found. See `Trials` in remoteness.h."""

class Shelf:
    def __new__(cls, room: int, byte_budget: int, borrowed_from: int, width: int, /) -> Shelf: ...
    def is_full(self) -> bool: ...

class Pins:
    def __new__(cls, borrowed_from: int, /) -> Pins: ...

class Fetcher(Protocol):
    def bucket(self, name: int, /) -> list[Any]: ...
    def chunk(self, number: int, /) -> Bytes: ...
    def block(self, number: int, /) -> Bytes: ...

class Searcher:
    def __new__(
        cls,
        filters: Filters,
        eta: int,
        buckets: Shelf,
        log: tuple[Pins, list[Any], int, int, int],  # pins, runs, start, end, rows in a chunk
        records: tuple[Pins, bool, int, int],  # pins, half precision, last number, log2(rows in a block)
        hidden: list[Any],
        /,
    ) -> Searcher: ...
    def search(
        self,
        fetcher: Fetcher,
        units: Bytes,
        k: int,
        floor: float,
        rule: tuple[Any, ...],
        allowed: Bytes | None,
        first: bool = False,
        announce: Callable[[int, bytes], None] | None = None,
        /,
    ) -> list[Any]:
        """For each query (numbers, similarities, tails, work, satisfied, exhausted)."""
