"""Recovers LMDB's locks where they are POSIX semaphores, as on macOS.

One semaphore lets writers take turns, and the other is held while a reader claims its slot. A process that
is killed leaves them taken. So each is only ever waited for under a file lock, which the system does free:
whoever has that lock and finds the semaphore taken knows that its holder is dead. The exception is release
0.1.0, which knows no such file locks.
"""

from __future__ import annotations

import ctypes
import errno
import fcntl
import functools
import io
import os
import struct
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar

import lmdb

from streamlsf.descriptors import Descriptor
from streamlsf.storage import index_folder
from streamlsf.storage.index_folder import LOCK_FILE, MARKER
from streamlsf.storage.lmdb import orphaned_semaphores
from streamlsf.storage.lmdb.proxy import EnvironmentProxy

T = TypeVar("T")

# The start of LMDB 0.9's lock file: the readers' semaphore, the last commit shown to them, and the writers'.
_HEADER = struct.Struct("=8x32s8x16x32s")
_LAST_COMMIT, _LAST_COMMIT_AT = struct.Struct("=Q"), 40
_CLAIM_SECONDS = 1.0  # a live reader of release 0.1.0 has claimed its slot by then
_POLL_SECONDS = 0.001


@functools.cache
def _libc() -> ctypes.PyDLL:
    """Its calls keep the GIL. Waiting to get that back would hold up the readers of other processes."""
    library = ctypes.PyDLL(None, use_errno=True)
    library.sem_open.restype = ctypes.c_void_p
    return library


class _Semaphore:
    def __init__(self, name: bytes) -> None:
        self._calls = _libc()
        self._handle = ctypes.c_void_p(self._calls.sem_open(name, 0))
        if self._handle.value in (None, ctypes.c_void_p(-1).value):  # Linux's failure, and that of macOS
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), name.decode())

    def is_free(self) -> bool:
        """macOS cannot tell without taking it."""
        return not (self._calls.sem_trywait(self._handle) or self._calls.sem_post(self._handle))

    def free(self) -> None:
        self._calls.sem_post(self._handle)

    def close(self) -> None:
        if self._handle.value:
            handle, self._handle = self._handle, ctypes.c_void_p()
            self._calls.sem_close(handle)


def names_in(lock_file: int) -> list[bytes]:
    """Of the readers' and the writers' semaphore. There are none if LMDB uses mutexes."""
    fields = _HEADER.unpack(os.pread(lock_file, _HEADER.size, 0).ljust(_HEADER.size))
    return (
        [field.partition(b"\0")[0] for field in fields]
        if fields[0].startswith(orphaned_semaphores.PREFIXES)
        else []
    )


def free_before_opening(lock_file: int) -> None:
    """Opening LMDB begins a read. The caller has the lock on the marker."""
    if names := names_in(lock_file):
        with suppress(OSError), closing(_Semaphore(names[0])) as readers:  # LMDB will say what is wrong
            _free_from_dead_reader(readers)


def _free_from_dead_reader(readers: _Semaphore) -> None:
    deadline = time.monotonic() + _CLAIM_SECONDS
    while not readers.is_free():
        if time.monotonic() > deadline:
            readers.free()
            return
        time.sleep(_POLL_SECONDS)


class RecoveringEnvironment(EnvironmentProxy):
    """Stands in for an `lmdb.Environment`, and guards the calls that take a semaphore."""

    def __init__(self, environment: lmdb.Environment, folder: Path, lock_file: Descriptor) -> None:
        """It takes the descriptor over, as closing that early would drop LMDB's locks."""
        super().__init__(environment)
        self._lock_file, self.info = lock_file, environment.info
        self._marker, self._one_thread = io.FileIO(folder / MARKER), threading.RLock()
        self._names = names_in(lock_file.fileno())
        self._readers, self._writers = map(_Semaphore, self._names)
        orphaned_semaphores.watch(folder / LOCK_FILE, self._names[0])

    def begin(self, db: None = None, parent: None = None, write: bool = False, buffers: bool = False) -> Any:
        """A writer must have the `WriteLock`."""
        if not write:
            return self._as_only_reader(self._environment.begin, db, parent, write, buffers)
        self._free_from_dead_writer()
        return self._environment.begin(db, parent, write, buffers)

    def reader_check(self) -> int:
        return int(self._as_only_reader(self._environment.reader_check))

    def leave_to_parent(self) -> None:
        """Or this child would keep the lock that its parent was killed with."""
        self._marker.close()

    def close(self) -> None:
        self._environment.close()
        self._readers.close()
        self._writers.close()
        self._marker.close()
        self._lock_file.close()
        try:
            _Semaphore(self._names[0]).close()
        except OSError as refusal:
            if refusal.errno == errno.ENOENT:  # this process was the last, and LMDB has removed them
                orphaned_semaphores.forget(self._names[0])

    def _as_only_reader(self, call: Callable[..., T], *arguments: object) -> T:
        flock, marker = _libc().flock, self._marker.fileno()
        with self._one_thread:
            try:
                if flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB):
                    fcntl.flock(marker, fcntl.LOCK_EX)
                if not self._readers.is_free():
                    _free_from_dead_reader(self._readers)
                return call(*arguments)
            finally:
                flock(marker, fcntl.LOCK_UN)

    def _free_from_dead_writer(self) -> None:
        while not self._writers.is_free():
            if index_folder.format_in(os.pread(self._marker.fileno(), 64, 0)) == 1:
                time.sleep(_POLL_SECONDS)  # release 0.1.0 may be writing
                continue
            # It may have died between making a commit and showing it. The next would overwrite that one.
            last_commit = _LAST_COMMIT.pack(self.info()["last_txnid"])
            os.pwrite(self._lock_file.fileno(), last_commit, _LAST_COMMIT_AT)
            self._writers.free()
