"""Opening LMDB's file safely, and turning its errors into ours."""

from __future__ import annotations

import errno
import os
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import NoReturn, cast

import lmdb

from streamlsf.descriptors import Descriptor
from streamlsf.errors import CorruptIndexError, Error, StorageError
from streamlsf.kernels import native
from streamlsf.storage.index_folder import DATA_FILE, LOCK_FILE
from streamlsf.storage.lmdb import address_space, lock_file, semaphores, tree, write_through
from streamlsf.storage.lmdb.write_lock import WriteLock

FAULTS = (lmdb.Error, native.DamagedError, OSError)

# What the map has to spare. It costs no disk, but all indexes of a process share its address space.
HEADROOM = 64 * 2**30
_CAPPED_HEADROOM = 2**27  # under a limit on address space
_SMALLEST_SHARE = 2**20
_LEAST_HEADROOM = 2**16
_OPEN_RETRIES = 20
_DAMAGE = (
    native.DamagedError,
    lmdb.CorruptedError,
    lmdb.PageNotFoundError,
    lmdb.InvalidError,
    lmdb.VersionMismatchError,
    lmdb.IncompatibleError,
    lmdb.CursorFullError,
)

_locks_by_mutexes = False  # until that has been seen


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
    if "already open in this process" in str(fault):  # py-lmdb has no class for it
        return StorageError(f"{folder} is still open in this process; close every handle on it and try again")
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


def _headroom(used: int, maps: int) -> int:
    share = max(address_space.share(maps), _CAPPED_HEADROOM // maps, _SMALLEST_SHARE)
    most = min(HEADROOM, _CAPPED_HEADROOM) if address_space.is_limited() else used + HEADROOM
    return max(used // 4, min(most, share))


def _map_size(used: int, headroom: int) -> int:
    return -(-(used + headroom) // 2**16) * 2**16


def used_and_left(environment: lmdb.Environment) -> tuple[int, int]:
    """The bytes of the memory map."""
    info = environment.info()
    used = (info["last_pgno"] + 1) * environment.stat()["psize"]
    return used, info["map_size"] - used


def map_size(environment: lmdb.Environment, maps: int, least_headroom: int = 0) -> int:
    """For one of so many indexes that this process has open."""
    used, _ = used_and_left(environment)
    return _map_size(used, max(_headroom(used, maps), least_headroom))


def open_unchecked(folder: Path) -> lmdb.Environment:
    """For a new index, which nobody else has open. Its first commit is small."""
    lock_file.prepare(folder)
    return _open(folder, 0, _SMALLEST_SHARE, readonly=False, lock=True)


def _open(folder: Path, size: int, headroom: int, *, readonly: bool, lock: bool) -> lmdb.Environment:
    writes_through, retries = not readonly and write_through.is_needed(folder), _OPEN_RETRIES
    while True:
        try:
            environment = lmdb.open(
                os.fsencode(folder),  # it encodes a str only if that is valid UTF-8
                map_size=_map_size(size, headroom),
                readonly=readonly,
                lock=lock,
                create=False,
                mode=0o666,
                sync=not writes_through,
                metasync=False,  # a commit that must be durable syncs once more by itself
                readahead=False,  # a query reads a few scattered pages
                max_readers=lock_file.MAX_READERS,
                max_spare_txns=0,
                lib_version=0,
            )
            break
        except lmdb.MemoryError as fault:
            if (headroom := headroom // 4) < _LEAST_HEADROOM:
                raise StorageError(
                    f"cannot map the {size:,} bytes of {folder}; raise the process's limit on address space"
                ) from fault
        except lmdb.Error as fault:
            # The last process to close the index has removed its semaphores while this one waited for it.
            if getattr(fault, "code", 0) != errno.ENOENT or not lock or not retries or not identity(folder):
                raise
            retries -= 1
    if writes_through:
        return cast(lmdb.Environment, write_through.WriteThroughEnvironment(environment, folder))
    return environment


def _with_recovery(folder: Path, open_lmdb: Callable[[], lmdb.Environment]) -> lmdb.Environment:
    """Only the lock file of an open environment tells how this build of LMDB locks."""
    global _locks_by_mutexes
    environment = open_lmdb()
    if _locks_by_mutexes:
        return environment
    with ExitStack() as undo:
        undo.callback(environment.close)
        descriptor = undo.enter_context(Descriptor(folder / LOCK_FILE, os.O_RDWR))
        if semaphores.names_in(descriptor.fileno()):
            recovering = semaphores.RecoveringEnvironment(environment, folder, descriptor)
            undo.pop_all()
            return cast(lmdb.Environment, recovering)
    _locks_by_mutexes = True
    return open_lmdb()  # again, as closing the descriptor has dropped its locks


def identity(folder: Path) -> tuple[int, int] | None:
    """Of the data file, if there is one. The system uses the number again once nobody has that file open."""
    try:
        found = os.stat(f"{folder}{os.sep}{DATA_FILE}")
    except (FileNotFoundError, NotADirectoryError):
        return None
    return found.st_dev, found.st_ino


def missing(folder: Path) -> CorruptIndexError:
    return CorruptIndexError(f"{folder / DATA_FILE} is missing; restore the index from a backup")


def open_checked(folder: Path, maps: int = 1, *, immutable: bool = False) -> lmdb.Environment:
    """LMDB takes an empty file for a new database, and dies by SIGBUS on a truncated one."""
    path = folder / DATA_FILE
    if not identity(folder):
        raise missing(folder)
    with path.open("rb") as file, _advising_backup(folder):
        with nullcontext() if immutable else lock_file.one_opener_at_a_time(folder):
            commit = tree.latest_commit(file.fileno())
            lock = not immutable and lock_file.prepare(folder)
            size, readonly = commit.pages * commit.page_bytes, not (lock and os.access(path, os.W_OK))
            open_lmdb = partial(_open, folder, size, _headroom(size, maps), readonly=readonly, lock=lock)
            environment = _with_recovery(folder, open_lmdb) if lock else open_lmdb()
        try:
            environment.reader_check()  # with no writer about, killed readers' slots would add up
            with _begin_in_full_map(environment, maps):
                tree.check_length(file.fileno())
            publish_last_commit(environment, folder)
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


def _begin_in_full_map(environment: lmdb.Environment, maps: int) -> lmdb.Transaction[bytes]:
    while True:
        try:
            return environment.begin()
        except lmdb.MapResizedError:
            environment.set_mapsize(map_size(environment, maps))


def publish_last_commit(environment: lmdb.Environment, folder: Path) -> None:
    """A writer killed at the very end of a commit has made it, but has not yet shown it to readers.

    Beginning a write does. Else its successor would read the old checkpoint, and write a batch twice.
    """
    made = environment.info()["last_txnid"]
    with suppress(lmdb.MapResizedError):
        for attempt in range(1000):
            with environment.begin() as txn:
                if txn.id() >= made or environment.flags()["readonly"]:
                    return
            if attempt >= 50:  # a live writer needs a moment
                with closing(WriteLock(folder)) as lock:
                    if lock.try_to_take():  # or its holder is about to do this
                        environment.begin(write=True).abort()
            time.sleep(0.001)


def check_pages(folder: Path) -> None:
    """Needs an open transaction."""
    with (folder / DATA_FILE).open("rb") as file:
        tree.check_pages(file.fileno())
