"""`streamlsf demo`: the life of an index, on text that every machine has."""

from __future__ import annotations

import os
import signal
import sysconfig
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

import streamlsf
from streamlsf import kernels
from streamlsf.cli import arguments
from streamlsf.cli.arguments import Call, Commands, UsageError
from streamlsf.cli.console import Progress, size_text
from streamlsf.errors import Error

if TYPE_CHECKING:
    from concurrent.futures import Executor

_DIM = 256
_BATCH = 1000
_QUERIES = 200
_K = 10
_FEWEST_LINES = 3 * _BATCH
_PHRASE = "raise ValueError('the timeout must not be negative')"


def register(commands: Commands) -> None:
    parser = arguments.add_command(commands, "demo", demo, index=False)
    count = arguments.count_up_to(10**6)
    parser.add_argument(
        "--lines", type=count, default=100_000, metavar="N", help="to index (default: %(default)s)"
    )
    parser.add_argument("--phrase", default=_PHRASE, metavar="TEXT", help="the example to search for")


def demo(call: Call) -> None:
    """Index Python's own library, search it while it grows, and measure.

    Downloads nothing, and works in a temporary folder that it removes.
    """
    if call.lines < _FEWEST_LINES or len(call.phrase) < 3:
        raise UsageError(
            f"the demo needs --lines of {_FEWEST_LINES} or more, and a --phrase of 3 letters or more"
        )
    lines = list(islice(_library_lines(), call.lines + _QUERIES))
    if len(lines) < _FEWEST_LINES + _QUERIES:
        raise Error("this Python has too little of its library in source form for the demo")
    # The queries are lines from all over the library that are left out of the index.
    held_out = set(np.linspace(0, len(lines) - 1, _QUERIES, dtype=int).tolist())
    queries = _embed([lines[row]["text"] for row in sorted(held_out)])
    lines = [line for row, line in enumerate(lines) if row not in held_out]
    _say(f"1. Embedding {len(lines):,} lines of Python's library by their hashed 3-grams ({_DIM}-d).")
    texts = [line["text"] for line in lines]
    vectors = np.concatenate(
        [_embed(texts[start : start + _BATCH]) for start in range(0, len(texts), _BATCH)]
    )

    with tempfile.TemporaryDirectory(prefix="streamlsf-demo-") as folder:
        path = str(Path(folder, "library.lsf"))
        with streamlsf.open(path, _DIM) as index:
            _write_beside_a_reader(index, path, vectors, lines, queries)
            deleted = _search_and_delete(index, _embed([call.phrase])[0], call.phrase)
            index.optimize()
        _say("5. Restarting: the writer has closed the index, and a new process opens it.")
        kept = np.array([row for row, line in enumerate(lines) if line["file"] != deleted])
        with _new_process() as process:
            opening, seconds, found, size = process.submit(_reopen, path, queries, len(kept)).result()
        _say(f"   {len(kept):,} items, {size_text(size)}; verified; first answer in {1e3 * opening:.1f} ms.")
    _compare_with_scan(vectors, kept, queries, found, seconds)


def _say(text: str) -> None:
    print(text, flush=True)


def _library_lines() -> Iterator[dict[str, str]]:
    root = Path(sysconfig.get_path("stdlib"))
    left_out = {"site-packages", "dist-packages", "test", "tests", "encodings", "pydoc_data"}
    packages = sorted(folder for folder in root.iterdir() if folder.is_dir() and folder.name not in left_out)
    seen = set()
    for path in [
        *sorted(root.glob("*.py")),
        *(path for folder in packages for path in sorted(folder.rglob("*.py"))),
    ]:
        for line in path.read_text("utf-8", errors="replace").splitlines():
            text = " ".join(line.split())
            if 20 <= len(text) <= 120 and len(set(text)) > 8 and text not in seen:
                seen.add(text)
                yield {"file": str(path.relative_to(root)), "text": text}


def _embed(texts: Sequence[str]) -> NDArray[np.float32]:
    """Each 3-gram adds 1 or -1 to the component that its hash picks."""
    encoded = [f" {text.lower()} ".encode(errors="replace") for text in texts]
    letters = np.frombuffer(b"".join(encoded), np.uint8).astype(np.uint64)
    rows = np.repeat(np.arange(len(texts)), [len(text) for text in encoded])
    inside = rows[:-2] == rows[2:]
    grams = (letters[:-2] << 16 | letters[1:-1] << 8 | letters[2:])[inside]
    hashes = (grams * np.uint64(0x9E3779B97F4A7C15) >> 40).astype(np.int64)
    cells = rows[2:][inside] * _DIM + (hashes >> 1) % _DIM
    sums = np.bincount(cells, 2.0 * (hashes & 1) - 1, len(texts) * _DIM).reshape(len(texts), _DIM)
    return np.asarray(sums / np.linalg.norm(sums, axis=1, keepdims=True), np.float32)


