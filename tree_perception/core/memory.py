"""What Python's collector and glibc's allocator are told. Another C library is told nothing."""

import atexit
import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # mallopt's parameters
_LARGEST_ARRAY = 32 << 20  # bytes; the most that glibc accepts
_MOST_SPARE = 1 << 30  # bytes
_NEVER = 2**31 - 1
_NEW_OBJECTS = 700_000  # between two collections


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """The compiler makes so many lasting objects that collecting among them would take a tenth of a run."""
    usual = gc.get_threshold()[0]
    gc.set_threshold(_NEW_OBJECTS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # this ages the objects without a look at each
            gc.freeze()
            gc.unfreeze()
        gc.set_threshold(usual)


def collect_at_exit() -> None:
    """Have the last collection after all, for a library that reports every object which outlives it as a leak."""
    atexit.unregister(gc.freeze)


def collect_on_demand() -> None:
    """A full collection takes as long as a scan. Leave what is there now out of it, and it to `return_free_memory`."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(*gc.get_threshold()[:2], _NEVER)


def reuse_freed_memory() -> None:
    """Keep the memory of one scan, or block, for the next. Given back each time, their pages cost a fault each."""
    with suppress(AttributeError):
        library = ctypes.CDLL(None)
        library.mallopt(_MMAP_THRESHOLD, _LARGEST_ARRAY)
        library.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_ARRAY)


def reuse_all_freed_memory() -> None:
    """Likewise for the arrays of a whole survey, which glibc would otherwise map afresh one by one."""
    with suppress(AttributeError):
        library = ctypes.CDLL(None)
        library.mallopt(_MMAP_MAX, 0)
        library.mallopt(_TRIM_THRESHOLD, _MOST_SPARE)


def return_free_memory() -> None:
    """A scan's arrays leave holes between the map's small records, and they add up."""
    gc.collect()
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
