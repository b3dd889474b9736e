"""Builds wheels for other systems and processors, without containers.

For Linux, GCC compiles, as it does in a build from source, and Zig links, because it knows the symbols of old
versions of glibc. For macOS, Zig does both. setup.py calls them, so the flags are those of any other build.
"""

from __future__ import annotations

import shlex
import shutil
import sysconfig
import tempfile
import tomllib
import zipfile
from pathlib import Path

from tools.packaging.commands import ROOT, new_environment, require, run

ARCHITECTURES = {"x86_64": "gcc-x86-64-linux-gnu", "aarch64": "gcc-aarch64-linux-gnu libc6-dev-arm64-cross"}
GLIBC, MACOS = "2.17", "11.0"
# Prints the symbols that a Mach-O file binds to no library. Zig gives those the number 0, and Apple 254.
LIST_UNBOUND_SYMBOLS = """
import sys
from macholib.MachO import MachO
from macholib.SymbolTable import SymbolTable
for entry, name in SymbolTable(MachO(sys.argv[1])).undefsyms:
    if entry.n_desc >> 8 & 255 in (0, 254):
        print(name.decode())
"""


def packaging_tools() -> Path:
    """The programs of the dependency group `wheels`, which are installed once under build/."""
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["dependency-groups"]["wheels"]
    folder = ROOT / "build" / f"wheel-tools-{sysconfig.get_python_version()}"
    folder.parent.mkdir(exist_ok=True)
    stamp = folder / "installed"
    if not stamp.exists() or stamp.read_text().split() != wanted:
        run(ROOT, new_environment(folder) / "pip", "install", *wanted)
        stamp.write_text("\n".join(wanted))
    return folder / "bin"


def zig_cc(target: str) -> list[str]:
    """With -I, as pip would otherwise hide the package from a build."""
    return [str(packaging_tools() / "python"), "-I", "-m", "ziglang", "cc", "-target", target]


def gcc(architecture: str) -> str:
    program = f"{architecture}-linux-gnu-gcc"
    require(program, ARCHITECTURES[architecture])
    return program


def build_sdist(output: Path) -> Path:
    """From the working tree, without the files that git ignores."""
    with tempfile.TemporaryDirectory() as scratch:
        names = run(ROOT, "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard").split("\0")
        for name in names:
            if (ROOT / name).is_file():
                Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(ROOT / name, Path(scratch, name))
        run(Path(scratch), packaging_tools() / "python", "-m", "build", "--sdist", "--outdir", "dist")
        (sdist,) = Path(scratch, "dist").iterdir()
        return Path(shutil.copy(sdist, output))


def copy_python_headers(folder: Path) -> None:
    """This Python's headers serve any 64-bit Unix, as the extension keeps to the stable ABI."""
    headers = Path(sysconfig.get_path("include"))
    shutil.copytree(headers, folder)
    # Debian's pyconfig.h only forwards to a file for the compiler's target, which need not be installed.
    own = headers.parent / sysconfig.get_config_var("MULTIARCH") / headers.name / "pyconfig.h"
    if own.exists():
        shutil.copy(own, folder)


def compile_wheel(sdist: Path, scratch: Path, platform: str, compiler: list[str], linker: list[str]) -> Path:
    copy_python_headers(scratch / "include")
    run(
        scratch,
        *(
            packaging_tools() / "pip",
            "wheel",
            "--no-deps",
            "--no-cache-dir",
            "--wheel-dir",
            "compiled",
            sdist,
        ),
        CC=shlex.join(compiler),
        LDSHARED=shlex.join([*linker, "-shared"]),
        # These replace the flags that this Python was built with, some of which suit only its own CPU.
        CFLAGS=shlex.join(["-DNDEBUG", "-fwrapv", "-Wall", "-Werror", f"-I{scratch / 'include'}"]),
        _PYTHON_HOST_PLATFORM=platform,
    )
    (wheel,) = (scratch / "compiled").iterdir()
    return wheel


def unpacked_extension(wheel: Path, folder: Path) -> Path:
    with zipfile.ZipFile(wheel) as archive:
        return Path(archive.extract("streamlsf/kernels/_native.abi3.so", folder))


def check_symbols(undefined: list[str], wheel: Path) -> None:
    """What the C library does not define must come from Python."""
    if not undefined:
        raise SystemExit(f"could not read the symbols of {wheel.name}")
    if missing := [name for name in undefined if not name.lstrip("_").startswith("Py")]:
        raise SystemExit(f"{wheel.name} needs symbols that its oldest system lacks: {', '.join(missing)}")


def manylinux_wheel(sdist: Path, architecture: str, output: Path) -> Path:
    """Builds it, and has auditwheel check and tag it."""
    compiler, tools = gcc(architecture), packaging_tools()
    libgcc = run(ROOT, compiler, "-print-libgcc-file-name").strip()  # for atomics and for CPU detection
    linker = [*zig_cc(f"{architecture}-linux-gnu.{GLIBC}"), "-s", libgcc]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        wheel = compile_wheel(sdist, scratch, f"linux-{architecture}", [compiler], linker)
        # auditwheel judges symbols by their versions, and one that the linker did not find has none.
        listing = run(scratch, f"{architecture}-linux-gnu-nm", "-Du", unpacked_extension(wheel, scratch))
        symbols = [line.split() for line in listing.splitlines()]
        check_symbols([name for kind, name in symbols if kind == "U" and "@" not in name], wheel)
        run(scratch, tools / "auditwheel", "repair", "--wheel-dir", "tagged", wheel, PATH=str(tools))
        (tagged,) = (scratch / "tagged").iterdir()
        if f"manylinux_{GLIBC.replace('.', '_')}_{architecture}" not in tagged.name:
            raise SystemExit(f"{tagged.name} needs a glibc newer than {GLIBC}")
        return Path(shutil.copy(tagged, output))


def macos_wheel(sdist: Path, architecture: str, scratch: Path) -> Path:
    """Only to show that the C compiles and links. The release workflow builds the real ones, on Macs."""
    compiler = zig_cc(f"{architecture}-macos.{MACOS}")
    linker = [*compiler, "-Wl,-undefined,dynamic_lookup"]
    platform = f"macosx-{MACOS}-{architecture.replace('aarch64', 'arm64')}"
    wheel = compile_wheel(sdist, scratch, platform, compiler, linker)
    program = packaging_tools() / "python", "-c", LIST_UNBOUND_SYMBOLS
    check_symbols(run(scratch, *program, unpacked_extension(wheel, scratch)).split(), wheel)
    return wheel
