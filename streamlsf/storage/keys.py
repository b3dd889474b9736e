"""The key layout of the one LMDB database. Numbers in keys are big-endian, so that they sort.

One database with prefixes, and not named ones: opening those takes the write lock.
"""

CHECKPOINTS = b"c"  # + name
DELETED = b"d"  # + chunk number
GENERATIONS = b"g"  # + generation number + one of the tables below
METADATA = b"m"  # + a block's last row id
POSTINGS = b"p"  # + field + value + a chunk's last row id
QUERIES = b"q"  # + chunk number
RECORDS = b"r"  # + a block's last row id
STATE = b"s"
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
