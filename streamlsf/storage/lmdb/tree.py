"""Reads LMDB's own pages from the file, to check them.

LMDB trusts them, and dies by a signal where they are wrong. `lmdb.verify` will not do: it rejects a
healthy file in which a large value was replaced by a smaller one, and accepts one that ends inside a
large value.

While a read transaction is open, no page of any later commit is reused either. So under one, these
checks may read the latest commit beside a live writer.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamlsf.kernels import native

# The layouts of LMDB 0.9 on a 64-bit machine.
_PAGE = struct.Struct("=Q2xHHH")  # number, kind, end of the node offsets, start of the nodes
_RUN = struct.Struct("=Q2xHI")  # number, kind, pages: the start of a large value
_NODE = struct.Struct("=IHH")  # size of the value and flags, or a child's number; size of the key
_META = struct.Struct("=16xII16x" + "IHH24xQQ" * 2 + "QQ")
_MAGIC, _VERSION = 0xBEEFC0DE, 1
_BRANCH, _LEAF, _LARGE = 1, 2, 4
_META_PAGES, _DEEPEST = 2, 32
_PAGE_SIZES = [2**power for power in range(12, 17)]


class _Tree(NamedTuple):
    flags: int
    depth: int
    entries: int
    root: int


class _Commit(NamedTuple):
    number: int
    page_bytes: int
    pages: int
    free: _Tree
    main: _Tree


def _damaged(what: str) -> Exception:
    return native.DamagedError(f"the data file {what}")


def _read(descriptor: int, size: int, offset: int) -> bytes:
    if len(data := os.pread(descriptor, size, offset)) < size:
        raise _damaged("is cut short")
    return data


def _commit_in(meta: bytes) -> _Commit:
    magic, version, page_bytes, *fields, last_page, number = _META.unpack(meta)
    free, main = _Tree(*fields[:4]), _Tree(*fields[5:])
    if (magic, version, main.flags) != (_MAGIC, _VERSION, 0) or page_bytes not in _PAGE_SIZES:
        raise _damaged("has a damaged header")
    return _Commit(number, page_bytes, last_page + 1, free, main)


def latest_commit(descriptor: int) -> _Commit:
    """LMDB writes commits to its two header pages in turn, and believes the higher number."""
    step, metas, earlier = _commit_in(_read(descriptor, _META.size, 0)).page_bytes, None, None
    while metas is None or metas != earlier:  # a writer may be rewriting one
        earlier, metas = metas, [_read(descriptor, _META.size, offset) for offset in (0, step)]
    even, odd = map(_commit_in, metas)
    if even.number % 2 or abs(even.number - odd.number) != 1 or odd.page_bytes != step:
        raise _damaged("has a damaged header")
    latest = max(even, odd)
    if latest.pages * step > 2 * os.fstat(descriptor).st_size + 2**32:
        raise _damaged("is cut short")
    return latest


class _Walk:
    def __init__(self, descriptor: int) -> None:
        self.descriptor, self.commit = descriptor, latest_commit(descriptor)
        self.claimed = np.zeros(self.commit.pages, bool)
        self.claimed[:_META_PAGES] = True

    def read(self, page: int, size: int) -> bytes:
        return _read(self.descriptor, size, page * self.commit.page_bytes)

    def claim(self, first: int, count: int) -> None:
        if first + count > self.commit.pages or self.claimed[first : first + count].any():
            raise _damaged(f"uses page {first} twice, or has no such page")
        self.claimed[first : first + count] = True

    def nodes(self, number: int, kind: int) -> list[tuple[bytes, int, int, int, bytes]]:
        """For each key in order: it, its value's size and flags, where that starts, and the page."""
        self.claim(number, 1)
        page = self.read(number, self.commit.page_bytes)
        own_number, own_kind, lower, upper = _PAGE.unpack_from(page)
        if (own_number, own_kind, lower % 2) != (number, kind, 0) or not _PAGE.size < lower <= upper < len(
            page
        ):
            raise _damaged(f"has a damaged header on page {number}")
        nodes, end = [], upper
        offsets = memoryview(page)[_PAGE.size : lower].cast("H").tolist()
        for rank, offset in sorted(enumerate(offsets), key=lambda pair: pair[1]):
            if offset != end or offset + _NODE.size > len(page):  # nodes are packed without gaps
                raise _damaged(f"has a misplaced key on page {number}")
            size, flags, key_size = _NODE.unpack_from(page, offset)
            start = offset + _NODE.size + key_size
            end = start + (0 if kind == _BRANCH else 8 if flags else size)
            end += end % 2
            nodes.append((rank, page[start - key_size : start], size, flags, start))
        if end != len(page):
            raise _damaged(f"has a misplaced key on page {number}")
        return [(*node[1:], page) for node in sorted(nodes)]

    def values(self, tree: _Tree, *, wanted: bool) -> Iterator[bytes]:
        """Only the keys of a tree whose values are not wanted, the main one, sort as bytes."""
        if tree.depth > _DEEPEST or (tree.depth == 0) != (tree.root == 2**64 - 1):
            raise _damaged("has a damaged header")
        waiting: list[tuple[int, int, bytes, bytes]] = [(tree.root, 1, b"", b"\xff" * 512)] * bool(tree.depth)
        entries = 0
        while waiting:
            number, depth, least, above = waiting.pop()
            is_leaf = depth == tree.depth
            nodes = self.nodes(number, _LEAF if is_leaf else _BRANCH)
            bounds = [nodes[0][0] if is_leaf else least, *(node[0] for node in nodes[1:]), above]
            if not wanted and (bounds[0] < least or any(left >= right for left, right in pairwise(bounds))):
                raise _damaged(f"has keys out of order on page {number}")
            for (_, size, flags, start, page), span in zip(nodes, pairwise(bounds), strict=True):
                if not is_leaf:
                    waiting.append((size | flags << 32, depth + 1, *span))
                elif flags > 1:
                    raise _damaged(f"has a damaged key on page {number}")
                elif flags:
                    first = self.claim_run(struct.unpack_from("=Q", page, start)[0], size)
                    if wanted:
                        yield self.read(first, _RUN.size + size)[_RUN.size :]
                elif wanted:
                    yield page[start : start + size]
            entries += is_leaf * len(nodes)
        if entries != tree.entries:
            raise _damaged(f"holds {entries} keys, and counts {tree.entries}")

    def claim_run(self, first: int, size: int) -> int:
        self.claim(first, 1)
        number, kind, pages = _RUN.unpack(self.read(first, _RUN.size))
        if (number, kind) != (first, _LARGE) or pages * self.commit.page_bytes < _RUN.size + size:
            raise _damaged(f"has a damaged header on page {first}")
        self.claim(first + 1, pages - 1)
        return first

    def free_pages(self) -> NDArray[np.bool_]:
        free = np.zeros(self.commit.pages, bool)
        for value in self.values(self.commit.free, wanted=True):
            listed = np.frombuffer(value, np.uint64, len(value) // 8)  # a count, then that many pages
            pages = listed[1 : int(listed[0]) + 1] if len(listed) else listed
            if len(listed) <= len(pages) or len(pages) != listed[0] or (pages >= len(free)).any():
                raise _damaged("has a damaged list of free pages")
            if free[pages].any():
                raise _damaged("lists a free page twice")
            free[pages] = True
        return free


def check_length(descriptor: int) -> None:
    """A healthy file may end early, but only where LMDB freed its last pages unwritten."""
    commit = latest_commit(descriptor)
    if commit.pages * commit.page_bytes > os.fstat(descriptor).st_size:
        walk = _Walk(descriptor)
        if not walk.free_pages()[os.fstat(descriptor).st_size // commit.page_bytes :].all():
            raise _damaged("is cut short")


def check_pages(descriptor: int) -> None:
    """Every page is well formed, and is either used once or free."""
    check_length(descriptor)
    walk = _Walk(descriptor)
    free = walk.free_pages()
    for _ in walk.values(walk.commit.main, wanted=False):
        pass
    if len(wrong := np.flatnonzero(free == walk.claimed)):
        raise _damaged(f"has page {wrong[0]} both in use and free, or neither")
