from array import array
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

from numpy.typing import NDArray

from streamlsf.results import Hits

_T = TypeVar("_T")

# Any C-contiguous memory. row ids and bucket names are uint64, ends and rows int64.
Bytes: TypeAlias = array[int] | bytes | bytearray | memoryview | NDArray[Any]

# The C headers explain these.
LANES: int
PADDING: int
MAX_WIDTH: int
MAX_ETA: int
ROTATION_ROUNDS: int
CHECKSUM_BYTES: int
ROW_OVERHEAD: int
FINE_STEP: float
BY_THRESHOLD: int
BY_PROBABILITY: int
BY_STOP_SCORE: int
POINTER_VERSIONS: int
BY_LISTING: int
STOP_FEATURES: int
MAX_NESTING: int
DATE_TYPE: int
DATETIME_TYPE: int
ORDERED_STRING_BYTES: int
MAX_SEGMENT_ROWS: int
ALL_OF: int
ANY_OF: int
EQUALS: int
ABOVE: int
AT_LEAST: int
BELOW: int
AT_MOST: int
EXISTS: int

class DamagedError(Exception): ...

class Answer(NamedTuple):
    """One query's hits, best first, and the work that they took."""

    hits: Any  # Hits, without metadata
    row_ids: bytes
    satisfied: bool  # the rule ended the search, and not a lack of filters or of budget
    exhausted: bool  # every filter was probed

class BuiltSegment(NamedTuple):
    data: bytes
    rows: int  # how many of the row ids it took
    weight: int
    needs_codes: bool  # `sign_codes` must be appended to the data

class Estimate(NamedTuple):
    """What a condition is expected to match, deleted rows included."""

    share: float
    matches: float
    uncoded: float  # those in segments without sign codes

class Neighbours(NamedTuple):
    row_ids: bytes
    similarities: bytes

class PackedBlock(NamedTuple):
    last_row_id: int
    data: bytes

class Routes(NamedTuple):
    filters: bytes  # uint32: each vector's signature, best first
    ends: bytes
    best_scores: bytes

class Trace(NamedTuple):
    """The records of search/rehearsal.h, as float32."""

    checks: bytes
    found: bytes

class UnpackedRows(NamedTuple):
    row_ids: bytes
    heads: bytes
    tails: bytes
    ends: bytes

class Rule:
    """When a query stops probing. search/search.h explains the fields."""

    def __new__(
        cls,
        kind: int,
        level: float,
        margin: float,
        max_buckets: int,
        patience: float = 0,
        tolerance: float = 0,
        update_threshold: float = 0,
        min_passes: int = 0,
        max_passes: int = 0,
        items: float = 1,
        max_entries: int = ...,
        radius: float = 0,
        range_level: float = 0,
        copies: float = 1,
        least_confidence: float = ...,
        max_candidates: int = ...,
    ) -> Rule: ...

def pack_tiles(codes: Bytes, width: int, /) -> bytes:
    """Rows of values from 0 to 15, in the layout of `Filters` in kernels.h."""

def entry_size(width: int, /) -> int: ...
def entry_row_ids(entries: Bytes, width: int, /) -> bytes: ...
def block_row_ids(block: Bytes, /) -> bytes: ...
def paths() -> list[str]:
    """The instruction sets that this CPU runs, best first."""

def use_result_types(hits: type, stats: type, array: type, new_array: Any, float32: Any, /) -> None: ...
def use_path(name: str, /) -> None: ...
def normalize(vectors: Bytes, dim: int, /) -> bytes | int:
    """Unit float32 rows, or the number of the first row that is zero or not finite."""

def first_too_long(vectors: Bytes, dim: int, /) -> int | None:
    """The first row that is not finite, or longer than MAX_LENGTH of metric.h."""

def pair_similarities(left: Bytes, right: Bytes, dim: int, metric: str, /) -> bytes:
    """Of each left row with each right one, exactly as a search gives them."""

def list_buckets(signatures: Bytes, ends: Bytes, eta: int, m: int, /) -> bytes: ...
def checksum(data: Bytes, seed: int = 0, /) -> int:
    """CRC-32C."""

def join_checked(values: list[Any], /) -> bytes:
    """The values without the checksums that they end with. A missing one counts as damaged."""

def read_ahead(value: Bytes, window: int, /) -> int:
    """Has the system read what follows the value, unless `window`, the last call's result, covers it."""

def with_counters(old: _T, stored: Bytes, seed: int, layout: tuple[object, ...], /) -> _T:
    """A copy with the fields of a checksummed record. LookupError if that has another layout."""

