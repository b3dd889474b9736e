"""The C extension, set to the best instruction set of this CPU or to the one in STREAMLSF_KERNEL."""

import os

from streamlsf.kernels import _native as native

__all__ = ["PATH", "native"]

PATH = os.environ.get("STREAMLSF_KERNEL") or native.paths()[0]
if PATH not in native.paths():
    raise ImportError(f"STREAMLSF_KERNEL is {PATH!r}, but this CPU runs only {', '.join(native.paths())}")
native.use_path(PATH)
