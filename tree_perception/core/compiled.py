"""The one way that per-point loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba import config, njit

from tree_perception.core.kernel_cache import keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

# Every fast-math licence but "no NaN" and "no infinity": both mark unknown values here.
_FAST_MATH = {"contract", "arcp", "nsz", "reassoc", "afn"}
# A function that stayed a call would be linked by name to whichever kernel's copy was loaded first. The copies round
# differently, so results would depend on what a process has compiled itself.
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "forceinline": True}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the machine code on disk. It runs without the GIL.

    With `NUMBA_DISABLE_JIT=1` it stays Python, for a debugger.
    """
    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(Function, np.errstate(all="ignore")(function))
    compiled: Any = njit(nogil=True, **_OPTIONS)(function)
    keep_on_disk(compiled)
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """Compile a small `function` that kernels call in their inner loops. It must not make or return an array.

    It is copied into each caller, without the reference counting of its arrays, which can cost more than its work.
    """
    uncounted: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, njit(**_OPTIONS, **uncounted)(function))