def _new_process() -> Executor:
    # Imported here to keep the start of every other command quick.
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_parent)


def _follow_parent() -> None:
    """Leaves Ctrl-C to the first process, and ends when that one does, even if it is killed."""
    import multiprocessing

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


def _write_beside_a_reader(
    index: streamlsf.Index,
    path: str,
    vectors: NDArray[np.float32],
    lines: list[dict[str, str]],
    queries: NDArray[np.float32],
) -> None:
    _say(f"2. Writing them in durable commits of {_BATCH:,}, while a second process searches.")
    with _new_process() as process:
        process.submit(_embed, ["wait until it has started"]).result()
        reader = process.submit(_search_until_written, path, queries)
        try:
            with Progress("writing") as progress:
                for start in range(0, len(lines), _BATCH):
                    stop = min(start + _BATCH, len(lines))
                    index.insert(range(start, stop), vectors[start:stop], lines[start:stop])
                    progress.advance(stop - start, stop / len(lines))
            _say(f"   writer: {len(lines) / progress.seconds:,.0f} lines a second, upkeep included.")
        finally:
            with index.transaction() as tx:
                tx.set_checkpoint("written", True)
        latencies, sizes = reader.result()
    _say(
        f"   reader: {len(latencies):,} searches meanwhile, median {1e6 * np.median(latencies):,.0f} us; "
        f"it saw the index at {len(sizes):,} sizes from {min(sizes):,} to {max(sizes):,}."
    )


def _search_until_written(path: str, queries: NDArray[np.float32]) -> tuple[list[float], set[int]]:
    latencies: list[float] = []
    sizes = set()
    with streamlsf.open(path, readonly=True) as index:
        while not latencies or not index.checkpoint("written"):
            began = time.perf_counter()
            index.search(queries[len(latencies) % len(queries)], _K)
            latencies.append(time.perf_counter() - began)
            sizes.add(len(index))
    return latencies, sizes


def _search_and_delete(index: streamlsf.Index, query: NDArray[np.float32], phrase: str) -> str:
    """Returns the file whose lines it has deleted."""

    def show() -> list[str]:
        found = [(hit.similarity, hit.metadata or {}) for hit in index.search(query, 3, metadata=True)]
        for similarity, line in found:
            _say(f"   {similarity:.3f}  {line['file']}: {line['text']}")
        return [line["file"] for _, line in found]

    _say(f"3. Searching for: {phrase}")
    best = show()[0]
    _say(f"4. Deleting the {index.delete(where={'file': best}):,} lines of {best}, and searching again.")
    if best in show():
        raise Error("a search returned a deleted line")
    return best


def _reopen(path: str, queries: NDArray[np.float32], items: int) -> tuple[float, float, list[list[int]], int]:
    began = time.perf_counter()
    with streamlsf.open(path, readonly=True) as index:
        index.search(queries[0], _K)
        opening = time.perf_counter() - began
        if problems := index.verify().problems + ([] if len(index) == items else [f"{len(index):,} items"]):
            raise Error(f"the reopened index is not as it was left: {problems[0]}")
        began = time.perf_counter()
        answers = [index.search(query, _K) for query in queries]
        seconds = (time.perf_counter() - began) / len(queries)
        return opening, seconds, [[int(i) for i in hits.ids] for hits in answers], index.stats().size_bytes


def _compare_with_scan(
    vectors: NDArray[np.float32],
    kept: NDArray[np.int64],
    queries: NDArray[np.float32],
    found: list[list[int]],
    seconds: float,
) -> None:
    _say(f"6. Checking that process's answers to {len(queries)} unseen lines against a NumPy scan.")
    stored = vectors[kept]
    cutoffs, scan = [], np.inf
    for query in queries:
        began = time.perf_counter()
        cutoffs.append(np.partition(stored @ query, -_K)[-_K])
        # The best time, since NumPy's threads stall on a busy machine and would flatter the index.
        scan = min(scan, time.perf_counter() - began)
    # Similar lines often tie, and any that ties with the k-th is as good an answer.
    right = sum(
        int((np.isin(ids, kept) & (vectors[ids] @ query >= cutoff - 1e-6)).sum())
        for ids, query, cutoff in zip(found, queries, cutoffs, strict=True)
    )
    _say(f"   recall@{_K} {right / (_K * len(queries)):.3f}, for the default target of 0.95.")
    _say(
        f"   {1e6 * seconds:,.0f} us a query on the {kernels.PATH} kernel; "
        f"the fastest scan took {1e6 * scan:,.0f} us, {scan / seconds:.1f} times as long."
    )
