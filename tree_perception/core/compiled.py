"""The one way that per-point loops are compiled."""

import os
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite.binding import ffi
from numba import config, njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Every fast-math licence but "no NaN" and "no infinity": both mark unknown values here.
_FAST_MATH = {"contract", "arcp", "nsz", "reassoc", "afn"}
_CONSTANTS = (int, float, str, tuple, np.generic, np.ndarray)
_PACKAGE = __name__.partition(".")[0]


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the machine code on disk. It runs without the GIL.

    With `NUMBA_DISABLE_JIT=1` it stays Python, for a debugger.
    """
    if config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(Function, np.errstate(all="ignore")(function))
    compiled: Any = njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # neither the installation nor the home folder can be written
        with suppress(OSError, RuntimeError):
            _cache_in_temporary_folder()
            compiled._cache = _Cache(function)
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """Compile a small `function` that kernels call in their inner loops. It must not make or return an array.

    Such a call is then spared the reference counting of its array arguments, which can cost more than its work.
    """
    uncounted: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, njit(fastmath=_FAST_MATH, error_model="numpy", **uncounted)(function))


def inlined(function: Function) -> Function:
    """A `step` that is copied into each caller, so that its loops over tuples unroll."""
    uncounted: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, njit(fastmath=_FAST_MATH, error_model="numpy", **uncounted)(function))


class _Cache(FunctionCache):
    """Numba's own cache overlooks changes in other files, and fails on a file that a power cut has emptied."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        baked_in = "\n".join(_baked_in(self._py_func, set()))
        return super()._index_key(signature, codegen), zlib.crc32(baked_in.encode())

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba's own method would first import all that it can compile. Running needs only its allocator.
            with _untimed_llvm():
                rtsys.initialize(context)
                return self._load_overload(signature, context) or self._load_installed(signature, context)
        except Exception:  # unpickling raises nearly anything
            with suppress(OSError):
                self.flush()
            return None

    def _load_installed(self, signature: Any, context: Any) -> Any:
        """What was compiled at install, beside the source. Numba looks there only if this user could write there."""
        folder = Path(self._py_func.__code__.co_filename).with_name("__pycache__")
        with suppress(Exception):
            installed = IndexDataCacheFile(str(folder), self._impl.filename_base, self._impl.locator.get_source_stamp())
            data = installed.load(self._index_key(signature, context.codegen()))
            return data and self._impl.rebuild(context, data)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or an index that could not be mended, costs only the next start
            super().save_overload(signature, compiled)


@contextmanager
def _untimed_llvm() -> Iterator[None]:
    """Numba reports each call of LLVM to its own profiler, which is a third of the time of loading a kernel."""
    reporters = getattr(getattr(ffi.lib, "_lock", None), "_cblist", [])
    held = reporters[:]
    reporters.clear()
    try:
        yield
    finally:
        reporters.extend(held)


def _baked_in(function: Any, visited: set[Any]) -> Iterator[str]:
    """The code and the constants that end up in the machine code of `function`, from whichever file."""
    visited.add(function)
    code = function.__code__
    yield f"{code.co_code.hex()} {code.co_names} {[c for c in code.co_consts if isinstance(c, _CONSTANTS)]}"
    values = [function.__globals__.get(name) for name in code.co_names]
    ours = [value for value in values if isinstance(value, ModuleType) and value.__name__.startswith(_PACKAGE)]
    for value in values + [vars(module).get(name) for module in ours for name in code.co_names]:
        if isinstance(value, _CONSTANTS):
            yield repr(value)
        elif (called := getattr(value, "py_func", None)) and called not in visited:
            yield from _baked_in(called, visited)


def _cache_in_temporary_folder() -> None:
    """The cache holds code, so only a folder that nobody else can write will do."""
    folder = Path(tempfile.gettempdir(), f"tree_perception-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if (status := folder.lstat()).st_uid == os.getuid() and not status.st_mode & 0o077:
        config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
