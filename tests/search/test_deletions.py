"""A reader's sorted runs hold exactly the deleted row ids."""

import numpy as np

from streamlsf.search import deletions


def test_deletes_stay_in_few_sorted_runs_and_earlier_ones_unchanged():
    row_ids, history = np.random.default_rng(0).permutation(1000).astype(np.uint64), [[]]
    for batch in np.split(row_ids, 200):
        history.append(deletions.with_deletes(history[-1], batch.tobytes()))
    for commits, held in enumerate(history):
        assert sorted(row_id for run in held for row_id in run) == sorted(row_ids[: 5 * commits])
        assert all(list(run) == sorted(run) for run in held) and len(held) <= commits.bit_length()
