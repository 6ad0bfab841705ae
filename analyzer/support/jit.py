"""How loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from analyzer.support import kernel_cache, progress

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


class _CompileNotice(event.Listener):
    def on_start(self, _: Any) -> None:
        progress.notice("Compiling the numerical kernels, which makes this first run slower.")

    def on_end(self, _: Any) -> None:
        """Nothing is said when a compilation ends."""


event.register("numba:compile", _CompileNotice())


def _compiled(function: Function, **options: bool) -> Function:
    if numba.config.DISABLE_JIT:  # Compiled code wraps and divides by zero in silence.
        return np.errstate(all="ignore")(function)
    folder, users = kernel_cache.folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)  # numba reads it as it makes the kernel, and never again.
    try:
        return cast(Function, numba.njit(function, cache=bool(folder), nogil=True, **_OPTIONS, **options))
    finally:
        numba.config.CACHE_DIR = users


def kernel(function: Function) -> Function:
    """Compile on first use, free of the GIL, and cache the result if any folder is writable."""
    return _compiled(function)


def borrowing_kernel(function: Function) -> Function:
    """A `kernel` that makes no array, and so needs no reference counts.

    numba otherwise counts a reference, atomically, to each array at each call. On small steps that are called
    for every packet, the counting takes as long as the work.
    """
    return _compiled(function, _nrt=False)


def inline(function: Function) -> Function:
    """A step of a kernel. It is compiled into its callers, so a call costs nothing. Python cannot call it."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS))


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
