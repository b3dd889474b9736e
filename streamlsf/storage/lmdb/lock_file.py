"""Makes LMDB's lock file safe to open. Only for a process that does not have it open already.

Closing any descriptor of the file drops all of the process's locks on it.
"""

from __future__ import annotations

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streamlsf.descriptors import Descriptor
from streamlsf.errors import StorageError
from streamlsf.storage.index_folder import LOCK_FILE, MARKER
from streamlsf.storage.lmdb import semaphores

MAX_READERS = 4096
_BYTES = 64 * MAX_READERS + 4096  # a slot for each reader, and a header


@contextmanager
def one_opener_at_a_time(folder: Path) -> Iterator[None]:
    """The first opener resets the lock file. Were it killed doing so, one that waited would use the half."""
    with (folder / MARKER).open("rb") as marker:
        try:
            fcntl.flock(marker, fcntl.LOCK_EX)
            yield
        finally:
            fcntl.flock(marker, fcntl.LOCK_UN)  # a child forked meanwhile shares the descriptor


def prepare(folder: Path) -> bool:
    """Returns whether LMDB will use the file."""
    try:
        file = Descriptor(folder / LOCK_FILE, os.O_RDWR | os.O_CREAT)
    except OSError as refusal:
        if isinstance(refusal, PermissionError):
            raise _not_permitted(folder, refusal) from None
        if refusal.errno != errno.EROFS:
            raise
        _refuse_if_in_use(folder)
        return False
    with file:
        if _is_in_use(descriptor := file.fileno()):
            semaphores.free_before_opening(descriptor)
        # LMDB maps the file sparse, and touching a hole on a full disk is SIGBUS.
        found = os.fstat(descriptor)
        if found.st_blocks * 512 < (size := found.st_size or _BYTES) and hasattr(os, "posix_fallocate"):
            _allocate(descriptor, size)
    return True


def _not_permitted(folder: Path, refusal: PermissionError) -> StorageError:
    error = StorageError(
        f"this user has no permission to write {folder / LOCK_FILE}, as even readers must; grant it, "
        "or open the index with immutable=True if nothing is going to write to it"
    )
    error.errno = refusal.errno
    return error


def _is_in_use(descriptor: int) -> bool:
    try:
        os.lockf(descriptor, os.F_TEST, 0)
    except (BlockingIOError, PermissionError):
        return True
    return False


def _allocate(descriptor: int, size: int) -> None:
    is_new = not os.fstat(descriptor).st_size
    try:
        os.posix_fallocate(descriptor, 0, size)
    except OSError as refusal:
        if is_new:
            os.ftruncate(descriptor, 0)  # the next opener must not take a part for the whole
        if refusal.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # the file system has no such call
            raise


def _refuse_if_in_use(folder: Path) -> None:
    """On a read-only mount LMDB goes without locks, so a writer would reuse the pages being read."""
    with suppress(FileNotFoundError), (folder / LOCK_FILE).open("rb") as file:
        if _is_in_use(file.fileno()):
            raise StorageError(
                f"{folder} is on a read-only mount, but is open elsewhere through a writable one; mount it "
                "writable and open it with readonly=True, or with immutable=True if nothing writes to it"
            )
