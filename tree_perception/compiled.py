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


def step(function: Function) -> Function:
    """Compile a small `function` that kernels call in their inner loops. It must not make or return an array.

    Such a call is then spared the reference counting of its array arguments, which can cost more than its work.
    """
    uncounted: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, njit(fastmath=_FAST_MATH, error_model="numpy", **uncounted)(function))
