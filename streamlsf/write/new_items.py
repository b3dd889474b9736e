"""Items on their way into the tables."""

from typing import NamedTuple


class NewItems(NamedTuple):
    """In their stored forms. No id repeats."""

    ids: list[bytes]
    keys: list[bytes]
    vectors: bytes
    metadata: list[bytes | None]


NO_ITEMS = NewItems([], [], b"", [])
