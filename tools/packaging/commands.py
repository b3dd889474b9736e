"""Runs other programs, and makes virtual environments."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def clean_environment() -> dict[str, str]:
    """Without the variables that could make a Python import the checkout."""
    return {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}


def run(folder: Path, *command: str | Path, **variables: str) -> str:
    """Returns the command's output, and ends the program if it fails."""
    environment = clean_environment() | variables
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{done.stdout}{done.stderr}\nfailed: {shlex.join(map(str, command))}")
    return done.stdout


def require(program: str, debian_packages: str) -> None:
    if not shutil.which(program):
        raise SystemExit(f"{program} is missing. On Debian or Ubuntu: apt-get install {debian_packages}")


def new_environment(folder: Path, python: str = sys.executable) -> Path:
    """Returns its folder of programs."""
    run(folder.parent, python, "-m", "venv", folder)
    return folder / "bin"
