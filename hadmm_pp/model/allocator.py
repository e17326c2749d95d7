"""Advice to glibc's memory allocator. Other systems have no such calls, and are left alone."""

import ctypes
import mmap
from collections.abc import Callable
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8  # from malloc.h
_HUGE_PAGE = 2**21


def _set(*options: tuple[int, int]) -> None:
    with suppress(AttributeError, OSError, TypeError):
        for option in options:
            ctypes.CDLL(None).mallopt(*option)


def reuse_memory() -> None:
    """Have freed arrays kept for the next ones, instead of faulting new pages in for each.

    glibc learns that by itself, but too late for a process that makes one schedule.
    """
    _set((_M_MMAP_THRESHOLD, 2**25), (_M_TRIM_THRESHOLD, 2**28))


def keep_memory() -> None:
    """The same for arrays of any size and in any thread, until `return_memory`."""
    _set((_M_ARENA_MAX, 1), (_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, -1))


def reserve_memory(size: int, enough: Callable[[], bool]) -> None:
    """After `keep_memory`, fault in up to this many bytes for later arrays, until `enough()`."""
    import numpy as np  # it asks for huge pages

    with suppress(MemoryError):
        block = np.empty(size, np.uint8)
        for first in range(0, size, _HUGE_PAGE):
            if enough():
                return
            block[first : first + _HUGE_PAGE : mmap.PAGESIZE] = 0


def return_memory() -> None:
    """Give the gaps that small objects have left back to the system. No large table fits them."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
