"""Checks the values that flags and metadata give, and assigns them to nodes by name."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from analyzer.results.analysis import ParameterValues
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.support.names import named
from analyzer.support.parameters import Parameters, PerNode
from analyzer.support.plain import numbers
from analyzer.support.units import parse_duration, plural
from analyzer.trace.trace import Trace

Value = TypeVar("Value")

_Range = tuple[str, Callable[[float], bool]]
"""The values that a parameter may take, in words and as a test."""
_NOT_NEGATIVE: _Range = ("at least 0", lambda value: value >= 0)
_POSITIVE: _Range = ("above 0", lambda value: value > 0)
_WORKERS: _Range = (
    "a whole number from 1 to a million",
    lambda value: 1 <= value <= 1e6 and value.is_integer(),
)
_RANGES: dict[str, _Range] = {
    "timeout": _POSITIVE,
    "backoff": ("at least 0 and below 1", lambda value: 0 <= value < 1),
    "cost": _POSITIVE,
    "--scale": _POSITIVE,
    "--load": ("above 0 and at most 100", lambda value: 0 < value <= 100),
    "--attempts": ("a whole number from 1 to 100", lambda value: 1 <= value <= 100 and value.is_integer()),
    "--workers": _WORKERS,
    "--set-workers": _WORKERS,
    "--deadline": _POSITIVE,
    "--hedge": _POSITIVE,
    "--window": ("at least 1", lambda value: value >= 1),
    "--timer-backoff": ("from 1 to 100", lambda value: 1 <= value <= 100),
}
_DURATIONS = ("timeout", "base_delay", "--retry-wait", "--hedge", "--deadline")


def stated(trace: Trace, parameters: Parameters, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's value of a parameter, or NaN, and its source: "flag", "metadata" or empty."""
    metadata = trace.metadata.get("nodes", {})
    from_flag = per_node(getattr(parameters, name), name, trace.nodes, trace.name)
    from_metadata = np.array([metadata.get(node, {}).get(name) for node in trace.nodes], np.float64)
    source = np.where(np.isnan(from_flag), np.where(np.isnan(from_metadata), "", "metadata"), "flag")
    return np.where(np.isnan(from_flag), from_metadata, from_flag), source


def parameters_without_ramp(trace: Trace, parameters: Parameters, measured: np.ndarray) -> ParameterValues:
    """Return the parameters of senders that neither ramp nor back off.

    They are what was stated. A timeout that was not stated is the `measured` one.
    """
    unknown = (np.array(np.nan), "unknown")
    fallbacks = {
        "timeout": (measured, np.where(np.isnan(measured), "unknown", "inferred")),
        "ramp": unknown,
        "floor": unknown,
        "backoff": unknown,
        "cost": (np.array(1.0), "default"),
    }
    values: dict[str, Any] = {}
    sources = {}
    for name, (fallback, fallback_source) in fallbacks.items():
        value, source = stated(trace, parameters, name)
        values[name] = numbers(np.where(source == "", fallback, value))
        sources[name] = tuple(np.where(source == "", np.asarray(fallback_source), source).tolist())
    return ParameterValues(**values, base_delay=None, capacity=None, source={**sources, "base_delay": None})


def by_name(
    given: Mapping[str, Value] | Value | None,
    known: Sequence[Sequence[str]],
    flag: str,
    source: object,
    noun: str = "node",
) -> dict[int, Value]:
    """Return the value that `[NAME=]VALUE` flags give to each item that they name, by the item's index.

    `known` lists for each item all its names, such as its client's and its endpoint's. Where several flags
    name an item, an exact name overrides a glob, then a narrower name a wider one, then a later flag an
    earlier one.
    """
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(range(len(known)), given)
    items_by_name: dict[str, set[int]] = {}
    for item, item_names in enumerate(known):
        for name in item_names:
            items_by_name.setdefault(name, set()).add(item)
    names = list(items_by_name)

    def items_of(pattern: str) -> set[int]:
        if pattern in items_by_name:
            return items_by_name[pattern]
        if pattern == "*":
            return set(range(len(known)))  # Also items without a name, such as the only server of a log.
        return {
            item
            for index in named(pattern, names, flag, source, noun)
            for item in items_by_name[names[index]]
        }

    matches = {pattern: items_of(str(pattern)) for pattern in given}
    weakest_first = sorted(given, key=lambda pattern: (str(pattern) in items_by_name, -len(matches[pattern])))
    return {item: given[pattern] for pattern in weakest_first for item in matches[pattern]}


def per_name(
    given: PerNode, name: str, known: Sequence[Sequence[str]], source: str, noun: str = "node"
) -> np.ndarray:
    """Return the checked value of the parameter `name` for each item of `known`, or NaN. See `by_name`."""
    values = np.full(len(known), np.nan)
    if hasattr(given, "ndim"):  # A NumPy array or scalar.
        given = np.asarray(given).tolist()
    if isinstance(given, Collection) and not isinstance(given, str | Mapping):
        nodes = list(dict.fromkeys(item_names[0] for item_names in known))
        if len(given) != len(nodes):
            cause = f"it has {plural(len(given), 'value')}, and needs one for each of {quoted(nodes, 200)}"
            raise InputError(source, cause, name)
        given = dict(zip(nodes, given, strict=True))
    if isinstance(given, Mapping):
        checked = {pattern: number(value, name, source) for pattern, value in given.items()}
        by_item: dict[int, float] = by_name(checked, known, name, source, noun)
        values[list(by_item)] = list(by_item.values())
    elif given is not None:
        values[:] = number(given, name, source)
    return values


def per_node(given: PerNode, name: str, nodes: Sequence[str], source: str) -> np.ndarray:
    """Return the checked value of the parameter `name` for each node, or NaN."""
    return per_name(given, name, [(node,) for node in nodes], source)


def number(value: float | str, name: str, source: object) -> float:
    """Return the value of the parameter `name` as a number. Raise an InputError if it is out of range."""
    try:
        parsed = parse_duration(value) if name in _DURATIONS else float(value)
    except ValueError as error:
        raise InputError(source, str(error), name) from None
    except TypeError:
        raise InputError(source, f"{quoted(value)} is not a number", name) from None
    allowed, is_allowed = _RANGES.get(name, _NOT_NEGATIVE)
    if not (is_allowed(parsed) and parsed <= limits.MAGNITUDE):
        raise InputError(source, f"{quoted(value)} is impossible: it must be finite and {allowed}", name)
    return parsed


def duration(value: float | str | None, name: str, source: object) -> float | None:
    """Return the seconds that the flag `name` gives, or None if it was not given."""
    try:
        return None if value is None else parse_duration(value)
    except ValueError as error:
        raise InputError(source, str(error), name) from None
