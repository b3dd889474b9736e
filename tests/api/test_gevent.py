"""Greenlets that share a handle, whether gevent patched threads before or after it was opened."""

import subprocess
import sys

import pytest

pytest.importorskip("gevent")

PROGRAM = """
import sys
from gevent import monkey
if sys.argv[2] == "early":
    monkey.patch_all()
import gevent, numpy as np, pytest, streamlsf
index = streamlsf.open(sys.argv[1], 16, threads=2, durability="relaxed")
if sys.argv[2] == "late":  # as under gunicorn's --preload
    monkey.patch_all()
vectors = np.random.default_rng(0).standard_normal((2400, 16))

def together(*calls):
    jobs = list(map(gevent.spawn, calls))
    assert len(gevent.joinall(jobs, timeout=60, raise_error=True)) == len(jobs)

def load(start):
    return lambda: index.upsert(range(start, start + 600), vectors[start : start + 600])

def count(name):
    for _ in range(3):
        with index.transaction() as tx:
            before = tx.checkpoint("turns") or ""
            gevent.sleep(0.002)
            with pytest.raises(streamlsf.InvalidInputError, match="transaction open"):
                index.delete([0])
            tx.set_checkpoint("turns", before + name)

def search():
    assert len(index.search_many(vectors[:100], threads=2)) == 100

together(load(0), lambda: count("a"), load(600), search, lambda: count("b"), load(1200), load(1800))
assert (len(index), sorted(index.checkpoint("turns"))) == (2400, list("aaabbb"))

def last_write():
    with index.transaction() as tx:
        gevent.sleep(0.05)
        tx.delete([0])

together(last_write, index.close)
with streamlsf.open(sys.argv[1]) as index:
    assert len(index) == 2399 and index.verify().ok
"""


@pytest.mark.parametrize("patched", ["early", "late"])
def test_greenlets_take_turns_to_write_and_close_waits_for_them(path, patched):
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, path, patched], capture_output=True, text=True, timeout=180
    )
    assert not done.returncode, done.stderr
