"""How the extended fluid model's steps are compiled."""

from typing import cast

from numba.extending import register_jitable

from analyzer.support.jit import Function


def step(function: Function) -> Function:
    """A step of a kernel in the same file, which makes no list or array. It gets no entry from Python, which
    for these large records would be most of its compile time."""
    return cast(Function, register_jitable(error_model="numpy", _nrt=False)(function))


def making_step(function: Function) -> Function:
    """A `step` that may make them."""
    return cast(Function, register_jitable(error_model="numpy")(function))
