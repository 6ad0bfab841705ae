"""How loops are compiled."""

import inspect
import threading
from collections.abc import Callable, Hashable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import typeof_impl

from analyzer.support import progress
from analyzer.support.kernel_entries import compile_cached

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "nogil": True}
_COMPILING = threading.Lock()


class _CompileNotice(event.Listener):
    def on_start(self, _: Any) -> None:
        progress.notice("Compiling the numerical kernels, which makes this first run slower.")

    def on_end(self, _: Any) -> None:
        """Nothing is said when a compilation ends."""


event.register("numba:compile", _CompileNotice())


class _Kernel:
    """Python's calls go to cached machine code for just those types. Other kernels take it as a step, which
    needs neither a cache nor the code that unpacks Python's arguments."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self._function, self._options = function, _OPTIONS | options
        self._compiled: dict[Hashable, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if named or len(arguments) != self._function.__code__.co_argcount:
            bound = inspect.signature(self._function).bind(*arguments, **named)
            bound.apply_defaults()
            arguments = bound.args
        kinds = _kind(arguments)
        if kinds not in self._compiled:
            signature = tuple(map(numba.typeof, arguments))
            with _COMPILING:
                if signature not in self._compiled:
                    self._compiled[signature] = compile_cached(self._function, signature, self._options)
            self._compiled[kinds] = self._compiled[signature]
        return self._compiled[kinds](*arguments)

    @cached_property
    def step(self) -> Any:
        return numba.njit(self._function, no_cpython_wrapper=True, **self._options)


typeof_impl.register(_Kernel)(lambda called, _: numba.typeof(called.step))


def _kind(value: Any) -> Hashable:
    """Tells apart all that numba's types do, many times sooner than `numba.typeof`."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    return cast(Hashable, type(value) if isinstance(value, int | float) else numba.typeof(value))


def _compiled(function: Function, **options: bool) -> Function:
    if numba.config.DISABLE_JIT:  # Compiled code wraps and divides by zero in silence.
        return np.errstate(all="ignore")(function)
    return cast(Function, _Kernel(function, options))


def kernel(function: Function) -> Function:
    """Compile on first use, free of the GIL, and cache the result if any folder is writable."""
    return _compiled(function)


def borrowing_kernel(function: Function) -> Function:
    """A `kernel` that makes no array, and so needs no reference counts.

    numba otherwise counts a reference, atomically, to each array at each call. On small steps that are called
    for every packet, the counting takes several times as long as the work, even if they are inlined. The
    option is the one that numba documents for this, under `numba.extending.register_jitable`.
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
