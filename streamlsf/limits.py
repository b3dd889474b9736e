"""The limits beyond which input is refused."""

from streamlsf.kernels import native

MAX_DIM = native.MAX_WIDTH
MAX_LENGTH = 1e17  # of a vector that is stored as given; kernels/metric.h checks it
MAX_K = 1_000_000
MAX_THREADS = 1_024
MAX_ID_BYTES = 4_096
MAX_METADATA_BYTES = 16 * 2**20
MAX_NESTING = native.MAX_NESTING
MAX_CHECKPOINT_NAME_BYTES = 400

MAX_FILTERS = 2**20
MAX_FILTER_CELLS = 2**28  # m × dim
MAX_ETA = native.MAX_ETA  # and m**eta < 2**64, so that a bucket's name is one 64-bit number
MAX_EXPECTED_COPIES = 4_096
MAX_PLANNED_COPIES = 8
MAX_COPIES = 2**20  # of any one item
MAX_PROBES = 2**22  # buckets that one query's threshold may select
