"""Keeps pickles of release 0.1.0 loading. A pickle names the module of each object, and some have moved."""

import sys
from types import ModuleType

from streamlsf.api.index import Index, open
from streamlsf.api.read_calls import ReadCalls
from streamlsf.api.snapshot import Snapshot
from streamlsf.api.transaction import Transaction
from streamlsf.api.write_calls import WriteCalls
from streamlsf.storage.lmdb.data_file import MapFullError

_MOVED: dict[str, dict[str, object]] = {
    "streamlsf.index": {"Index": Index, "open": open},
    "streamlsf.reads": {"Reads": ReadCalls},
    "streamlsf.snapshot": {"Snapshot": Snapshot},
    "streamlsf.storage.data_file": {"MapFullError": MapFullError},
    "streamlsf.transaction": {"Transaction": Transaction},
    "streamlsf.writes": {"Writes": WriteCalls},
}


def register_old_modules() -> None:
    for name, members in _MOVED.items():
        vars(sys.modules.setdefault(name, ModuleType(name, __doc__))).update(members)
