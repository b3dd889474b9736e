"""Opening LMDB's file safely, and turning its errors into ours."""

from __future__ import annotations

import errno
import os
import resource
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

import lmdb

from streamlsf.errors import CorruptIndexError, Error, StorageError
from streamlsf.kernels import native
from streamlsf.storage.folder import DATA_FILE, replacing
from streamlsf.storage.values import Txn

FAULTS = (lmdb.Error, native.DamagedError, OSError)

HEADROOM = 64 * 2**30  # address space costs no disk, but all indexes of a process share 128 TiB of it
_MAX_READERS = 4096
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
        return StorageError(f"{folder} has {_MAX_READERS:,} reads under way, the limit; close some snapshots")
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
    if isinstance(problem, FAULTS) and not isinstance(problem, Error):
        raise _translated(problem, folder) from problem
    raise problem


def _passed_through_us(problem: BaseException) -> bool:
    """Whether we caught it, unlike an error that the caller was handling at the time."""
    frame, _ = next(traceback.walk_tb(problem.__traceback__))
    return str(frame.f_globals.get("__name__")).startswith("streamlsf.")


@contextmanager
def translating(folder: Path) -> Iterator[None]:
    try:
        yield
    except Exception as problem:
        raise_ours(problem, folder)


def map_size_for(used: int) -> int:
    capped = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
    size = used + max(used // 4, min(HEADROOM, 2**27)) if capped else 2 * used + HEADROOM
    return -(-size // 2**16) * 2**16


def used_bytes(environment: lmdb.Environment) -> int:
    return (environment.info()["last_pgno"] + 1) * environment.stat()["psize"]


def open_unchecked(folder: Path, size: int = 0, *, readonly: bool = False) -> lmdb.Environment:
    return lmdb.open(
        os.fspath(folder),
        map_size=map_size_for(size),
        readonly=readonly,
        create=False,
        mode=0o666,
        metasync=False,  # a commit that must be durable syncs once more by itself
        readahead=False,  # a query reads a few scattered pages
        max_readers=_MAX_READERS,
        max_spare_txns=0,
        lib_version=0,
    )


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
    truncated = CorruptIndexError(f"{path} is cut short; restore the index from a backup")
    if (size := path.stat().st_size) < 3 * 4096:
        raise truncated
    environment = open_unchecked(folder, size, readonly=not os.access(path, os.W_OK))
    try:
        if _is_short(environment, path) and not _only_free_pages_are_missing(environment, path):
            raise truncated
    except BaseException:
        environment.close()
        raise
    return environment


def _is_short(environment: lmdb.Environment, path: Path) -> bool:
    return used_bytes(environment) > path.stat().st_size


def _only_free_pages_are_missing(environment: lmdb.Environment, path: Path) -> bool:
    """Rare and slow. `pad` mends such a file after each commit, but a crash can come in between."""
    from lmdb.verify import VerifyError, verify

    with environment.begin(write=not environment.flags()["readonly"]) as held_still:
        try:
            healthy = not _is_short(environment, path) or not verify(os.fspath(path))  # type: ignore[no-untyped-call]
        except VerifyError:
            healthy = False
        held_still.abort()
    if healthy and not environment.flags()["readonly"]:
        pad(environment, path)
    return healthy


def pad(environment: lmdb.Environment, path: Path) -> None:
    """Extends the file over last pages that LMDB freed unwritten, so that only damage leaves it short."""
    if _is_short(environment, path):
        with environment.begin(write=True):
            if _is_short(environment, path):
                os.truncate(path, used_bytes(environment))


def copy_compactly(environment: lmdb.Environment, txn: Txn, folder: Path) -> None:
    with replacing(folder / DATA_FILE) as descriptor:
        environment.copyfd(descriptor, compact=True, txn=txn)
