"""Opening LMDB's file safely, and turning its errors into ours."""

from __future__ import annotations

import errno
import os
import resource
import stat
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

import lmdb

from streamlsf.errors import CorruptIndexError, Error, StorageError
from streamlsf.kernels import native
from streamlsf.storage.index_folder import DATA_FILE, replacing
from streamlsf.storage.lmdb import lock_file, tree
from streamlsf.storage.lmdb.values import Txn

FAULTS = (lmdb.Error, native.DamagedError, OSError)

HEADROOM = 64 * 2**30  # address space costs no disk, but all indexes of a process share 128 TiB of it
_CAPPED_HEADROOM = 2**27  # under a limit on address space
_LEAST_HEADROOM = 2**16
_DAMAGE = (
    native.DamagedError,
    lmdb.CorruptedError,
    lmdb.PageNotFoundError,
    lmdb.InvalidError,
    lmdb.VersionMismatchError,
    lmdb.IncompatibleError,
    lmdb.CursorFullError,
)


class MapFullError(StorageError):
    """The transaction outgrew the memory map. It can be tried again in a larger one."""


def _translated(fault: Exception, folder: Path) -> Error:
    if isinstance(fault, _DAMAGE):
        return CorruptIndexError(f"{folder} is damaged: {fault}; `streamlsf verify` tells where")
    if isinstance(fault, lmdb.MapFullError):
        return MapFullError(f"the write outgrew the memory map of {folder} and was undone; try it again")
    if isinstance(fault, lmdb.ReadersFullError):
        return StorageError(
            f"{folder} has over {lock_file.MAX_READERS:,} reads under way, the limit; close some snapshots"
        )
    error = StorageError(f"cannot use {folder}: {fault}; check free space, limits and permissions")
    error.errno = (
        fault.errno if isinstance(fault, OSError) else max(getattr(fault, "code", 0), 0) or errno.EIO
    )
    return error


def raise_ours(problem: BaseException, folder: Path) -> NoReturn:
    # The frames' variables point into the map: an error reporter that printed them later could crash.
    link: BaseException | None = problem
    while link is not None and link.__traceback__ is not None and _passed_through_us(link):
        traceback.clear_frames(link.__traceback__)
        link = link.__context__
    if isinstance(problem, SystemError) and isinstance(problem.__cause__, lmdb.Error):
        problem = problem.__cause__  # how py-lmdb reports a cursor that deletes its way onto a damaged page
    if isinstance(problem, FAULTS) and not isinstance(problem, Error):
        raise _translated(problem, folder) from problem
    raise problem


def _passed_through_us(problem: BaseException) -> bool:
    """Whether we caught it, unlike an error that the caller was handling at the time."""
    frame, _ = next(traceback.walk_tb(problem.__traceback__))
    return str(frame.f_globals.get("__name__")).startswith("streamlsf.")


@contextmanager
def translating(folder: Path, damaged: Path | None = None) -> Iterator[None]:
    """`damaged` is the folder to blame for damage, if it is another."""
    try:
        yield
    except Exception as problem:
        raise_ours(problem, damaged if damaged and isinstance(problem, _DAMAGE) else folder)


def _headroom(used: int) -> int:
    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        return used + HEADROOM
    return max(used // 4, min(HEADROOM, _CAPPED_HEADROOM))


def _map_size(used: int, headroom: int) -> int:
    return -(-(used + headroom) // 2**16) * 2**16


def _used_and_left(environment: lmdb.Environment) -> tuple[int, int]:
    info = environment.info()
    used = (info["last_pgno"] + 1) * environment.stat()["psize"]
    return used, info["map_size"] - used


def is_running_out(environment: lmdb.Environment) -> bool:
    used, left = _used_and_left(environment)
    return 2 * left < _headroom(used)


def next_map_size(environment: lmdb.Environment, *, overflowed: bool) -> int:
    used, left = _used_and_left(environment)
    return _map_size(used, max(_headroom(used), left * (1 + overflowed)))


def open_unchecked(folder: Path, size: int = 0, *, readonly: bool = False) -> lmdb.Environment:
    lock_file.prepare(folder)
    headroom = _headroom(size)
    while True:
        try:
            return lmdb.open(
                os.fspath(folder),
                map_size=_map_size(size, headroom),
                readonly=readonly,
                create=False,
                mode=0o666,
                metasync=False,  # a commit that must be durable syncs once more by itself
                readahead=False,  # a query reads a few scattered pages
                max_readers=lock_file.MAX_READERS,
                max_spare_txns=0,
                lib_version=0,
            )
        except lmdb.MemoryError as fault:
            if (headroom := headroom // 4) < _LEAST_HEADROOM:
                raise StorageError(
                    f"cannot map the {size:,} bytes of {folder}; raise the process's limit on address space"
                ) from fault


def identity(folder: Path) -> tuple[int, int]:
    try:
        found = (folder / DATA_FILE).stat()
    except FileNotFoundError:
        raise CorruptIndexError(f"{folder / DATA_FILE} is missing; restore the index from a backup") from None
    return found.st_dev, found.st_ino


def open_checked(folder: Path) -> lmdb.Environment:
    """LMDB takes an empty file for a new database, and dies by SIGBUS on a truncated one."""
    path = folder / DATA_FILE
    identity(folder)
    with path.open("rb") as file, _advising_backup(folder):
        with lock_file.one_opener_at_a_time(folder):
            commit = tree.latest_commit(file.fileno())
            size, readonly = commit.pages * commit.page_bytes, not os.access(path, os.W_OK)
            environment = open_unchecked(folder, size, readonly=readonly)
        try:
            environment.reader_check()  # with no writer about, killed readers' slots would add up
            with _begin_in_full_map(environment):
                tree.check_length(file.fileno())
            publish_last_commit(environment)
        except BaseException:
            environment.close()
            raise
    return environment


@contextmanager
def _advising_backup(folder: Path) -> Iterator[None]:
    try:
        yield
    except native.DamagedError as damage:
        raise CorruptIndexError(f"{folder} is damaged: {damage}; restore the index from a backup") from None


def _begin_in_full_map(environment: lmdb.Environment) -> lmdb.Transaction[bytes]:
    while True:
        try:
            return environment.begin()
        except lmdb.MapResizedError:
            environment.set_mapsize(next_map_size(environment, overflowed=False))


def publish_last_commit(environment: lmdb.Environment) -> None:
    """A writer killed at the very end of a commit has made it, but has not yet shown it to readers.

    Taking the write lock does. Else its successor would read the old checkpoint, and write a batch twice.
    """
    made = environment.info()["last_txnid"]
    with suppress(lmdb.MapResizedError):
        for _ in range(50):  # a live writer needs a moment
            with environment.begin() as txn:
                if txn.id() >= made or environment.flags()["readonly"]:
                    return
            time.sleep(0.001)
        environment.begin(write=True).abort()


def check_pages(folder: Path) -> None:
    """Needs an open transaction."""
    with (folder / DATA_FILE).open("rb") as file:
        tree.check_pages(file.fileno())


def copy_compactly(environment: lmdb.Environment, txn: Txn, folder: Path) -> None:
    """A file that the copy replaces hands down its owner and mode."""
    path = folder / DATA_FILE
    with replacing(path) as descriptor:
        with suppress(FileNotFoundError):
            old = path.stat()
            with suppress(PermissionError):
                os.fchown(descriptor, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
            os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
        environment.copyfd(descriptor, compact=True, txn=txn)