def journal_parts(
    cursor: Any,
    part: type[_T],
    first_key: bytes,
    header_bytes: int,
    offset: int,
    generation: bytes,
    position: int,
    /,
) -> list[_T]:
    """Goes back from the cursor, which stands after the journal."""

def packed_rows(cursor: Any, prefix: bytes, row_ids: Bytes, /) -> bytes:
    """These rows of a table of msgpack values as one array, in their order, with nil for a missing one."""

def plain_query(query: object, dim: int, metric: str, /) -> bytes | None:
    """As a search takes it. None unless it is a valid query in a plain float32 array."""

def value_places(descriptor: int, first: bytes, prefix_size: int, most: int, /) -> bytes:
    """Pairs of uint64: where the large values of these keys start and stop in LMDB's file."""

def page_size(count: int, width: int, /) -> int: ...
def page_count(size: int, width: int, /) -> int:
    """The most entries that a page of `size` bytes holds."""

def read_pages(pages: list[Any], width: int, /) -> bytes:
    """The pages' entries, as rows like the log's."""

def update_buckets(
    pages: list[Any],
    page_ends: Bytes,
    added: Bytes,
    added_ends: Bytes,
    removed: Bytes,
    removed_ends: Bytes,
    width: int,
    capacity: int,
    /,
) -> tuple[bytes, bytes, bytes]:
    """Adds entries to buckets and removes sorted row ids: the arrays of `UpdatedBuckets`."""

def pack_blocks(row_ids: Bytes, heads: Bytes, tails: Bytes, ends: Bytes, limit: int, /) -> list[PackedBlock]:
    """Blocks of at most `limit` bytes, or of one row, each with its last row id."""

def unpack_blocks(blocks: list[Any], row_ids: Bytes, inside: bool, head: int, /) -> UnpackedRows:
    """The rows inside, or outside, the sorted `row_ids`."""

def scan_exactly(
    groups: tuple[BlockGroup, ...],
    row_ids: Bytes,
    inside: bool,
    queries: Bytes,
    dim: int,
    half: bool,
    k: int,
    floor: float,
    metric: str = "cosine",
    /,
) -> list[Neighbours]:
    """Each query's k best among the rows inside, or outside, the sorted `row_ids`."""

def is_plain(value: object, room: int, other_types: tuple[type, ...], /) -> bool:
    """Whether the value is within the limits of metadata, and all of built-in or the other types."""

def plain_size(value: object, room: int, other_types: tuple[type, ...], depth: int, /) -> int | None:
    """What a plain value at that depth counts towards the limit, up to just beyond `room`. Else None."""

def build_segment(
    row_ids: Bytes,
    metadata_blocks: list[Any],
    paths: list[bytes],
    only_paths: bool,
    row_weight: int,
    enough_weight: int,
    with_codes: bool,
) -> BuiltSegment:
    """Indexes the first of the rows, until they weigh enough. The weight is the work, counted in bytes."""

def sign_codes(
    rotation: Filters, row_ids: Bytes, record_blocks: list[Any], half: bool, metric: str = "cosine", /
) -> bytes: ...

class BlockGroup:
    def __new__(cls, blocks: list[Any], stable_size: int, /) -> BlockGroup: ...
    def check(self, blocks: list[Any], /) -> None:
        """Raises AssertionError unless it holds just these."""

class Segment:
    """Either stored, with a number, or in memory, with data."""

    def __new__(
        cls,
        first: int,
        stop: int,
        rows: int,
        *,
        number: int = 0,
        size: int = 0,
        page_size: int = 0,
        stable_size: int = 0,
        data: bytes = ...,
    ) -> Segment: ...

class PageFetcher(Protocol):
    def page(self, segment: int, page: int, /) -> Bytes: ...

class Selection:
    def __new__(
        cls, fetcher: PageFetcher, program: bytes, segments: tuple[Segment, ...], deleted_runs: list[Any], /
    ) -> Selection: ...
    def check_pages(self, fetcher: PageFetcher, /) -> None:
        """Raises AssertionError unless the pages that its segments have cached are the fetcher's."""

    def estimate(self) -> Estimate: ...
    def count(self, fetcher: PageFetcher, /) -> int:
        """Lists the live matches, as a search BY_LISTING requires."""

    def row_ids(self, fetcher: PageFetcher, /) -> bytes: ...

