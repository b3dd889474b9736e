"""From the path that a user gives to the folder that it means."""

from __future__ import annotations

import os
from pathlib import Path

from streamlsf.errors import InvalidInputError


def folder_path(path: object) -> Path:
    """Absolute, and with symbolic links resolved."""
    return Path(os.path.realpath(_checked_name(path)))


def path_with_links(path: object) -> Path:
    """Absolute, but still through its symbolic links, which may later be pointed at another index."""
    name = _checked_name(path)
    absolute, resolved = os.path.abspath(name), os.path.realpath(name)
    return Path(absolute if os.path.realpath(absolute) == resolved else resolved)  # "link/.." differs


def _checked_name(path: object) -> str:
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str) or not name or "\0" in name:
        raise InvalidInputError(f"the path must be a str or PathLike that names a folder, not {path!r:.80}")
    try:
        os.fsencode(name)
    except UnicodeEncodeError as refusal:
        raise InvalidInputError(
            f"the path {name!a:.200} has a character that file names in {refusal.encoding} cannot hold"
        ) from None
    # Release 0.1.0 took "~" for a name like any other, and the indexes that it made there must still open.
    return name if os.path.exists(name) else os.path.expanduser(name)
