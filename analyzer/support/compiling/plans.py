"""Which kernels each kind of input needs, and with what types, so that they can be compiled ahead.

`make plans` records this from the samples, and a test fails when the record is out of date. A wrong plan
costs time and nothing else: a kernel is always chosen by the arguments that it really gets.
"""

import importlib
import json
import sys
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypedDict

FILE = Path(__file__).with_name("plans.json")
kernels: dict[str, Any] = {}
"""All that have been defined, by module and name."""


class Entry(TypedDict):
    module: str
    """Importing it makes the kernel."""
    size: int
    """Of its code and its steps', in hundreds of bytes. Workers take the largest first."""
    calls: list[list[Any]]
    """The `sketch` of each argument, for each mix of types."""


Plan = dict[str, Entry]
"""By the kernels' names, in the order of their first calls."""


def read() -> dict[str, Plan]:
    return dict(json.loads(FILE.read_text(encoding="utf-8")))


def compile_ahead(name: str, entry: Entry) -> None:
    with suppress(Exception):  # The plan is out of date.
        if name not in kernels:
            importlib.import_module(entry["module"])
        kernel = kernels[name]
        for call in entry["calls"]:
            kernel.compile(tuple(kernel.typeof_pyval(example(one)) for one in call))


def sketch(value: Any) -> Any:
    """What `example` needs to make a value of the same type."""
    import numpy as np

    match value:
        case np.ndarray():
            order = "C" if value.flags.c_contiguous else "F" if value.flags.f_contiguous else "A"
            return ["array", _sketch_dtype(value.dtype), value.ndim, order, value.flags.writeable]
        case np.generic():
            return ["scalar", _sketch_dtype(value.dtype)]
        case np.random.Generator():
            return ["generator"]
        case tuple():
            return ["tuple", f"{type(value).__module__}:{type(value).__qualname__}", *map(sketch, value)]
        case bool() | int() | float() | None:
            return ["plain", None if value is None else type(value)()]
    raise TypeError(f"a plan cannot describe a {type(value).__name__}")


def _sketch_dtype(dtype: Any) -> Any:
    """A record type goes by its name if it has one, so that a change to its fields leaves the plan true."""
    import inspect

    if not dtype.names:
        return dtype.name
    for module in sorted(name for name in list(sys.modules) if name.startswith("analyzer.")):
        for name, value in list(vars(sys.modules[module]).items()):
            if value is dtype and f"\n{name} = " in inspect.getsource(sys.modules[module]):
                return f"{module}:{name}"
    fields = [[name, _sketch_dtype(dtype[name].base), list(dtype[name].shape)] for name in dtype.names]
    return [dtype.isalignedstruct, *fields]


def example(drawn: Any) -> Any:
    import numpy as np

    match drawn:
        case ["array", dtype, dimensions, order, writeable]:
            array = np.zeros((4,) * dimensions, _dtype(dtype), "F" if order == "F" else "C")
            array.flags.writeable = writeable
            return array[..., ::2] if order == "A" else array
        case ["scalar", dtype]:
            return np.zeros(1, _dtype(dtype))[0]
        case ["generator"]:
            return np.random.default_rng(0)
        case ["tuple", name, *items]:
            return tuple.__new__(resolve_name(name), map(example, items))
    return drawn[1]


def _dtype(drawn: Any) -> Any:
    import numpy as np

    if isinstance(drawn, str):
        return resolve_name(drawn) if ":" in drawn else np.dtype(drawn)
    return np.dtype([(name, _dtype(base), tuple(shape)) for name, base, shape in drawn[1:]], align=drawn[0])
