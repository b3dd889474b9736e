"""A reader's sorted runs hold exactly what the log does."""

import numpy as np
import pytest

from streamlsf.search import sorted_runs


@pytest.mark.parametrize("highest", [0, 40, 2**16 - 1, 2**16, 2**64 - 1])
def test_log_runs_list_each_position_under_its_bucket(highest):
    rng, log, held = np.random.default_rng(0), [], []
    choices = np.array([highest, *(highest // share for share in range(2, 30)), 0], np.uint64)
    for size in rng.integers(60, size=50):
        names = rng.choice(choices, size)
        held = sorted_runs.with_entries(held, names, 7 + len(log))
        log += names.tolist()
        listed = [
            (position, name)
            for run in held
            for name, group in zip(run.buckets.tolist(), np.split(run.positions, run.ends[:-1]), strict=True)
            for position in group.tolist()
        ]
        assert sorted(listed) == list(enumerate(log, 7))
        assert all(run.buckets.tolist() == sorted(set(run.buckets.tolist())) for run in held)
        assert len(held) <= len(log).bit_length()


def test_deletes_stay_in_few_sorted_runs_and_earlier_ones_unchanged():
    row_ids, history = np.random.default_rng(0).permutation(1000).astype(np.uint64), [[]]
    for batch in np.split(row_ids, 200):
        history.append(sorted_runs.with_deletes(history[-1], batch))
    for commits, held in enumerate(history):
        assert sorted(row_id for run in held for row_id in run) == sorted(row_ids[: 5 * commits])
        assert all((run[1:] > run[:-1]).all() for run in held) and len(held) <= commits.bit_length()
