"""Build the ARM wheel, and test it under emulation.

    python -m tools.arm [--wheel FILE] [--steps STEP...] [-- PYTEST-ARGUMENT...]

paths      Each emulated processor is offered just the paths that it has the instructions for, and runs them.
tests      The kernel and format tests pass on every path.
exchange   Indexes that are written here open there, and the reverse. Both sides give the same answers, and
           store the same bytes for the same writes.
counts     The NEON paths take fewer instructions than the portable one.

Needs Debian or Ubuntu on x86-64, with qemu-user, gcc-aarch64-linux-gnu and libc6-dev-arm64-cross. The first
run downloads Debian's ARM Python, ARM wheels and the packaging tools into build/.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tools.arm import instruction_counts
from tools.arm.emulator import CPUS, arm_python
from tools.packaging.commands import ROOT, run
from tools.packaging.cross import build_sdist, manylinux_wheel

STEPS = ("paths", "tests", "exchange", "counts")
# The fuzz tests take too long under emulation to be run by default.
TESTS = ["tests/kernels", "tests/compatibility/test_format.py", "--ignore=tests/kernels/test_fuzz.py"]
NEWEST_CPU, OLDEST_CPU = CPUS
EXCHANGE = Path(__file__).with_name("exchange.py")


def run_pytest(python: Path, scratch: Path, cpu: str, arguments: list[str]) -> None:
    """On a copy of the tests, so that they import the wheel and not the checkout."""
    shutil.copytree(ROOT / "tests", scratch / "tests", dirs_exist_ok=True)
    shutil.copy(ROOT / "pyproject.toml", scratch)
    command = [python, "-m", "pytest", "-q", "-W", "ignore::pytest.PytestConfigWarning", *arguments]
    if subprocess.run(command, cwd=scratch, env=os.environ | {"QEMU_CPU": cpu}).returncode:
        raise SystemExit(f"tests failed on {cpu}")


def check_paths(python: Path, scratch: Path) -> None:
    program = "from streamlsf.kernels import native; print(*native.paths())"
    for cpu, expected in CPUS.items():
        offered = run(scratch, python, "-c", program, QEMU_CPU=cpu).split()
        if offered != expected:
            raise SystemExit(f"{cpu} is offered {offered}, and not {expected}")
        print(f"{cpu}: {', '.join(offered)}", flush=True)
    # An instruction that the older processor lacks would end this run.
    run_pytest(python, scratch, OLDEST_CPU, ["tests/kernels/test_kernels.py", "-k", "neon and (257 or crc)"])


def check_exchange(python: Path, scratch: Path) -> None:
    def on(side: str, command: str, folder: Path) -> str:
        if side == "ARM":
            return run(scratch, python, EXCHANGE, command, folder, QEMU_CPU=NEWEST_CPU)
        return run(scratch, sys.executable, "-P", EXCHANGE, command, folder, PYTHONPATH=str(ROOT))

    for writer in ("x86", "ARM"):
        on(writer, "write", scratch / writer)
        here, there = (
            json.loads(on(side, "use", shutil.copytree(scratch / writer, scratch / f"{writer}-on-{side}")))
            for side in ("x86", "ARM")
        )
        if differing := sorted(name for name in here | there if here.get(name) != there.get(name)):
            raise SystemExit("\n".join([f"x86 and ARM differ on indexes written on {writer}:", *differing]))
        print(f"written on {writer}: all {len(here)} checksums of answers and tables agree", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--wheel", type=Path, help="to test (default: one built from the working tree)")
    parser.add_argument(
        "--steps", nargs="+", choices=STEPS, default=STEPS, metavar="STEP", help="default: all"
    )
    parser.add_argument("pytest", nargs="*", default=TESTS, metavar="PYTEST-ARGUMENT", help="for `tests`")
    call = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="streamlsf-arm-") as folder:
        scratch = Path(folder)
        wheel = call.wheel or manylinux_wheel(build_sdist(scratch), "aarch64", scratch)
        python = arm_python(wheel.resolve())
        steps = {
            "paths": lambda: check_paths(python, scratch),
            "tests": lambda: run_pytest(python, scratch, NEWEST_CPU, call.pytest),
            "exchange": lambda: check_exchange(python, scratch),
            "counts": lambda: instruction_counts.report(256),
        }
        for step in dict.fromkeys(call.steps):
            began = time.monotonic()
            steps[step]()
            print(f"passed in {time.monotonic() - began:.0f} s: {step}\n", flush=True)


if __name__ == "__main__":
    main()
