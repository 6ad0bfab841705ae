"""Work that numba repeats or does in vain as it translates a kernel, and what stands in for it meanwhile.

numba holds one lock while it compiles, so no other compilation meets the stand-ins.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any

from numba.core import base, cgutils, postproc, types
from numba.core.types.containers import StarArgTuple
from numba.core.types.functions import BaseFunction
from numba.core.types.misc import unliteral
from numba.extending import intrinsic


def _extreme(beats: Callable[[Any, Any], Any]) -> Any:
    """Of numbers. As in Python, the first stays unless a later one beats it."""

    def extreme(typing_context: Any, *values: Any) -> Any:
        kind = typing_context.unify_types(*map(unliteral, values))

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            compare = context.get_function(beats, types.boolean(kind, kind))
            pairs = zip(cgutils.unpack_tuple(builder, arguments[0]), signature.args[0], strict=True)
            best, *others = (context.cast(builder, value, given, kind) for value, given in pairs)
            for other in others:
                best = builder.select(compare(builder, (other, best)), other, best)
            return best

        if len(values) > 1 and isinstance(kind, types.Integer | types.Float):
            return kind(StarArgTuple.from_types(values)), emit
        return None

    return intrinsic(extreme)


@intrinsic
def _int(_: Any, value: Any) -> Any:
    kind = unliteral(value) if isinstance(value, types.Integer) else types.intp
    return kind(value), lambda context, builder, _, arguments: context.cast(
        builder, arguments[0], value, kind
    )


_BUILTINS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt), "int": _int}
"""numba would compile a function of its own for each of these, and for each mix of types."""


def with_quick_builtins(function: Any) -> Any:
    scope = _BUILTINS | function.__globals__
    copy = FunctionType(
        function.__code__, scope, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__qualname__ = function.__qualname__
    return copy


def has_inner_functions(code: CodeType) -> bool:
    return any(isinstance(one, CodeType) for one in code.co_consts)


def _lifetimes_once(run: Any) -> Any:
    """numba finds each variable's lifetime after every pass. A plain function needs that only at the end."""

    def instead(self: Any, emit_dels: bool = False, **options: Any) -> None:
        function = self.func_ir.func_id
        ours = function.func.__globals__.get("int") is _int
        if emit_dels or not ours or function.is_generator or has_inner_functions(function.code):
            run(self, emit_dels, **options)

    return instead


_call_types: dict[Any, Any] = {}


def _remembered(get_call_type: Any) -> Any:
    """numba tries dozens of rules to find that the sum of two integers is one, anew for each sum."""

    def instead(self: Any, context: Any, args: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(one, types.Number | types.Boolean) for one in args):
            return get_call_type(self, context, args, keywords)
        if (key := (self, *args)) not in _call_types:
            _call_types[key] = get_call_type(self, context, args, keywords)
        return _call_types[key]

    return instead


@functools.cache
def _stand_ins() -> list[tuple[Any, str, Any]]:
    return [
        (postproc.PostProcessor, "run", _lifetimes_once(postproc.PostProcessor.run)),
        (BaseFunction, "get_call_type", _remembered(BaseFunction.get_call_type)),
        (base, "_has_loc", functools.lru_cache(1024)(base._has_loc)),
        (types.Record, "__repr__", functools.cache(types.Record.__repr__)),
    ]


@contextmanager
def taken() -> Iterator[None]:
    before = [(owner, name, getattr(owner, name)) for owner, name, _ in _stand_ins()]
    try:
        for change in _stand_ins():
            setattr(*change)
        yield
    finally:
        for change in before:
            setattr(*change)
