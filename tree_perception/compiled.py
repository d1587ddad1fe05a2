"""The one way that per-point loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

# Every fast-math licence but "no NaN" and "no infinity": both mark unknown values here.
_FAST_MATH = {"contract", "arcp", "nsz", "reassoc", "afn"}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the machine code on disk. It runs without the GIL."""
    return cast(Function, njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function))
