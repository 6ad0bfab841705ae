"""Values that flags and metadata give, checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from analyzer.results.analysis import ParameterValues
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import Parameters, PerNode
from analyzer.support.plain import numbers
from analyzer.support.units import parse_duration
from analyzer.trace.trace import Trace

_RANGES = {
    "timeout": ("above 0", lambda value: value > 0),
    "backoff": ("at least 0 and below 1", lambda value: 0 <= value < 1),
    "--scale": ("above 0", lambda value: value > 0),
    "--load": ("above 0 and at most 100", lambda value: 0 < value <= 100),
    "--attempts": ("a whole number from 1 to 100", lambda value: 1 <= value <= 100 and value.is_integer()),
    "--workers": (
        "a whole number from 1 to a million",
        lambda value: 1 <= value <= 1e6 and value.is_integer(),
    ),
    "--deadline": ("above 0", lambda value: value > 0),
    "cost": ("above 0", lambda value: value > 0),
}


def stated(trace: Trace, parameters: Parameters, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each node's value of a parameter, or NaN, and its source: "flag", "metadata" or empty."""
    stored = trace.metadata.get("nodes", {})
    flagged = per_node(getattr(parameters, name), name, trace.nodes, trace.name)
    noted = np.array([stored.get(node, {}).get(name) for node in trace.nodes], np.float64)
    source = np.where(np.isnan(flagged), np.where(np.isnan(noted), "", "metadata"), "flag")
    return np.where(np.isnan(flagged), noted, flagged), source


def timeouts_alone(trace: Trace, parameters: Parameters, measured: np.ndarray) -> ParameterValues:
    """For senders that neither ramp nor back off: what was stated, and else the `measured` timeouts."""
    values: dict[str, Any] = {}
    sources = {}
    for name in ("timeout", "ramp", "floor", "backoff", "cost"):
        value, source = stated(trace, parameters, name)
        found = measured if name == "timeout" else np.array(1.0 if name == "cost" else np.nan)
        how = np.where(np.isnan(found), "unknown", "default" if name == "cost" else "inferred")
        values[name] = numbers(np.where(source == "", found, value))
        sources[name] = tuple(np.where(source == "", how, source).tolist())
    return ParameterValues(**values, base_delay=None, capacity=None, source={**sources, "base_delay": None})


def per_node(given: PerNode, name: str, nodes: Sequence[str], source: str) -> np.ndarray:
    """A checked value of the parameter `name` for each node, or NaN."""
    values = np.full(len(nodes), np.nan)
    if given is None:
        return values
    by_name = (
        {str(node): value for node, value in given.items()} if isinstance(given, Mapping) else {"*": given}
    )
    if "*" in by_name and "*" not in nodes:
        values[:] = number(by_name.pop("*"), name, source)
    index = {node: position for position, node in enumerate(nodes)}
    for node, value in by_name.items():
        if node not in index:
            raise InputError(
                source, f"no node is named {quoted(node)}; it has {quoted(list(nodes), 200)}", name
            )
        values[index[node]] = number(value, name, source)
    return values


def number(value: float | str, name: str, source: object) -> float:
    """A checked value of the parameter `name`."""
    try:
        parsed = parse_duration(value) if name in ("timeout", "base_delay", "--retry-wait") else float(value)
    except ValueError as error:
        raise InputError(source, str(error), name) from None
    wanted, holds = _RANGES.get(name, ("at least 0", lambda value: value >= 0))
    if not (holds(parsed) and parsed <= limits.MAGNITUDE):
        raise InputError(source, f"{quoted(value)} is impossible: it must be finite and {wanted}", name)
    return parsed


def duration(value: float | str | None, name: str, source: object) -> float | None:
    try:
        return None if value is None else parse_duration(value)
    except ValueError as error:
        raise InputError(source, str(error), name) from None
