"""The one way that per-point loops are compiled."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import config, njit

Function = TypeVar("Function", bound=Callable[..., Any])

# Every fast-math licence but "no NaN" and "no infinity": both mark unknown values here.
_FAST_MATH = {"contract", "arcp", "nsz", "reassoc", "afn"}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the machine code on disk. It runs without the GIL."""
    compiled: Any = njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    try:
        compiled.enable_caching()
    except RuntimeError:  # neither the installation nor the home folder can be written
        with suppress(OSError, RuntimeError):
            _cache_in_temporary_folder()
            compiled.enable_caching()
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """Compile a small `function` that kernels call in their inner loops. It must not make or return an array.

    Such a call is then spared the reference counting of its array arguments, which can cost more than its work.
    """
    uncounted: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, njit(fastmath=_FAST_MATH, error_model="numpy", **uncounted)(function))


def _cache_in_temporary_folder() -> None:
    """The cache holds code, so only a folder that nobody else can write will do."""
    folder = Path(tempfile.gettempdir(), f"tree_perception-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if (status := folder.lstat()).st_uid == os.getuid() and not status.st_mode & 0o077:
        config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
