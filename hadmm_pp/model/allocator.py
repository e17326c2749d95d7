"""Advice to glibc's memory allocator. Other systems have no such calls, and are left alone."""

import ctypes
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8  # from malloc.h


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


def return_memory() -> None:
    """Give the gaps that small objects have left back to the system. No large table fits them."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
