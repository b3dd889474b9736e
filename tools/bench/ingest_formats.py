"""Compare `streamlsf ingest` on each file format with the Python interface on an array in memory.

    python -m tools.bench.ingest_formats DATA_FOLDER [--set glove100] [--rows 200000] [--text]

Every run fills a new index in durable batches of 1,000, and is timed from opening to closing. The runs take
turns, and the median of the rounds counts. The command runs in this process, so neither side pays for
starting Python. Exits with status 1 if a binary format falls below 70% of the Python rate.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import shutil
import statistics
import struct
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import safetensors.numpy

import streamlsf
from streamlsf import cli
from tools import common

TARGET = 0.7
TEXT_SUFFIXES = (".jsonl", ".csv", ".txt", ".json")


def write_binary_files(folder: Path, vectors: np.ndarray) -> dict[str, np.ndarray]:
    """Returns the vectors that each file holds: the 8-bit formats hold rounded ones."""
    rows, dim = vectors.shape
    signed = np.round(127 * vectors / np.abs(vectors).max(axis=1, keepdims=True)).astype(np.int8)
    unsigned = (signed.astype(np.int16) + 128 * (signed.min() < 0)).astype(np.uint8)
    held = {"fvecs": vectors, "bvecs": unsigned, "fbin": vectors, "u8bin": unsigned, "i8bin": signed}
    for suffix, array in held.items():
        if suffix.endswith("vecs"):
            content = np.hstack(
                [np.full((rows, 1), dim, "<i4").view(np.uint8), array.view(np.uint8)]
            ).tobytes()
        else:
            content = struct.pack("<II", rows, dim) + array.tobytes()
        (folder / f"v.{suffix}").write_bytes(content)
    np.save(folder / "v.npy", vectors)
    with h5py.File(folder / "v.hdf5", "w") as file:
        file["train"] = vectors
    lists = pa.ListArray.from_arrays(np.arange(rows + 1) * dim, vectors.ravel())
    table = pa.table({"id": np.arange(rows), "vector": lists})
    pq.write_table(table, folder / "v.parquet")
    pyarrow.feather.write_feather(table, folder / "v.arrow")
    np.savez(folder / "v.npz", vectors)
    safetensors.numpy.save_file({"vectors": vectors}, folder / "v.safetensors")
    words = (b"w%d %b\n" % (number, vector.astype("<f4").tobytes()) for number, vector in enumerate(vectors))
    (folder / "v.bin").write_bytes(b"%d %d\n" % (rows, dim) + b"".join(words))
    held |= dict.fromkeys(("npy", "npz", "safetensors", "hdf5", "parquet", "arrow", "bin"), vectors)
    return {f".{suffix}": array for suffix, array in held.items()}


def write_text_files(folder: Path, vectors: np.ndarray) -> None:
    with contextlib.ExitStack() as stack:
        jsonl, csv, glove = (stack.enter_context((folder / f"v{s}").open("w")) for s in TEXT_SUFFIXES[:3])
        print("id", *(f"v{n}" for n in range(vectors.shape[1])), sep=",", file=csv)
        for number, vector in enumerate(vectors):
            rounded = vector.astype(float).round(6).tolist()
            print(json.dumps({"id": number, "vector": rounded}), file=jsonl)
            print(",".join(map(str, [number, *rounded])), file=csv)
            print(" ".join(map(str, [f"w{number}", *rounded])), file=glove)
    (folder / "v.json").write_text(f"[{','.join((folder / 'v.jsonl').read_text().splitlines())}]")


def through_python(vectors: np.ndarray, path: Path) -> None:
    with streamlsf.open(path, vectors.shape[1]) as index:
        common.ingest(index, vectors)


def through_command(file: Path, path: Path) -> None:
    with contextlib.redirect_stderr(io.StringIO()) as messages:
        if cli.main(["ingest", str(path), str(file)]):
            raise SystemExit(messages.getvalue())


def rate(fill: Callable[[Path], None], path: Path, rows: int) -> float:
    began = time.perf_counter()
    fill(path)
    seconds = time.perf_counter() - began
    with streamlsf.open(path, readonly=True) as index:
        if len(index) != rows:
            raise SystemExit(f"the index holds {len(index):,} items, not {rows:,}")
    shutil.rmtree(path)
    return rows / seconds


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder that tools.make_datasets filled")
    parser.add_argument("--set", default="glove100", choices=common.SETS)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--text", action="store_true", help="also time the text formats, which have no target"
    )
    parser.add_argument("--scratch", type=Path, help="where to put the files and indexes")
    call = parser.parse_args()
    vectors = np.array(common.load(call.data, call.set).base[: call.rows])

    rates: dict[object, list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory(prefix="streamlsf-formats-", dir=call.scratch) as name:
        folder = Path(name)
        held = write_binary_files(folder, vectors)
        if call.text:
            write_text_files(folder, vectors)
            held |= dict.fromkeys(TEXT_SUFFIXES, vectors)
        fills = {array.dtype.name: partial(through_python, array) for array in held.values()}
        fills |= {suffix: partial(through_command, folder / f"v{suffix}") for suffix in held}
        for _ in range(call.rounds):
            for key, fill in fills.items():
                rates[key].append(rate(fill, folder / "index", len(vectors)))

    median = {key: statistics.median(values) for key, values in rates.items()}
    shares = {suffix: median[suffix] / median[array.dtype.name] for suffix, array in held.items()}
    print(f"{call.set}, {len(vectors):,} rows, median of {call.rounds}; {common.hardware()}\n")
    rows = [
        [suffix, f"{median[suffix]:,.0f}", f"{median[array.dtype.name]:,.0f}", f"{shares[suffix]:.0%}"]
        for suffix, array in held.items()
    ]
    print(common.table(["file", "ingest, rows/s", "Python, rows/s", "share"], rows))
    if slow := [suffix for suffix, share in shares.items() if share < TARGET and suffix not in TEXT_SUFFIXES]:
        raise SystemExit(f"below {TARGET:.0%}: {', '.join(slow)}")


if __name__ == "__main__":
    main()
