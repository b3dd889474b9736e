"""The key layout of the one LMDB database. Numbers in keys are big-endian, so that they sort.

One database with prefixes, and not named ones: opening those takes the write lock.
"""

CHECKPOINTS = b"c"  # + name
DELETED = b"d"  # + chunk number
SEGMENT_DIRECTORY = b"e"  # + chunk number
SEGMENTS = b"f"  # + segment number + page number
GENERATIONS = b"g"  # + generation number + one of the tables below
ID_LOG = b"i"  # + a block's last position
METADATA = b"m"  # + a block's last row id
POSTINGS = b"p"  # format 1's metadata index, which is never read, and which the upgrade drops
QUERIES = b"q"  # + chunk number
RECORDS = b"r"  # + a block's last row id
FORMAT_1_STATE = b"s"  # after an upgrade, the notice that turns older releases away
FORMAT_2_STATE = b"v"
JOURNAL = b"v"  # + number. Beside the state, so that a small commit rewrites one leaf.
STATE = b"w"
COUNTERS = b"w#"
IDS = b"x"  # + id. Last, so that ascending ids fill LMDB's pages to the brim.

# The tables of one generation.
BUCKETS = b"b"  # + bucket name + page number
CENTRES = b"c"  # + chunk number; k-means under way
LOG_ENTRIES = b"e"  # + chunk number
LOG_BUCKETS = b"l"  # + chunk number
SIGNATURES = b"s"  # + a block's last row id
GROUND_TRUTH = b"t"  # + chunk number; calibration under way


def of_generation(generation: int, table: bytes = b"") -> bytes:
    return GENERATIONS + generation.to_bytes(4) + table
