"""The decorators for the functions that the extended model's kernel calls."""

from typing import cast

from numba.extending import register_jitable

from analyzer.support.jit import Function


def step(function: Function) -> Function:
    """Compile a function that kernels call, and that makes no list or array.

    It is not inlined and gets no entry from Python: for records this large, either would multiply the time
    that compiling takes.
    """
    return cast(Function, register_jitable(error_model="numpy", _nrt=False)(function))


def allocating_step(function: Function) -> Function:
    """Compile a `step` that may make lists and arrays."""
    return cast(Function, register_jitable(error_model="numpy")(function))
