"""One index's data file in this process: where it is now, and its memory map."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import ClassVar, TypeVar

import lmdb

from streamlsf.descriptors import Descriptor
from streamlsf.errors import ClosedError, MissingIndexError, ReplacedIndexError, StorageError
from streamlsf.storage import index_folder
from streamlsf.storage.lmdb import address_space, data_file

T = TypeVar("T")


class Cache:
    """What the layers above remember of one index in this process, as one object of each class.

    The objects may point into the memory map, so the environment starts a new cache when the map moves.
    """

    def __init__(self) -> None:
        self._parts: dict[type, object] = {}

    def of(self, kind: type[T]) -> T:
        return self._parts.get(kind) or self._parts.setdefault(kind, kind())  # type: ignore[return-value]


def _replaced(path: Path) -> ReplacedIndexError:
    return ReplacedIndexError(
        f"{path} has been replaced since this handle was opened; open it again. "
        "Only a handle with readonly=True goes on to the new index by itself"
    )


class MappedFile:
    """`Environment` sees to it that no transaction is alive when the map moves."""

    _mapped: ClassVar[set[MappedFile]] = set()  # all that share this process's address space

    def __init__(self, path: Path, identity: tuple[int, int]) -> None:
        self.path, self.identity = path, identity
        self._folder_lock: index_folder.FolderLock | None = None  # none while all handles are immutable
        self.users: set[object] = set()
        self._forked_in_use = False
        self._lmdb: lmdb.Environment | None = None
        # One that is inherited or has lost its map. While it is open, no other file can take its identity.
        self._unusable: lmdb.Environment | None = None
        self._granted = 0  # what the map had to spare when it was made
        self.cache = Cache()

    def _close_lmdb(self) -> None:
        self.cache = Cache()
        self._mapped.discard(self)
        self._unusable, self._lmdb = self._lmdb or self._unusable, None
        if self._unusable is not None:
            self._unusable.close()  # again next time, if this is interrupted
            self._unusable = None

    def closed_error(self) -> ClosedError:
        return ClosedError(f"the index at {self.path} is closed")

    def _opened(self) -> lmdb.Environment:
        if self._lmdb is None:
            if not self.users:
                raise self.closed_error()
            if self._forked_in_use:
                raise StorageError(
                    f"another thread was using {self.path} when this process was forked; "
                    "fork before starting threads, or use the spawn start method"
                )
            self.check_in_place()
            self._close_lmdb()
            opened = data_file.open_checked(self.path, len(self._mapped) + 1, immutable=not self._folder_lock)
            try:
                self.check_in_place()  # or the lock file and the data file could be those of two indexes
            except BaseException:
                opened.close()
                raise
            self.page_bytes, self._granted = opened.stat()["psize"], data_file.used_and_left(opened)[1]
            self._lmdb = opened
            self._mapped.add(self)
        return self._lmdb

    def size_on_disk(self) -> int:
        """Of the folder, or just of the data if a snapshot has outlived the index's place there."""
        with suppress(FileNotFoundError, NotADirectoryError):
            size = index_folder.size_of(self.path)
            if data_file.identity(self.path) == self.identity:
                return size
        return data_file.used_and_left(self._opened())[0]

    def check_in_place(self) -> None:
        """Writes would go to a file that has no name, and upkeep would remove another index's filters."""
        self._check_leads_here(self.path)

    def own_folder(self) -> Descriptor:
        """For changes of its files. Upkeep on a thread may be at that while the program swaps the folder."""
        folder = index_folder.opened(self.path)
        found = os.stat(index_folder.DATA_FILE, dir_fd=folder.fileno())
        if (found.st_dev, found.st_ino) != self.identity:
            raise _replaced(self.path)
        return folder

    def check_found_at(self, path: Path) -> None:
        """If the folder has been renamed to this path, its files are looked for there from now on."""
        self._check_leads_here(path)
        if path != self.path and data_file.identity(self.path) != self.identity:
            self.path = path.resolve()

    def _check_leads_here(self, path: Path) -> None:
        if (found := data_file.identity(path)) is None:
            raise MissingIndexError(
                f"the index at {path} is missing: it has been moved or deleted since this handle was opened"
            )
        if found != self.identity:
            raise _replaced(path)

    def _resize(self, size: int) -> bool:
        environment = self._opened()
        mapped, (_, left) = environment.info()["map_size"], data_file.used_and_left(environment)
        # LMDB gives up its map before it tries for a larger one, and might not get even the old size back.
        if size > mapped and left >= 0:
            if not (more := address_space.available(size - mapped)):
                self._granted = left
                return False
            size = mapped + more
        self.cache = Cache()
        try:
            environment.set_mapsize(size)
        except lmdb.Error:
            # It has lost its map. The next use opens it with as much room as there is.
            self._unusable, self._lmdb = environment, None
            return False
        self._granted = data_file.used_and_left(environment)[1]
        return True
