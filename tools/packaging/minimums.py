"""Runs the tests with every dependency at the lowest version that pyproject.toml allows.

    python -m tools.packaging.minimums [pytest arguments]

The environment is kept in build/minimums, and made anew when pyproject.toml changes.
"""

from __future__ import annotations

import re
import shutil
import subprocess
import sys
import tomllib
from itertools import chain
from pathlib import Path

from tools.packaging.commands import ROOT, clean_environment, new_environment, run

FOLDER = ROOT / "build" / "minimums"


def pinned(requirement: str) -> str:
    """`lmdb>=3,<4` becomes `lmdb==3`."""
    match = re.fullmatch(r"([^<>=!~;]+)>=([^,;]+)[^;]*(;.*)?", requirement)
    if match is None:
        raise SystemExit(f"pyproject.toml must begin the versions of {requirement!r} with a minimum, as >=")
    return f"{match[1]}=={match[2]}{match[3] or ''}"


def minimums(pyproject: str) -> list[str]:
    project = tomllib.loads(pyproject)["project"]
    return [*map(pinned, chain(project["dependencies"], *project["optional-dependencies"].values()))]


def install(pyproject: str) -> Path:
    """Returns the environment's Python."""
    python, installed = FOLDER / "bin" / "python", FOLDER / "installed.toml"
    pip = (python, "-m", "pip", "install")
    if not installed.exists() or installed.read_text() != pyproject:
        print(f"Installing into {FOLDER} ...", file=sys.stderr)
        shutil.rmtree(FOLDER, ignore_errors=True)
        FOLDER.parent.mkdir(exist_ok=True)
        new_environment(FOLDER)
        run(ROOT, *pip, "pip>=25.1")  # the first with dependency groups
        run(ROOT, *pip, "--only-binary=:all:", *minimums(pyproject), "--group", "test", "--group", "bench")
        installed.write_text(pyproject)
    run(ROOT, *pip, "--no-deps", "--editable", ".")  # each time, since the C code may have changed
    return python


def main() -> int:
    pyproject = (ROOT / "pyproject.toml").read_text()
    print("Testing with", ", ".join(minimums(pyproject)), file=sys.stderr)
    command = [install(pyproject), "-m", "pytest", *sys.argv[1:]]
    return subprocess.run(command, cwd=ROOT, env=clean_environment()).returncode


if __name__ == "__main__":
    sys.exit(main())
