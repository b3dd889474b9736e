"""The index's folder: its marker, its lock, and files that are whole after any crash."""

from __future__ import annotations

import errno
import fcntl
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from streamlsf.descriptors import Descriptor
from streamlsf.errors import (
    CorruptIndexError,
    FormatVersionError,
    IndexNotFoundError,
    InvalidInputError,
    StorageError,
)

FORMAT_VERSION = 3
MARKER = "streamlsf-format"
DATA_FILE = "data.mdb"
LOCK_FILE = "lock.mdb"
UPKEEP_LOCK_FILE = "upkeep.lock"
UNFINISHED = ".unfinished"  # ends the name of a file until it is whole
FILTER_FILE = re.compile(r"filters-(\d+)\.bin")

_RACING_SECONDS = 10.0  # creators that race each other have settled it long before
_HARMLESS = {"lost+found", ".DS_Store"}  # what file systems put into a folder that is empty to its user


def sync_file(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's own cache."""
    if not try_full_sync(descriptor):
        os.fsync(descriptor)


def try_full_sync(descriptor: int) -> bool:
    """False where the system or the file system has no F_FULLFSYNC."""
    if not hasattr(fcntl, "F_FULLFSYNC"):
        return False
    try:
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    except OSError as refusal:
        if refusal.errno in (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY):
            return False
        raise
    return True


def sync_folder(folder: Path) -> None:
    with Descriptor(folder, os.O_RDONLY) as descriptor:
        sync_file(descriptor.fileno())


def opened(folder: Path) -> Descriptor:
    """What is done through it reaches this very folder, even if another takes its path meanwhile."""
    return Descriptor(folder, os.O_RDONLY | os.O_DIRECTORY)


@contextmanager
def replacing(folder: Descriptor, name: str) -> Iterator[int]:
    """Yields a descriptor to write to. The file appears whole and synced, or not at all."""
    within, unfinished = folder.fileno(), name + UNFINISHED
    try:
        with open(unfinished, "wb", buffering=0, opener=partial(os.open, mode=0o666, dir_fd=within)) as file:
            yield file.fileno()
            sync_file(file.fileno())
        os.replace(unfinished, name, src_dir_fd=within, dst_dir_fd=within)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(unfinished, dir_fd=within)
    sync_file(within)


def write_file(folder: Descriptor, name: str, parts: Iterable[bytes | memoryview]) -> None:
    with replacing(folder, name) as descriptor, open(descriptor, "wb", closefd=False) as file:
        file.writelines(parts)


def size_of(folder: Path) -> int:
    total = 0
    for entry in os.scandir(folder):
        try:
            total += entry.stat().st_size
        except FileNotFoundError:  # a writer has just removed it
            continue
    return total


def try_to_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # a shared lock, which only some systems drop in trying
        return False
    return True


class FolderLock:
    """Shared by every process that has the index open; exclusive for creating and compacting it.

    It is on the folder, because closing any descriptor of LMDB's lock file would drop LMDB's locks.
    """

    def __init__(self, folder: Path) -> None:
        try:
            self._descriptor = Descriptor(folder, os.O_RDONLY | os.O_DIRECTORY)
        except FileNotFoundError:
            raise _not_found(folder) from None
        except NotADirectoryError:
            raise InvalidInputError(f"{folder} is not a folder, and an index is one") from None

    def is_on(self, folder: Path) -> bool:
        return os.path.samestat(os.fstat(self._descriptor.fileno()), folder.stat())

    def share(self) -> None:
        fcntl.flock(self._descriptor, fcntl.LOCK_SH)

    def try_exclusive(self) -> bool:
        return try_to_lock(self._descriptor.fileno())

    def close(self) -> None:
        """A forked child keeps the lock, as it keeps the handles."""
        self._descriptor.close()

    def give_up(self) -> None:
        """Also for a child that another thread has forked meanwhile."""
        fcntl.flock(self._descriptor, fcntl.LOCK_UN)
        self.close()


def _not_found(folder: Path) -> IndexNotFoundError:
    return IndexNotFoundError(f"there is no index at {folder}; to create one, open it for writing with dim=")


def holds_index(folder: Path) -> bool:
    """False for a folder that is empty or whose creation broke off. Anything else raises."""
    names = set(os.listdir(folder)) - _HARMLESS
    if MARKER in names:
        _check_version(folder)
        return True
    ours = {name for name in names if _is_ours(name)}
    if MARKER + UNFINISHED not in names and any(map(FILTER_FILE.fullmatch, names)):
        raise CorruptIndexError(f"{folder / MARKER} is missing; restore it from a backup")
    if foreign := sorted(names - ours if MARKER + UNFINISHED in names else names):
        raise InvalidInputError(
            f"{folder} is not an index and holds other files ({foreign[0]}); use an empty folder"
        )
    return False


def check_without_locking(folder: Path) -> None:
    FolderLock(folder).close()  # which says so if the path is missing, or is no folder
    if not holds_index(folder):
        raise _not_found(folder)


def _is_ours(name: str) -> bool:
    name = name.removesuffix(UNFINISHED)
    return name in (MARKER, DATA_FILE, LOCK_FILE, UPKEEP_LOCK_FILE) or bool(FILTER_FILE.fullmatch(name))


def format_in(marker: bytes) -> int | None:
    found = re.fullmatch(rb"streamlsf format (\d+)\s*", marker)
    return int(found[1]) if found else None


def _check_version(folder: Path) -> None:
    with (folder / MARKER).open("rb") as file:
        found = format_in(file.read(64))
    if found is None:
        raise CorruptIndexError(f"{folder / MARKER} is damaged; restore it from a backup")
    if not 1 <= found <= FORMAT_VERSION:
        raise FormatVersionError(
            f"{folder} has format {found} and this release reads up to format {FORMAT_VERSION}; "
            "upgrade streamlsf"
        )


def _write_marker(path: Path, mode: str, version: int) -> None:
    with path.open(mode) as file:
        file.write(b"streamlsf format %d\n" % version)
        file.flush()
        sync_file(file.fileno())


def mark_format(folder: Path, version: int) -> None:
    """In place, since openers lock this very file. Just one byte changes, so no crash can tear it."""
    _write_marker(folder / MARKER, "r+b", version)


def _make_folders(folder: Path) -> None:
    if not folder.exists():
        _make_folders(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_parent(folder)


def _sync_parent(folder: Path) -> None:
    with suppress(PermissionError):  # one that this user may enter but not read
        sync_folder(folder.parent)


def _remove_own_files(folder: Path) -> None:
    """But for the unfinished marker: it is what says that they may go."""
    for name in os.listdir(folder):
        if _is_ours(name) and not name.startswith(MARKER):
            (folder / name).unlink()


def _create(folder: Path, fill: Callable[[], None], version: int) -> None:
    """The marker comes first as unfinished, and takes its name once all else is on disk."""
    unfinished = folder / (MARKER + UNFINISHED)
    try:
        _remove_own_files(folder)
        _write_marker(unfinished, "wb", version)
        sync_folder(folder)
        _sync_parent(folder)  # whoever made the folder may not have
        fill()
        sync_folder(folder)
    except BaseException:
        _remove_own_files(folder)
        sync_folder(folder)
        unfinished.unlink(missing_ok=True)
        raise
    unfinished.replace(folder / MARKER)
    sync_folder(folder)


def claim(
    folder: Path, fill: Callable[[], None] | None, version: int = FORMAT_VERSION
) -> tuple[FolderLock, bool]:
    """Takes the shared lock on an index. With `fill`, creates a missing one, and says if it did."""
    if fill:
        try:
            _make_folders(folder)
        except NotADirectoryError:
            raise InvalidInputError(f"{folder} lies under a file, and an index is a folder") from None
    lock, waited = FolderLock(folder), 0.0
    try:
        while True:
            lock.share()
            if holds_index(folder):
                with suppress(OSError):  # the copy that a killed compaction has left
                    (folder / (DATA_FILE + UNFINISHED)).unlink()
                return lock, False
            if not fill:
                raise _not_found(folder)
            if not lock.try_exclusive():
                time.sleep(pause := 0.001 + os.urandom(1)[0] / 25_000)  # another creator is racing us
                if (waited := waited + pause) > _RACING_SECONDS:
                    raise StorageError(
                        f"{folder} was emptied while its index was open; close every handle on it, "
                        "or remove the folder itself, before creating another"
                    )
            elif not holds_index(folder):
                _create(folder, fill, version)
                lock.share()
                return lock, True
    except BaseException:
        lock.give_up()
        raise


@contextmanager
def exclusively(folder: Path) -> Iterator[None]:
    lock, _ = claim(folder, None)
    try:
        if not lock.try_exclusive():
            raise StorageError(
                f"{folder} is open, in this or another process; close every handle and try again"
            )
        yield
    finally:
        lock.give_up()
