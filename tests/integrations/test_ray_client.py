"""A program that connects by `ray://`. It needs a cluster of its own, as the server ends the session."""

import inspect
import socket
import subprocess
import sys

import pytest

from tools.bench.sharded import LOOPBACK, local_cluster

PROGRAM = """
import sys, pytest, ray, streamlsf
from streamlsf.integrations.ray import ShardedIndex

ray.init(sys.argv[1])
with ShardedIndex("~/remote", 2, shards=1) as index:
    index.upsert(["east", "north"], [[1, 0], [0, 1]])
    assert index.search([1, 9], 1).ids == ["north"] and index.verify().ok
    for call in (index.ids, index.items, lambda: index.ingest(None)):
        with pytest.raises(streamlsf.InvalidInputError, match="ray://"):
            call()
    assert ray.get(ray.remote(lambda index: list(index.ids())).remote(index)) == ["east", "north"]
"""


def test_each_call_works_or_says_what_to_do():
    pytest.importorskip("grpc")
    server = pytest.importorskip("ray.util.client.server.server")
    with local_cluster():
        with socket.create_server((LOOPBACK, 0)) as unused:
            port = unused.getsockname()[1]
        # Older releases of Ray take the address as one string.
        is_split = "port" in inspect.signature(server.serve).parameters
        address = (LOOPBACK, port) if is_split else (f"{LOOPBACK}:{port}",)
        serving = server.serve(*address, lambda *args, **kwargs: None)  # starts no other cluster
        try:
            command = [sys.executable, "-c", PROGRAM, f"ray://{LOOPBACK}:{port}"]
            result = subprocess.run(command, capture_output=True, text=True, timeout=120)
        finally:
            serving.stop(0)
    assert result.returncode == 0, result.stderr
