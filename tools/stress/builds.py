"""Builds py-lmdb as other platforms have it, and runs the tests that could tell the difference.

    python -m tools.stress.builds [semaphores] [unpatched] [--kills 100]

`semaphores` has the locks of macOS, and gets the kill and sharing checks. `unpatched` has LMDB without
py-lmdb's patches, as distributions build it, and gets the tests of backups and compaction. Each is built from
the source of the installed version, in a scratch folder. That needs pip, a C compiler and `patch`.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import lmdb

ROOT = Path(__file__).resolve().parents[2]


class Build(NamedTuple):
    variables: dict[str, str]
    proof: str  # an expression about an open `index` that is true only on this build
    tests: list[str]


BUILDS = {
    "semaphores": Build(
        {"CFLAGS": "-O2 -DMDB_USE_POSIX_SEM"},
        "b'/MDBw' in (index.path / 'lock.mdb').read_bytes()",
        [
            "tests/storage/test_locks.py",
            "tests/storage/test_crashes.py",
            "tests/storage/test_macos.py",
            "tests/api/test_interrupts.py",
            "tests/api/test_sharing.py",
            "tests/api/test_forking.py",
            "tests/api/test_paths.py",
            "tests/admin/test_backup.py",
        ],
    ),
    "unpatched": Build(
        {"LMDB_PURE": "1"},
        "not lmdb.version(subpatch=True)[-1]",
        ["tests/admin/test_backup.py", "tests/storage/test_full_disk.py", "tests/storage/test_page_sizes.py"],
    ),
}


def python(variables: dict[str, str], *arguments: str) -> None:
    if subprocess.run([sys.executable, *arguments], cwd=ROOT, env=os.environ | variables).returncode:
        sys.exit(f"failed: python {' '.join(arguments)}")


def check(name: str, scratch: Path, kills: int) -> None:
    build = BUILDS[name]
    # Without the cache, which would hand one build's wheel to the next.
    install = ["install", "--quiet", "--no-cache-dir", "--no-deps", "--no-binary", "lmdb"]
    python(build.variables, "-m", "pip", *install, "--target", str(scratch), f"lmdb=={lmdb.__version__}")
    using = {"PYTHONPATH": os.pathsep.join([str(scratch), str(ROOT)])}
    opening = f"import lmdb, streamlsf; index = streamlsf.open({str(scratch / 'index')!r}, 2)"
    python(using, "-c", f"{opening}; assert {build.proof}, 'this is not the build that was asked for'")
    python(using, "-m", "pytest", "--quiet", *build.tests)
    if name == "semaphores" and kills:
        python(using, "-m", "tools.stress.kills", "--kills", str(kills))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("builds", nargs="*", help=f"of {', '.join(BUILDS)}; by default, all")
    parser.add_argument("--kills", type=int, default=100, help="besides those of the tests")
    options = parser.parse_args()
    if unknown := set(options.builds) - set(BUILDS):
        parser.error(f"there is no build called {unknown.pop()}")
    for name in options.builds or BUILDS:
        print(f"{name}:", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            check(name, Path(scratch), options.kills)


if __name__ == "__main__":
    main()
