"""Install the wheel, the sdist and the git checkout, each into a clean environment, and run the demo there.

    python -m tools.packaging.check_install [wheel] [sdist] [git]

Everything is built from a fresh clone of the last commit, so neither an uncommitted file nor a library
compiled in the checkout can hide a gap in the packaging. Needs git, a C compiler and a package index.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from pathlib import Path

from tools.common import table
from tools.packaging.commands import ROOT, new_environment, run

KINDS = ("wheel", "sdist", "git")
INSTALLED_WHOLE = """
import pathlib, sys, streamlsf
package = pathlib.Path(streamlsf.__file__).parent
assert package.is_relative_to(sys.prefix), f"streamlsf was imported from {package}"
assert (package / "py.typed").exists(), "py.typed was not installed"
"""


def build(scratch: Path, clone: Path) -> dict[str, str]:
    programs = new_environment(scratch / "builder")
    run(scratch, programs / "pip", "install", "build")
    # This makes the wheel out of the sdist, so a file that the sdist lacks shows here.
    run(scratch, programs / "python", "-m", "build", "--outdir", scratch / "dist", clone)
    (wheel,), (sdist,) = (scratch / "dist").glob("*.whl"), (scratch / "dist").glob("*.tar.gz")
    return {"wheel": str(wheel), "sdist": str(sdist)}


def check_demo(scratch: Path, programs: Path, lines: int, **variables: str) -> str:
    """Returns the version and the kernel path that the environment's streamlsf reports."""
    run(scratch, programs / "python", "-c", INSTALLED_WHOLE, **variables)
    run(scratch, programs / "pip", "check", **variables)
    print(run(scratch, programs / "streamlsf", "demo", "--lines", str(lines), **variables), file=sys.stderr)
    return run(scratch, programs / "streamlsf", "--version", **variables).strip()


def check(scratch: Path, kind: str, requirement: str, lines: int) -> list[str]:
    programs = new_environment(scratch / kind)
    began = time.monotonic()
    run(scratch, programs / "pip", "install", requirement)
    seconds = time.monotonic() - began
    version = check_demo(scratch, programs, lines)
    return [kind, requirement.rpartition("/")[2], f"{seconds:.0f} s", version]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("kinds", nargs="*", metavar="KIND", help="wheel, sdist or git (default: all three)")
    parser.add_argument("--lines", type=int, default=20_000, help="that each demo indexes")
    call = parser.parse_args()
    kinds = list(dict.fromkeys(call.kinds or KINDS))
    if unknown := set(kinds) - set(KINDS):
        parser.error(f"unknown kind {unknown.pop()!r}")
    if run(ROOT, "git", "status", "--porcelain"):
        print("Uncommitted changes are not part of this check.", file=sys.stderr)
    with tempfile.TemporaryDirectory(prefix="streamlsf-install-") as folder:
        scratch = Path(folder).resolve()
        clone = scratch / "checkout"
        run(scratch, "git", "clone", "--quiet", ROOT, clone)
        requirements = {"git": f"git+{clone.as_uri()}"} | ({} if kinds == ["git"] else build(scratch, clone))
        rows = [check(scratch, kind, requirements[kind], call.lines) for kind in kinds]
    print(table(["demo passed from", "source", "install time", "installed"], rows))


if __name__ == "__main__":
    main()
