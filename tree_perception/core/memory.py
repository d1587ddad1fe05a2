"""What glibc's allocator is told. With another C library, these do nothing."""

import ctypes
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters
_LARGEST_ARRAY = 32 << 20  # bytes; the most that glibc accepts


def reuse_freed_memory() -> None:
    """Keep the memory of one scan, or block, for the next. Given back each time, their pages cost a fault each."""
    with suppress(AttributeError):
        library = ctypes.CDLL(None)
        library.mallopt(_MMAP_THRESHOLD, _LARGEST_ARRAY)
        library.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_ARRAY)


def return_free_memory() -> None:
    """A scan's arrays leave holes between the map's small records, and they add up."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
