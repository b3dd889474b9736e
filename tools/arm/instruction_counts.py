"""Count the ARM instructions of each hot loop on each path, under emulation.

    python -m tools.arm.instruction_counts [--dim 256]

The counts only estimate speed: instructions differ in cost, and memory is not modelled.
Needs Debian's qemu-user, gcc-aarch64-linux-gnu and libc6-dev-arm64-cross.
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from tools.arm.emulator import QEMU
from tools.common import table
from tools.packaging.commands import ROOT, require, run
from tools.packaging.cross import gcc

KERNELS = ROOT / "streamlsf" / "kernels"
# The flags of setup.py, and Python's own -fwrapv.
FLAGS = "-std=c11 -O3 -fPIC -fwrapv -ffp-contract=off -fno-math-errno -fno-trapping-math -fno-strict-aliasing"
# The loops that a query spends most of its time in must take so many times fewer than on the portable path.
LEAST_GAIN, MAIN_LOOPS = 3, ("scan 256 entries", "score 256 filters for one vector")

Counts = dict[str, dict[str, int]]  # by loop and path


def between_marks(trace: Iterable[str]) -> Iterator[int]:
    """A line of the trace is one instruction, and ends with the name of its function."""
    start = 0
    for number, line in enumerate(trace):
        if line.endswith(" start_counting\n"):
            start = number + 1
        elif line.endswith(" stop_counting\n") and start:
            yield number - start
            start = 0


def count_instructions(dim: int) -> Counts:
    require(QEMU, "qemu-user")
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        sources = [Path(__file__).with_name("hot_loops.c"), *KERNELS.glob("simd/*.c")]
        run(scratch, gcc("aarch64"), *FLAGS.split(), "-static", "-I", KERNELS, *sources, "-lm", "-o", "loops")
        stepping = "-one-insn-per-tb" if "-one-insn-per-tb" in run(scratch, QEMU, "-h") else "-singlestep"
        tracing = [stepping, "-d", "exec,nochain", "-D", "trace"]
        calls = run(scratch, QEMU, "-cpu", "neoverse-n1", *tracing, "./loops", str(dim)).splitlines()
        counts: Counts = {}
        with (scratch / "trace").open() as trace:
            for call, count in zip(calls, between_marks(trace), strict=True):
                path, loop = call.split("\t")
                counts.setdefault(loop, {})[path] = count
    return counts


def report(dim: int) -> None:
    """Prints the table, and ends the program if a main loop gains too little."""
    counts, paths = count_instructions(dim), ["neon", "neon-dotprod"]
    gains = {loop: {path: row["portable"] / row[path] for path in paths} for loop, row in counts.items()}
    rows = [
        [loop, f"{row['portable']:,}", *(f"{row[path]:,} ({gains[loop][path]:.1f}×)" for path in paths)]
        for loop, row in counts.items()
    ]
    print(table([f"instructions at {dim} dimensions", "portable", *paths], rows))
    if slow := [loop for loop in MAIN_LOOPS if gains[loop]["neon-dotprod"] < LEAST_GAIN]:
        raise SystemExit(f"less than {LEAST_GAIN}× fewer instructions than the portable path: {slow}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--dim", type=int, default=256, help="a multiple of 64")
    report(parser.parse_args().dim)
