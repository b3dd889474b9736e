"""Checksummed values, and walks over ranges of keys."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

from streamlsf import metadata
from streamlsf.kernels import native

if TYPE_CHECKING:
    import lmdb

Txn: TypeAlias = "lmdb.Transaction[memoryview]"

SMALLEST_PAGE = 4096
PAGE_HEADER = 16  # LMDB gives a large value whole pages, after this header
ONE_PAGE = SMALLEST_PAGE - PAGE_HEADER
FOUR_PAGES = 4 * SMALLEST_PAGE - PAGE_HEADER
CHECKSUM_BYTES = native.CHECKSUM_BYTES
NOTHING_STABLE = 2**62  # the stable size for values not yet committed, which the kernel's caches must copy


def page_size(txn: Txn) -> int:
    """That of the machine on which the file was made, but at most 32 KB."""
    return txn.stat()["psize"]


def filling_pages(size: int, page_bytes: int) -> int:
    """Sizes are chosen for the smallest pages. In a file with larger ones, they grow to fill whole pages."""
    return size if page_bytes == SMALLEST_PAGE else size + -(size + PAGE_HEADER) % page_bytes


def with_checksum(data: bytes | memoryview, key: bytes = b"") -> bytes:
    """The data followed by its checksum. With a key, the checksum covers it too."""
    return b"".join((data, native.checksum(data, native.checksum(key)).to_bytes(CHECKSUM_BYTES, "little")))


def checked(value: memoryview | None, what: str, key: bytes = b"") -> memoryview:
    if value is None:
        raise native.DamagedError(f"{what} is missing")
    data, stored = value[:-CHECKSUM_BYTES], int.from_bytes(value[-CHECKSUM_BYTES:], "little")
    if len(value) < CHECKSUM_BYTES or native.checksum(data, native.checksum(key)) != stored:
        raise native.DamagedError(f"{what} fails its checksum")
    return data


def put_packed(txn: Txn, key: bytes, value: Any) -> None:
    txn.put(key, with_checksum(metadata.pack(value), key))


def get_packed(txn: Txn, key: bytes, what: str) -> Any:
    value = txn.get(key)
    return None if value is None else metadata.unpack(checked(value, what, key))


def walk(txn: Txn, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, memoryview]]:
    """The keys under the prefix, from prefix + start on, with their values."""
    cursor = txn.cursor()
    found, window = cursor.set_range(prefix + start), 0
    while found and (key := bytes(cursor.key())).startswith(prefix):
        if len(value := cursor.value()) > ONE_PAGE:  # large values mostly lie in the order of their keys
            window = native.read_ahead(value, window)
        yield key, value
        found = cursor.next()


def delete_prefix(txn: Txn, prefix: bytes, most: int = 2**62) -> bool:
    """Returns whether all are gone."""
    cursor = txn.cursor()
    found = cursor.set_range(prefix)
    for _ in range(most):
        if not found or cursor.key()[: len(prefix)] != prefix:
            return True
        cursor.delete()
    return False


def delete_part_of_prefix(txn: Txn, prefix: bytes, most: int, most_pages: int) -> bool:
    """Returns whether all are gone. It counts pages, as asking for a value's size would read it from disk."""
    enough = pages_in_use(txn) - most_pages
    while most > 0 and pages_in_use(txn) > enough:
        if delete_prefix(txn, prefix, min(most, 32)):
            return True
        most -= 32
    return False


def pages_in_use(txn: Txn) -> int:
    stat = txn.stat()
    return stat["leaf_pages"] + stat["overflow_pages"]


def put_blob(txn: Txn, prefix: bytes, data: bytes) -> None:
    """Stores bytes of any length in values of the usual size, which keeps free space reusable."""
    delete_prefix(txn, prefix)
    size, whole = filling_pages(FOUR_PAGES, page_size(txn)) - CHECKSUM_BYTES, memoryview(data)
    for start in range(0, len(data), size):
        key = prefix + (start // size).to_bytes(8)
        txn.put(key, with_checksum(whole[start : start + size], key))


def get_blob(txn: Txn, prefix: bytes, what: str) -> bytearray:
    return bytearray().join(checked(value, what, key) for key, value in walk(txn, prefix))
