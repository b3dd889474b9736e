"""Installs a released version from git history, and runs Python programs on it.

python -m tools.packaging.released VERSION PROGRAM.py [ARGUMENT...]
"""

from __future__ import annotations

import fcntl
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
COMMITS = {"0.1.0": "dc03a45", "0.2.0": "18a6615"}


def is_in_history(version: str) -> bool:
    """False in an sdist or a shallow clone."""
    command = ["git", "-C", ROOT, "cat-file", "-e", COMMITS[version]]
    return (ROOT / ".git").exists() and subprocess.run(command, capture_output=True).returncode == 0


def installed(version: str) -> Path:
    """The folder that holds the release's package. It is built once, and kept under build/."""
    target = ROOT / "build" / f"streamlsf-{version}"
    target.parent.mkdir(exist_ok=True)
    with (target.parent / "released.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # tests run in several processes
        if not target.exists():
            with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
                archive, package = Path(scratch, "source.tar"), Path(scratch, "package")
                export = ["git", "-C", ROOT, "archive", "--prefix=source/", "-o", archive, COMMITS[version]]
                subprocess.run(export, check=True)
                install = ["install", "--quiet", "--no-deps", "--target", package, archive]
                subprocess.run([sys.executable, "-m", "pip", *install], check=True)
                package.rename(target)
    return target


def text_of(version: str, file: str) -> str:
    """One of the release's files, by its path in the repository."""
    return subprocess.check_output(
        ["git", "-C", ROOT, "show", f"{COMMITS[version]}:{file}"], encoding="utf-8"
    )


def start(version: str, *arguments: str | Path, **options: object) -> subprocess.Popen[str]:
    """A Python process in which `import streamlsf` gives the release. `options` go to Popen."""
    environment = os.environ | {"PYTHONPATH": os.fspath(installed(version))}
    return subprocess.Popen([sys.executable, "-P", *arguments], env=environment, text=True, **options)


if __name__ == "__main__":
    sys.exit(start(*sys.argv[1:]).wait())
