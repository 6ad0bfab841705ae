"""What flags and metadata say of the parameters, and where each value came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from analyzer.flow.model.system import Policies
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import Parameters, PerNode
from analyzer.support.units import parse_duration
from analyzer.trace.trace import Trace

_RANGES = {
    "timeout": ("above 0", lambda value: value > 0),
    "backoff": ("at least 0 and below 1", lambda value: 0 <= value < 1),
    "cost": ("above 0", lambda value: value > 0),
}


@dataclass(frozen=True)
class Given:
    policies: Policies
    """NaN where nothing is given."""
    base_delay: float | None
    sources: dict[str, np.ndarray]
    """For each parameter and node: "flag", "metadata" or "". The base delay has one entry."""
    warnings: tuple[str, ...]

    def sources_with(self, **fallbacks: np.ndarray | str) -> dict[str, tuple[str, ...]]:
        """The sources, with those of the values that were not given filled in."""
        return {
            name: tuple(np.where(given == "", fallbacks.get(name, "default"), given).tolist())
            for name, given in self.sources.items()
        }


def gather(trace: Trace, parameters: Parameters) -> Given:
    stored = trace.metadata.get("nodes", {})
    columns, sources = {}, {}
    for name in Policies._fields:
        flagged = per_node(getattr(parameters, name), name, trace.nodes, trace.name)
        noted = np.array([stored.get(node, {}).get(name) for node in trace.nodes], np.float64)
        columns[name] = np.where(np.isnan(flagged), noted, flagged)
        sources[name] = np.where(np.isnan(flagged), np.where(np.isnan(noted), "", "metadata"), "flag")
    base_delay, source = trace.metadata.get("base_delay"), "metadata"
    if parameters.base_delay is not None:
        base_delay, source = number(parameters.base_delay, "base_delay", trace.name), "flag"
    sources["base_delay"] = np.array(["" if base_delay is None else source])
    if base_delay is not None and (short := columns["timeout"] <= base_delay).any():
        cause = "its timeout is no longer than the base delay, so all that it sent would have timed out"
        raise InputError(trace.name, cause, f"node {quoted(trace.nodes[short.argmax()])}")
    strangers = sorted(set(stored) - set(trace.nodes))
    warnings = (
        (f"The metadata names nodes that have no rows: {quoted(strangers, 200)}.",) if strangers else ()
    )
    return Given(Policies(**columns), None if base_delay is None else float(base_delay), sources, warnings)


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


def number(value: float | str, name: str, source: str) -> float:
    """A checked value of the parameter `name`."""
    try:
        parsed = parse_duration(value) if name in ("timeout", "base_delay") else float(value)
    except ValueError as error:
        raise InputError(source, str(error), name) from None
    wanted, holds = _RANGES.get(name, ("at least 0", lambda value: value >= 0))
    if not (holds(parsed) and parsed <= limits.MAGNITUDE):
        raise InputError(source, f"{quoted(value)} is impossible: it must be finite and {wanted}", name)
    return parsed
