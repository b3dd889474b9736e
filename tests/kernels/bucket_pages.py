"""One bucket's pages, as a merge makes them."""

import numpy as np

from streamlsf.kernels import native


def update_pages(pages, added, removed, width, capacity):
    """The pages after adding entries and removing sorted row ids, with None for one that is unchanged."""
    counts = len(pages), len(added) // native.entry_size(width), len(removed)
    page_ends, added_ends, removed_ends = (np.array([count], np.int64) for count in counts)
    data, written, sizes = native.update_buckets(
        pages, page_ends, added, added_ends, removed, removed_ends, width, capacity
    )
    updated, start = [None] * -(-int(np.frombuffer(sizes, np.int64)[1]) // capacity), 0
    for _, page, end in np.frombuffer(written, np.int64).reshape(-1, 3).tolist():
        updated[page], start = data[start:end], end
    return updated
