"""How much of this process's address space one more memory map may take."""

from __future__ import annotations

import mmap
import resource
from contextlib import suppress
from pathlib import Path

_USUAL_BYTES = 2**47
_LEFT_FOR_THE_HEAP = 2**22
_START_OF_STACK = 25  # among the fields that follow the program's name in /proc/self/stat


def is_limited() -> bool:
    return resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY


def share(maps: int) -> int:
    """For the last of so many maps. The shares fall so fast that 5,000 of them take a quarter of the space.

    Beyond a third, the maps would reach the heap, and malloc then needs far more memory for each index.
    """
    return _free_bytes() // (32 * maps)


def available(size: int) -> int:
    """As much of this size as can be mapped now, in multiples of 64 KB, with a little left for the heap."""
    while size := size // 2**16 * 2**16:
        try:
            mmap.mmap(-1, size + _LEFT_FOR_THE_HEAP, flags=mmap.MAP_PRIVATE, prot=0).close()
        except OSError:
            size //= 2
        else:
            break
    return size


def _free_bytes() -> int:
    whole, taken = _USUAL_BYTES, 0
    with suppress(OSError):  # only Linux tells, and only there does the size vary
        # The stack lies at the top, which some ARM kernels put at 512 GiB.
        stack = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[_START_OF_STACK])
        whole = min(stack, whole) or whole
        taken = int(Path("/proc/self/statm").read_bytes().split()[0]) * resource.getpagesize()
    if is_limited():
        whole = min(whole, resource.getrlimit(resource.RLIMIT_AS)[0])
    return max(whole - taken, 0)
