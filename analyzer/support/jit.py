"""How loops are compiled.

numba's cache notices edits only to the file that defines a kernel, so a kernel calls kernels of its own file
alone, unless it is `assembled`.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from analyzer.support import progress
from analyzer.support.compiling import plans
from analyzer.support.compiling.cache import Cache
from analyzer.support.compiling.kernel import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nopython": True, "error_model": "numpy"}


class _CompileNotice(event.Listener):
    def on_start(self, _: Any) -> None:
        progress.notice("Compiling the numerical kernels, which makes this first run slower.")

    def on_end(self, _: Any) -> None:
        """Nothing is said when a compilation ends."""


event.register("numba:compile", _CompileNotice())


def _compiled(function: Function, **options: bool) -> Function:
    if numba.config.DISABLE_JIT:  # Compiled code wraps and divides by zero in silence.
        return np.errstate(all="ignore")(function)
    compiled = Kernel(function, targetoptions=_OPTIONS | {"nogil": True} | options)
    plans.kernels[f"{function.__module__}.{function.__qualname__}"] = compiled
    with suppress(RuntimeError):
        compiled._cache = Cache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, free of the GIL, and cache the result if any folder is writable."""
    return _compiled(function)


def borrowing_kernel(function: Function) -> Function:
    """A `kernel` that makes no array, and so needs no reference counts.

    numba otherwise counts a reference, atomically, to each array at each call. On small steps that are called
    for every packet, the counting takes as long as the work.
    """
    return _compiled(function, _nrt=False)


def assembled(template: Function, name: str, **steps: Callable[..., Any]) -> Function:
    """A `borrowing_kernel` that may call steps of other files. `steps` replace the template's globals of
    those names, so one loop can serve several kinds of step, each compiled only if it is used."""
    scope = template.__globals__ | steps
    copy = FunctionType(template.__code__, scope, name)
    copy.__qualname__ = name
    compiled = borrowing_kernel(copy)
    if isinstance(cache := getattr(compiled, "_cache", None), Cache):
        files = {step.py_func.__code__.co_filename for step in scope.values() if hasattr(step, "py_func")}
        cache.also_depends_on = hashlib.sha1(
            b"".join(Path(file).read_bytes() for file in sorted(files))
        ).digest()
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """A step of a kernel in the same file. It is compiled into its callers, so a call costs nothing."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, Kernel(function, targetoptions=_OPTIONS | {"forceinline": True}))


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view. Kernels are compiled once for each mix of writable and read-only arguments."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def with_room(array: np.ndarray, length: int) -> np.ndarray:
    """The array itself if it has `length` elements, or else a longer copy that ends in zeros."""
    if length <= len(array):
        return array
    grown = np.zeros(max(length, len(array) * 3 // 2), array.dtype)
    grown[: len(array)].view(np.uint8)[:] = array.view(np.uint8)
    return grown


def record_type(**fields: str) -> np.dtype:
    """A type for records that kernels change in place."""
    taken = [name for name in fields if hasattr(np.record, name)]
    assert not taken, f"under NUMBA_DISABLE_JIT, {taken} would be NumPy's attributes and not these fields"
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))
