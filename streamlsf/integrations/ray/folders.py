"""What a node keeps on its disk. Everything here runs on that node.

PATH/shard-N/shard.json   which collection and which of its shards this is; never changes
PATH/shard-N/complete     present once all shards of the collection have existed
PATH/shard-N/index/       an ordinary index
"""

from __future__ import annotations

import errno
import json
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import streamlsf
from streamlsf.errors import CorruptIndexError, FormatVersionError, IndexNotFoundError, InvalidInputError
from streamlsf.storage.index_folder import sync_file, sync_folder

_FORMAT = 1  # covers this layout and the hash that routes ids
_PREFIX = "shard-"
_UNFINISHED = ".unfinished-"


class Identity(NamedTuple):
    collection: str
    number: int
    shards: int


class Sighting(NamedTuple):
    identity: Identity
    complete: bool
    inode: tuple[int, int]  # tells one folder that two nodes see from two copies of it


def survey(path: str) -> list[Sighting]:
    return [_inspect(folder) for folder in _expanded(path).glob(f"{_PREFIX}*")]


def index_folder(path: str, number: int) -> Path:
    return _expanded(path) / f"{_PREFIX}{number}" / "index"


def check_identity(index: Path, identity: Identity) -> None:
    if _inspect(index.parent).identity != identity:
        raise CorruptIndexError(f"{index.parent} now holds a shard of another collection; open it anew")


def open_index(path: str, identity: Identity, options: dict[str, Any]) -> streamlsf.Index:
    """Open a shard's index, which must exist: a lost shard never comes back empty."""
    folder = index_folder(path, identity.number)
    check_identity(folder, identity)
    try:
        # First for reading, since a dim among the options would create what is missing.
        with streamlsf.open(folder, **{**options, "readonly": True}):
            return streamlsf.open(folder, **options)
    except IndexNotFoundError as error:
        raise CorruptIndexError(f"{folder} has lost its index; restore the shard from a backup") from error


def create(path: str, identity: Identity, options: dict[str, Any]) -> Identity:
    """Create an empty shard unless somebody has just done so, and return the identity of the one there."""
    found = publish(path, identity, lambda folder: streamlsf.open(folder, **options).close(), complete=False)
    open_index(path, found, options).close()  # refuses options that contradict somebody else's shard
    return found


def publish(
    path: str, identity: Identity, write_index: Callable[[Path], object], *, complete: bool
) -> Identity:
    """Build a shard aside and rename it into place, so that it appears whole or not at all."""
    final = index_folder(path, identity.number).parent
    root = final.parent
    root.mkdir(parents=True, exist_ok=True)
    if any(
        not name.startswith((_PREFIX, _UNFINISHED, "lost+found", ".DS_Store")) for name in os.listdir(root)
    ):
        raise InvalidInputError(f"{root} holds other files; give a sharded index a folder of its own")
    work = Path(tempfile.mkdtemp(prefix=_UNFINISHED, dir=root))
    try:
        draft = work / "shard"
        draft.mkdir()
        write_index(draft / "index")
        _write_durably(draft / "shard.json", json.dumps({"format": _FORMAT, **identity._asdict()}))
        if complete:
            _write_durably(draft / "complete", "")
        try:
            draft.rename(final)
        except OSError as error:
            if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):
                raise
    finally:
        shutil.rmtree(work)
    sync_folder(root)
    sync_folder(root.parent)
    return _inspect(final).identity


def mark_complete(path: str, number: int) -> None:
    _write_durably(index_folder(path, number).with_name("complete"), "")


def _expanded(path: str) -> Path:
    try:
        return Path(path).expanduser()
    except RuntimeError:
        raise InvalidInputError(f"{path} starts in a home folder that this node does not have") from None


def _inspect(folder: Path) -> Sighting:
    manifest = folder / "shard.json"
    try:
        fields = json.loads(manifest.read_bytes())
        if fields["format"] != _FORMAT:
            raise FormatVersionError(f"{folder} has shard format {fields['format']}; upgrade streamlsf")
        identity = Identity(str(fields["collection"]), int(fields["number"]), int(fields["shards"]))
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError) as error:
        raise CorruptIndexError(
            f"{manifest} is missing or damaged; restore the shard from a backup"
        ) from error
    if folder.name != f"{_PREFIX}{identity.number}":
        raise CorruptIndexError(f"{folder} holds shard {identity.number}; move it away or rename it back")
    status = manifest.stat()
    return Sighting(identity, (folder / "complete").exists(), (status.st_ino, status.st_ctime_ns))


def _write_durably(path: Path, text: str) -> None:
    with path.open("w") as file:
        file.write(text)
        file.flush()
        sync_file(file.fileno())
    sync_folder(path.parent)
