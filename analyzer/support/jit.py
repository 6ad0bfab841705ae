"""Decorators that compile loops with numba.

Three options here are outside numba's stable interface, so pyproject.toml allows only the tested release:

- `_nrt=False` turns reference counting off. numba documents it under `register_jitable` alone.
- `no_cfunc_wrapper` and `no_cpython_wrapper` leave out entry points that nothing calls. `register_jitable`
  does the same through the public interface, but made the TCP tracker compile a sixth more slowly.
"""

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
    """A compiled function that both Python and other kernels can call.

    A call from Python runs cached machine code for its argument types. Another kernel calls `step`, which
    is compiled into it, and so needs no cache and no code to unpack Python's arguments.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self._options = _OPTIONS | options
        self._compiled: dict[Hashable, Callable[..., Any]] = {}
        """By `_type_key`, and by numba's signature, which several keys may share."""

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if named or len(arguments) != self._function.__code__.co_argcount:
            bound = inspect.signature(self._function).bind(*arguments, **named)
            bound.apply_defaults()
            arguments = bound.args
        key = _type_key(arguments)
        if key not in self._compiled:
            signature = tuple(map(numba.typeof, arguments))
            with _COMPILING:
                if signature not in self._compiled:
                    self._compiled[signature] = compile_cached(self._function, signature, self._options)
            self._compiled[key] = self._compiled[signature]
        return self._compiled[key](*arguments)

    @cached_property
    def step(self) -> Any:
        return numba.njit(self._function, no_cpython_wrapper=True, **self._options)


typeof_impl.register(_Kernel)(lambda callee, _: numba.typeof(callee.step))


def _type_key(value: Any) -> Hashable:
    """Return a key that differs whenever numba's type does. It is many times faster than `numba.typeof`."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    return cast(Hashable, type(value) if isinstance(value, int | float) else numba.typeof(value))


def _compiled(function: Function, **options: bool) -> Function:
    if numba.config.DISABLE_JIT:  # Compiled code gives no warning of overflow or division by zero.
        return np.errstate(all="ignore")(function)
    return cast(Function, _Kernel(function, options))


def kernel(function: Function) -> Function:
    """Compile the function on first use, to run without the GIL. Cache it if any folder is writable."""
    return _compiled(function)


def borrowing_kernel(function: Function) -> Function:
    """Compile a `kernel` that allocates no array, without reference counting.

    numba otherwise counts a reference, atomically, to each array at each call. On small steps that are called
    for every packet, the counting takes several times as long as the work, even if they are inlined.
    """
    return _compiled(function, _nrt=False)


def inline(function: Function) -> Function:
    """Compile the function into the kernels that call it, so a call costs nothing. Python cannot call it."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS))


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a read-only view. This saves compiling a kernel again for each mix of writable arguments."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def with_room(array: np.ndarray, length: int) -> np.ndarray:
    """Return the array itself if it has `length` elements, or else a longer copy that ends in zeros."""
    if length <= len(array):
        return array
    grown = np.zeros(max(length, len(array) * 3 // 2), array.dtype)
    grown[: len(array)].view(np.uint8)[:] = array.view(np.uint8)
    return grown


def record_type(**fields: str) -> np.dtype:
    """Return a dtype for records that kernels change in place. The keywords map fields to their types."""
    taken = [name for name in fields if hasattr(np.record, name)]
    assert not taken, f"under NUMBA_DISABLE_JIT, {taken} would be NumPy's attributes and not these fields"
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))
