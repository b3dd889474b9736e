"""What an index stores and answers does not depend on the processor. tools/arm also tries that on ARM."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np

from tools.arm import exchange


def run(command, folder, **variables):
    call = [sys.executable, exchange.__file__, command, folder]
    return subprocess.run(call, env=os.environ | variables, stdout=subprocess.PIPE, check=True).stdout


def test_the_same_writes_store_the_same_bytes_without_simd(tmp_path):
    """NumPy's fastest sorts, for one, leave ties in another order with each instruction set."""
    best, plain = tmp_path / "best", tmp_path / "plain"
    run("write", best)
    shutil.copytree(best, plain)
    features = " ".join(np.show_config(mode="dicts")["SIMD Extensions"].get("found", []))
    without_simd = run("use", plain, STREAMLSF_KERNEL="portable", NPY_DISABLE_CPU_FEATURES=features)
    assert json.loads(without_simd) == json.loads(run("use", best))
