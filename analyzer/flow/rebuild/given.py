"""What flags and metadata say of the parameters, and where each value came from."""

from dataclasses import dataclass

import numpy as np

from analyzer.common.given import number, stated
from analyzer.flow.model.system import Policies
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import Parameters
from analyzer.trace.trace import Trace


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
        columns[name], sources[name] = stated(trace, parameters, name)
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
