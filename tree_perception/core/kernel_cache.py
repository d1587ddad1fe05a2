"""The kernels' machine code on disk: current, shared between users, and quick to load."""

import logging
import os
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from llvmlite.binding import ffi, parse_assembly, parse_bitcode
from numba import config
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

_CONSTANTS = (int, float, str, tuple, np.generic, np.ndarray)
_PACKAGE = __name__.partition(".")[0]


def keep_on_disk(compiled: Any) -> None:
    """Give a function from `njit` a cache, if there is any place for one."""
    try:
        compiled._cache = _Cache(compiled.py_func)
    except RuntimeError:  # neither the installation nor the home folder can be written
        with suppress(OSError, RuntimeError):
            _cache_in_temporary_folder()
            compiled._cache = _Cache(compiled.py_func)


class _QuickToLoad(CompileResultCacheImpl):
    """Most of the time of loading a kernel goes on what only the compiler needs."""

    def reduce(self, compiled: Any) -> Any:
        """Without the empty environments of Numba's own functions, each of which would import its module."""
        *parts, environments = super().reduce(compiled)
        return (*parts, tuple(environment for environment in environments if environment.consts))

    def rebuild(self, context: Any, stored: Any) -> Any:
        """The bitcode is parsed only if a kernel that calls this one is compiled."""
        try:
            (name, kind, (machine_code, bitcode)), description, *rest = stored
            context.codegen()._engine._defined_symbols.add(description.llvm_cpython_wrapper_name)
        except (ValueError, AttributeError):  # a Numba that is built otherwise
            return super().rebuild(context, stored)
        compiled = super().rebuild(context, ((name, kind, (machine_code, _no_bitcode())), description, *rest))
        compiled.library._get_module_for_linking = cache(partial(parse_bitcode, bitcode))
        return compiled


@cache
def _no_bitcode() -> bytes:
    return bytes(parse_assembly("").as_bitcode())


class _Cache(FunctionCache):
    """Numba's own cache overlooks changes in other files, and fails on a file that a power cut has emptied."""

    _impl_class = _QuickToLoad

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        baked_in = "\n".join(_baked_in(self._py_func, set()))
        return super()._index_key(signature, codegen), zlib.crc32(baked_in.encode())

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (loaded := self._load(signature, context)) is None:
            _say_that_it_compiles()
        return loaded

    def _load(self, signature: Any, context: Any) -> Any:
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


@cache
def _say_that_it_compiles() -> None:
    logging.getLogger(_PACKAGE).info("Compiling what this needs. That can take a minute or two, the first time only.")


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
