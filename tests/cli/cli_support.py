"""Ways to run the command line, shared by its tests."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import streamlsf
from streamlsf.cli import main
from streamlsf.cli.formats.batch import Options, Source
from streamlsf.cli.formats.reading import read

INDEX = "a.lsf"


class Outcome(NamedTuple):
    out: str
    err: str


@pytest.fixture(name="run")
def run_fixture(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in a new folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(streamlsf.__file__).parent.parent))

    def run(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        outcome = Outcome(*capsys.readouterr())
        assert found == status, outcome.err
        if status:
            assert outcome.err.splitlines()[-1].startswith("streamlsf: error: ")
            assert "unexpected" not in outcome.err
        return outcome

    return run


@pytest.fixture(name="parse")
def parse_fixture(tmp_path):
    """Gives each row as (id, vector, metadata), and a bad one as its complaint."""

    def parse(name, content, batch_rows=1000, start=0, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        source = Source(
            path=str(path),
            options=Options(**options),
            batch_rows=batch_rows,
            start=start,
            on_note=parse.notes.append,
        )
        rows = []
        for batch in read(source):
            parse.ends.append(batch.end)
            for slot in range(len(batch)):
                if slot in batch.problems:
                    rows.append(batch.complaint(source, slot).removeprefix(f"{path}, "))
                else:
                    rows.append(
                        (batch.ids and batch.ids[slot], batch.vectors[slot].tolist(), batch.metadata[slot])
                    )
        return rows

    parse.notes, parse.ends = [], []
    return parse


def start(*arguments, **pipes):
    # A shell's background job ignores SIGINT, and its children would too.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen([sys.executable, "-m", "streamlsf", *map(str, arguments)], **pipes)
    finally:
        signal.signal(signal.SIGINT, inherited)


def random_rows(count, seed=0, dim=8):
    return np.random.default_rng(seed).normal(size=(count, dim)).astype(np.float32)


def write_jsonl(path, records):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))


def stored(path=INDEX):
    with streamlsf.open(path, readonly=True) as index:
        return {item.id: item for item in index.items()}


def assert_holds(ids, vectors):
    """The index holds just these ids, each with the direction of its vector."""
    items = stored()
    assert items.keys() == set(ids)
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    np.testing.assert_allclose([items[item_id].vector for item_id in ids], units, atol=1e-6)


def wait_for_items(count):
    """Returns how many there were as soon as there were enough."""
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        try:
            with streamlsf.open(INDEX, readonly=True) as index:
                if (found := len(index)) >= count:
                    return found
        except streamlsf.IndexNotFoundError:
            pass
        time.sleep(0.002)
    raise AssertionError(f"the index never came to hold {count} items")
