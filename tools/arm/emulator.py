"""An ARM Python that runs under QEMU. It is unpacked into a folder, and changes nothing on the system."""

from __future__ import annotations

import shlex
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from tools.packaging.commands import ROOT, require, run

QEMU = "qemu-aarch64"
HOME = ROOT / "build" / "arm"
# The processors of Graviton 2 and of Raspberry Pi 4, and the paths that each must offer.
CPUS = {"neoverse-n1": ["neon-dotprod", "neon", "portable"], "cortex-a72": ["neon", "portable"]}


def unpack_debian_packages(target: Path, *packages: str) -> None:
    """With all that they depend on. apt gets a state of its own, in which nothing is installed."""
    require("apt-get", "apt")
    with tempfile.TemporaryDirectory() as folder:
        state = Path(folder)
        for part in ("lists", "archives"):
            (state / part / "partial").mkdir(parents=True)
        (state / "status").touch()
        options = {
            "APT::Architecture": "arm64",
            "APT::Architectures": "arm64",
            "Dir::State": state,
            "Dir::State::status": state / "status",
            "Dir::Cache": state,
            "Debug::NoLocking": "true",
        }
        apt = ["apt-get", *(f"--option={name}={value}" for name, value in options.items())]
        run(state, *apt, "update")
        run(state, *apt, "install", "--yes", "--download-only", "--no-install-recommends", *packages)
        for archive in state.glob("archives/*.deb"):
            run(state, "dpkg", "--extract", archive, target)
    if not (target / "lib").exists():
        (target / "lib").symlink_to("usr/lib")


def install(system: Path, target: Path, *arguments: str | Path) -> None:
    """This machine's pip installs wheels for the ARM Python."""
    version = (system / "usr/bin/python3").resolve().name.removeprefix("python")
    platforms = ["--platform=manylinux_2_28_aarch64", "--platform=manylinux2014_aarch64"]
    options = [*platforms, "--python-version", version, "--only-binary=:all:", "--target", target]
    run(HOME, sys.executable, "-m", "pip", "install", *options, *arguments)


def arm_python(wheel: Path) -> Path:
    """A script that starts Python with the wheel and the test dependencies. QEMU_CPU picks the processor."""
    require(QEMU, "qemu-user")
    system, dependencies, package = HOME / "system", HOME / "dependencies", HOME / "package"
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = project["project"]["dependencies"] + project["tool"]["cibuildwheel"]["test-requires"]
    stamp = HOME / "installed"
    if not stamp.exists() or stamp.read_text().splitlines() != wanted:
        shutil.rmtree(HOME, ignore_errors=True)
        HOME.mkdir(parents=True)
        unpack_debian_packages(system, "python3", "libstdc++6")
        install(system, dependencies, *wanted)
        stamp.write_text("\n".join(wanted))
    shutil.rmtree(package, ignore_errors=True)
    install(system, package, "--no-deps", wheel)

    # With -0 the script becomes sys.executable, so that child processes are emulated too.
    script = HOME / "python"
    variables = [f"PYTHONHOME={system}/usr", f"PYTHONPATH={package}:{dependencies}", "PYTHONSAFEPATH=1"]
    command = ["env", *variables, QEMU, "-L", system, "-0", script, system / "usr/bin/python3"]
    script.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, command))} "$@"\n')
    script.chmod(0o755)
    return script
