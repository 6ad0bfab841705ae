"""Values that flags and metadata give, checked."""

from collections.abc import Collection, Mapping, Sequence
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
    "--hedge": ("above 0", lambda value: value > 0),
    "--window": ("at least 1", lambda value: value >= 1),
    "--timer-backoff": ("from 1 to 100", lambda value: 1 <= value <= 100),
    "cost": ("above 0", lambda value: value > 0),
}
_RANGES["--set-workers"] = _RANGES["--workers"]
_DURATIONS = ("timeout", "base_delay", "--retry-wait", "--hedge", "--deadline")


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


def by_name(
    given: Mapping[str, Value] | Value | None,
    known: Sequence[Sequence[str]],
    flag: str,
    source: object,
    noun: str = "node",
) -> dict[int, Value]:
    """The value that `[NAME=]VALUE` flags give to each thing that they name.

    `known` has for each thing all the names that it answers to, such as its client's and its endpoint's.
    A whole name beats a glob, a name for fewer things beats one for more, and else the later flag holds.
    """
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(range(len(known)), given)
    names = [name for each in known for name in each]
    owners = [at for at, each in enumerate(known) for _ in each]
    places: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        places.setdefault(name, []).append(at)
    picks = []
    for key, value in given.items():
        if key == "*" and key not in places:
            things = set(range(len(known)))  # Also those without a name, such as the one server of a hop.
        else:
            things = {owners[at] for at in places.get(str(key)) or named(str(key), names, flag, source, noun)}
        picks.append((str(key) in places, things, value))
    picks.sort(key=lambda pick: (pick[0], -len(pick[1])))
    return {thing: value for _, things, value in picks for thing in things}


def per_name(
    given: PerNode, name: str, known: Sequence[Sequence[str]], source: str, noun: str = "node"
) -> np.ndarray:
    """A checked value of the parameter `name` for each thing of `by_name`, or NaN."""
    values = np.full(len(known), np.nan)
    if hasattr(given, "ndim"):  # Of NumPy, and perhaps a single number.
        given = np.asarray(given).tolist()
    if isinstance(given, Collection) and not isinstance(given, str | Mapping):
        nodes = list(dict.fromkeys(each[0] for each in known))
        if len(given) != len(nodes):
            cause = f"it has {plural(len(given), 'value')}, and needs one for each of {quoted(nodes, 200)}"
            raise InputError(source, cause, name)
        given = dict(zip(nodes, given, strict=True))
    if isinstance(given, Mapping):
        checked: dict[int, float] = by_name(
            {key: number(each, name, source) for key, each in given.items()}, known, name, source, noun
        )
        values[list(checked)] = list(checked.values())
    elif given is not None:
        values[:] = number(given, name, source)
    return values


def per_node(given: PerNode, name: str, nodes: Sequence[str], source: str) -> np.ndarray:
    return per_name(given, name, [(node,) for node in nodes], source)


def number(value: float | str, name: str, source: object) -> float:
    """A checked value of the parameter `name`."""
    try:
        parsed = parse_duration(value) if name in _DURATIONS else float(value)
    except ValueError as error:
        raise InputError(source, str(error), name) from None
    except TypeError:
        raise InputError(source, f"{quoted(value)} is not a number", name) from None
    wanted, holds = _RANGES.get(name, ("at least 0", lambda value: value >= 0))
    if not (holds(parsed) and parsed <= limits.MAGNITUDE):
        raise InputError(source, f"{quoted(value)} is impossible: it must be finite and {wanted}", name)
    return parsed


def duration(value: float | str | None, name: str, source: object) -> float | None:
    try:
        return None if value is None else parse_duration(value)
    except ValueError as error:
        raise InputError(source, str(error), name) from None
