"""One wheel serves Python 3.11 and later, so it must not matter which Python's headers built it."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

KERNELS = Path(__file__).parents[2] / "streamlsf" / "kernels"
FLAGS = ["-c", "-O1", "-fPIC", "-std=c11", "-Wall", "-Werror", "-DNDEBUG", "-DPy_LIMITED_API=0x030B0000"]
# What is known to differ between versions, whether or not the bindings use it yet.
KNOWN_DIFFERENCES = """
#include "bindings/binding.h"
PyObject *none(void) { Py_RETURN_NONE; }
PyObject *undecided(void) { Py_RETURN_NOTIMPLEMENTED; }
PyObject *compare(int a, int b, int op) { if (op == Py_EQ && a == b) Py_RETURN_TRUE; Py_RETURN_FALSE; }
void count(PyObject *a) { Py_INCREF(a); Py_XINCREF(a); Py_XDECREF(Py_XNewRef(a)); Py_CLEAR(a); }
int parse(PyObject *a, char **text, Py_ssize_t *size) { return PyArg_Parse(a, "y#", text, size); }
"""


def installed_headers():
    """The folders of headers by version, of this Python and of those beside it, on the path or in pyenv."""
    programs = [sys.executable, *filter(None, (shutil.which(f"python3.{minor}") for minor in range(11, 30)))]
    prefixes = [Path(program).resolve().parents[1] for program in programs]
    prefixes += sorted(Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser().glob("versions/*"))
    found = {
        header.parent.name: header.parent
        for prefix in prefixes
        for header in prefix.glob("include/python3.[1-9][0-9]/Python.h")
        if header.parent.name >= "python3.11"
    }
    return found | {f"python3.{sys.version_info.minor}": Path(sysconfig.get_path("include"))}


def test_every_version_of_the_headers_gives_the_same_machine_code(tmp_path):
    headers = installed_headers()
    if len(headers) < 2:
        pytest.skip("needs the headers of two versions of Python")
    (tmp_path / "known.c").write_text(KNOWN_DIFFERENCES)
    sources = [tmp_path / "known.c", *KERNELS.glob("bindings/*.c")]
    for version, folder in headers.items():
        (tmp_path / version).mkdir()
        subprocess.run(
            ["cc", *FLAGS, "-I", folder, "-I", KERNELS, *sources], cwd=tmp_path / version, check=True
        )

    def machine_code(version, source):
        return (tmp_path / version / f"{source.stem}.o").read_bytes()

    differing = [
        (version, source.name)
        for version in headers
        for source in sources
        if machine_code(version, source) != machine_code(min(headers), source)
    ]
    assert differing == [], "define the macros that differ in bindings/stable_abi.h"
