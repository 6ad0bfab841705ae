"""What flags and metadata say of the parameters, and where each value came from."""

from dataclasses import dataclass, replace

import numpy as np

from analyzer.common.given import number, stated
from analyzer.flow.model.system import Extras, Jumps, Policies
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import Parameters
from analyzer.trace.rows import Event, Rows
from analyzer.trace.trace import Trace

_TOO_SHORT = "its timeout is no longer than the base delay, so all that it sent would have timed out"


@dataclass(frozen=True)
class Given:
    policies: Policies
    """NaN where nothing is given."""
    base_delay: float | None
    sources: dict[str, np.ndarray]
    """For each parameter and node: "flag", "metadata" or "". The base delay has one entry."""
    warnings: tuple[str, ...]
    extras: Extras
    """Those that were given have an entry in `sources`, under their name in the report."""
    resends: np.ndarray
    """NaN where nothing is given."""

    def sources_with(self, **fallbacks: np.ndarray | str) -> dict[str, tuple[str, ...]]:
        """The sources, with those of the values that were not given filled in."""
        return {
            name: tuple(np.where(given == "", fallbacks.get(name, "default"), given).tolist())
            for name, given in self.sources.items()
        }


def jumps_of(rows: Rows, event: Event) -> Jumps:
    chosen = rows.event == int(event)
    return Jumps(rows.time[chosen], rows.node[chosen].astype(np.int64), rows.value[chosen])


def gather(trace: Trace, parameters: Parameters) -> Given:
    stored = trace.metadata.get("nodes", {})
    columns, sources = {}, {}
    for name in Policies._fields:
        columns[name], sources[name] = stated(trace, parameters, name)
    base_delay, source = trace.metadata.get("base_delay"), "metadata"
    if parameters.base_delay is not None:
        base_delay, source = number(parameters.base_delay, "base_delay", trace.name), "flag"
    sources["base_delay"] = np.array(["" if base_delay is None else source])
    # The minimum of a timer that follows the round trips may be below them.
    words = [parameters.timer or stored.get(node, {}).get("timer") for node in trace.nodes]
    timers = np.where([word in (None, "fixed", "random") for word in words], columns["timeout"], np.inf)
    if base_delay is not None and (short := timers <= base_delay).any():
        raise InputError(trace.name, _TOO_SHORT, f"node {quoted(trace.nodes[short.argmax()])}")
    strangers = sorted(set(stored) - set(trace.nodes))
    warnings = (
        (f"The metadata names nodes that have no rows: {quoted(strangers, 200)}.",) if strangers else ()
    )
    extras = _extras(trace, parameters, sources)
    if extras.delay is not None:
        if (short := timers <= extras.delay).any():
            raise InputError(trace.name, _TOO_SHORT, f"node {quoted(trace.nodes[short.argmax()])}")
        base_delay, sources["base_delay"] = extras.delay.min(), np.array(["metadata"])
        extras = replace(extras, delay=extras.delay - base_delay)
    resends = np.array([stored.get(node, {}).get("resends") for node in trace.nodes], np.float64)
    if not np.isnan(resends).all():
        sources["resends"] = np.array(["metadata"])
        extras = replace(
            extras, resends=np.nan_to_num(resends).astype(np.int64) if np.nansum(resends) else None
        )
    delay = None if base_delay is None else float(base_delay)
    return Given(Policies(**columns), delay, sources, warnings, extras, resends)


def _extras(trace: Trace, parameters: Parameters, sources: dict[str, np.ndarray]) -> Extras:
    """`delay` holds the nodes' whole base delays. A flag for the base delay beats them all."""
    stored = [trace.metadata.get("nodes", {}).get(node, {}) for node in trace.nodes]

    def column(key: str, default: float, name: str) -> np.ndarray | None:
        values = np.array([node.get(key) for node in stored], np.float64)
        if (np.isnan(values) | (values == default)).all():
            return None
        sources[name] = np.array(["metadata"])
        return np.where(np.isnan(values), default, values)

    buffer = trace.metadata.get("buffer")
    if parameters.buffer is not None and not (buffer := number(parameters.buffer, "buffer", trace.name)):
        raise InputError(trace.name, "0 is impossible: it must be above 0", "buffer")
    if buffer is not None:
        sources["buffer"] = np.array(["metadata" if parameters.buffer is None else "flag"])
    if parameters.drops_expired is not None and not trace.fluid:
        sources["drops_expired"] = np.array(["flag"])
    shared = trace.metadata.get("base_delay") or 0.0
    return Extras(
        delay=column("base_delay", shared, "node_base_delay") if parameters.base_delay is None else None,
        max_rate=column("max_rate", np.inf, "max_rate"),
        buffer=float(buffer or np.inf),
        proportional=trace.metadata.get("sharing") == "proportional",
        drops_expired=bool(parameters.drops_expired),
    )