class Filters:
    def __new__(
        cls,
        dim: int,
        m: int,
        score_gain: float,
        signs: Bytes,
        mean: Bytes,
        scale: Bytes,
        bias: Bytes,
        tiles: Bytes,
        spread: float = 0,
        centres: Filters | None = None,
        metric: str = "cosine",
        ranks_by_product: bool = False,
        outlier_radius: float = 0,
        outlier_filters: int = 0,
        /,
    ) -> Filters: ...
    def rotate(self, vectors: Bytes, /) -> bytes: ...
    def scores(self, vectors: Bytes, /) -> bytes: ...
    def ranking(self, vectors: Bytes, /) -> bytes:
        """All filters, as uint32, in the order in which each vector would probe them."""

    def route(self, vectors: Bytes, threshold: float, min_passes: int, max_passes: int, /) -> Routes: ...
    def encode(self, vectors: Bytes, row_ids: Bytes, rows: Bytes, buckets: Bytes, eta: int, /) -> bytes: ...
    def gather(
        self,
        vectors: Bytes,
        row_ids: Bytes,
        queries: Bytes,
        error_bounds: Bytes,
        own: Bytes,
        centres: Bytes,
        radii: Bytes,
        wanted: Bytes,
        best_row_ids: Bytes,
        best_similarities: Bytes,
        /,
    ) -> Neighbours:
        """The last two, once the vectors have been offered to the queries that these filters are."""

    def range_levels(
        self, queries: Bytes, signatures: Bytes, ends: Bytes, eta: int, radius: float, /
    ) -> bytes:
        """For each query, the range score above which it finds the item with that signature."""

class BucketCache:
    def __new__(cls, room: int, byte_budget: int, stable_size: int, width: int, /) -> BucketCache: ...
    def is_full(self) -> bool: ...

class PointerCache:
    def __new__(cls, stable_size: int, /) -> PointerCache: ...
    def has_room_for_copies(self) -> bool: ...

class LogIndex:
    def __new__(cls, start: int, capacity: int, name_stop: int, /) -> LogIndex: ...
    def end(self) -> int: ...
    def read_chunks(self, txn: Any, prefix: bytes, chunk_rows: int, stop: int, /) -> int:
        """Extends itself from the chunks of names, up to `stop`. Returns its end."""

    def extend(self, start: int, names: Bytes, /) -> None:
        """Takes the buckets of the positions from `start` on, as far as they are new."""

class Prefetcher:
    def __new__(
        cls, path: bytes, buckets: bytes, chunks: bytes, blocks: bytes, segments: bytes, is_cold: bool, /
    ) -> Prefetcher:
        """Takes the data file, the prefixes of four tables, and whether the first query prefetches."""

class Fetcher(PageFetcher, Protocol):
    def bucket(self, name: int, /) -> list[Any]: ...
    def chunk(self, number: int, /) -> Bytes: ...
    def block(self, row_id: int, /) -> Bytes: ...

class Searcher:
    def __new__(
        cls,
        *,
        filters: Filters,
        eta: int,
        bucket_cache: BucketCache,
        chunk_rows: int,
        record_pointers: PointerCache,
        half: bool,
        block_shift: int,
        code_rotation: Filters,
        make_fetcher: Callable[[Any], Fetcher] = ...,
        prefetcher: Prefetcher = ...,
        checks_caches: bool = False,
    ) -> Searcher:
        """For a state with no log and no deletes."""

    def at(
        self,
        chunk_pointers: PointerCache,
        logs: tuple[LogIndex, ...],
        log_start: int,
        first_log_end: int,
        log_end: int,
        stable_log_end: int,
        merged: tuple[int, int],
        last_row_id: int,
        rewritten_buckets: tuple[int, int],
        rewritten_records: tuple[int, int],
        deleted_runs: list[Any],
        /,
    ) -> Searcher:
        """One for another state, with the same caches. `Contents` in search.h explains the arguments."""

    def search(
        self,
        fetcher: Fetcher,
        vectors: Bytes,
        k: int,
        floor: float,
        rule: Rule,
        selection: Selection | None,
        first: bool = False,
        /,
    ) -> list[Answer]: ...
    def rehearse(
        self,
        fetcher: Fetcher,
        query: Bytes,
        k: int,
        floor: float,
        rule: Rule,
        own: int,
        row_stop: int,
        centre: Bytes,
        radius: float,
        left_out_filters: Bytes,
        wanted: int = 0,
        least_similarity: float = 0,
        /,
    ) -> Any:
        """A Trace if any neighbours are wanted, and else an Answer. See search/rehearsal.h."""

    def search_one(self, k: int, rule: Rule, txn: Any, query: object, /) -> Hits | Literal[False] | None:
        """The Hits for a caller's own query. None if that is no plain array, False if probing gave up."""
