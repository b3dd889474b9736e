"""Build the sdist and the manylinux wheels for x86-64 and ARM into dist/, and check them.

    python -m tools.packaging.wheels [--python PROGRAM]...

auditwheel checks what the wheels need of the system, and abi3audit that they keep to Python's stable ABI.
The wheel for this machine is installed with no compiler in reach, and runs the demo and a check of reference
counts. The C is also compiled and linked for macOS. `python -m tools.arm --wheel FILE` tests the ARM wheel.

Needs Debian or Ubuntu with gcc, gcc-aarch64-linux-gnu and libc6-dev-arm64-cross. The first run installs the
packaging tools into build/.
"""

from __future__ import annotations

import argparse
import platform
import sys
import tempfile
from pathlib import Path

from tools.packaging.check_install import check_demo
from tools.packaging.commands import ROOT, new_environment, run
from tools.packaging.cross import ARCHITECTURES, build_sdist, macos_wheel, manylinux_wheel, packaging_tools

# Python 3.11 aborts if the extension returns None so often without taking a reference.
KEEPS_REFERENCES = """
from streamlsf.kernels import PATH, native
for _ in range(100_000):
    native.use_path(PATH)
"""


def audit_abi(wheel: Path) -> None:
    run(ROOT, packaging_tools() / "abi3audit", "--strict", wheel)


def check_without_compiler(wheel: Path, python: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder).resolve()
        programs = new_environment(scratch / "environment", python)
        alone = {"PATH": str(programs)}
        run(scratch, programs / "pip", "install", "--only-binary=:all:", wheel, **alone)
        version = check_demo(scratch, programs, 20_000, **alone)
        run(scratch, programs / "python", "-c", KEEPS_REFERENCES, **alone)
        return f"{run(scratch, programs / 'python', '--version').strip()}, {version}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--python", action="append", metavar="PROGRAM", help="to install on (default: this one)"
    )
    pythons = parser.parse_args().python or [sys.executable]
    dist = ROOT / "dist"
    dist.mkdir(exist_ok=True)
    sdist = build_sdist(dist)
    for architecture in ARCHITECTURES:
        wheel = manylinux_wheel(sdist, architecture, dist)
        audit_abi(wheel)
        print(f"built and audited: {wheel.relative_to(ROOT)}, {wheel.stat().st_size // 1024} KiB", flush=True)
        if architecture == platform.machine():
            for python in pythons:
                print(f"ran without a compiler: {check_without_compiler(wheel, python)}", flush=True)
    for architecture in ARCHITECTURES:
        with tempfile.TemporaryDirectory() as scratch:
            audit_abi(macos_wheel(sdist, architecture, Path(scratch)))
        print(f"compiled, linked and audited, but not run: macOS on {architecture}", flush=True)


if __name__ == "__main__":
    main()
