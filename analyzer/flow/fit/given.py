"""The parameters that flags and metadata give, and where each value came from."""

from dataclasses import dataclass, replace

import numpy as np

from analyzer.common.flag_values import number, stated
from analyzer.flow.model.system import Extras, Jumps, RatePolicies
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import Parameters
from analyzer.trace.rows import Event, Rows
from analyzer.trace.trace import Trace

_TOO_SHORT = "its timeout is no longer than the base delay, so all that it sent would have timed out"


@dataclass(frozen=True)
class GivenParameters:
    policies: RatePolicies
    """NaN where nothing is given."""
    base_delay: float | None
    sources: dict[str, np.ndarray]
    """For each parameter and node: "flag", "metadata" or "". The base delay has one entry."""
    warnings: tuple[str, ...]
    extras: Extras
    """Each extension that was given has an entry in `sources`, under its name in the report."""
    resends: np.ndarray
    """NaN where nothing is given."""

    def sources_with(self, **fallbacks: np.ndarray | str) -> dict[str, tuple[str, ...]]:
        """Return the sources, with these fallbacks for the values that were not given."""
        return {
            name: tuple(np.where(given == "", fallbacks.get(name, "default"), given).tolist())
            for name, given in self.sources.items()
        }


def jumps_of(rows: Rows, event: Event) -> Jumps:
    """Return the rows of one kind of event, as jumps."""
    chosen = rows.event == int(event)
    return Jumps(rows.time[chosen], rows.node[chosen].astype(np.int64), rows.value[chosen])


def read_given(trace: Trace, parameters: Parameters) -> GivenParameters:
    """Return what is given. A flag beats the metadata, and a timeout within the base delay is refused."""
    stored = trace.metadata.get("nodes", {})
    columns = {}
    sources = {}
    for name in RatePolicies._fields:
        columns[name], sources[name] = stated(trace, parameters, name)
    base_delay = trace.metadata.get("base_delay")
    source = "metadata"
    if parameters.base_delay is not None:
        base_delay = number(parameters.base_delay, "base_delay", trace.name)
        source = "flag"
    sources["base_delay"] = np.array(["" if base_delay is None else source])

    # The minimum of a timer that follows the round trips may be below them, so only others are checked.
    kinds = [parameters.timer or stored.get(node, {}).get("timer") for node in trace.nodes]
    timers = np.where([kind in (None, "fixed", "random") for kind in kinds], columns["timeout"], np.inf)

    def check_timers(delay: np.ndarray | float | None) -> None:
        if delay is not None and (short := timers <= delay).any():
            raise InputError(trace.name, _TOO_SHORT, f"node {quoted(trace.nodes[short.argmax()])}")

    check_timers(base_delay)
    extras = _extras(trace, parameters, sources)
    check_timers(extras.delay)
    if extras.delay is not None:
        base_delay = extras.delay.min()
        sources["base_delay"] = np.array(["metadata"])
        extras = replace(extras, delay=extras.delay - base_delay)
    resends = np.array([stored.get(node, {}).get("resends") for node in trace.nodes], np.float64)
    if not np.isnan(resends).all():
        sources["resends"] = np.array(["metadata"])
    if np.nansum(resends):
        extras = replace(extras, resends=np.nan_to_num(resends).astype(np.int64))
    absent = sorted(set(stored) - set(trace.nodes))
    return GivenParameters(
        policies=RatePolicies(**columns),
        base_delay=None if base_delay is None else float(base_delay),
        sources=sources,
        warnings=(f"The metadata names nodes that have no rows: {quoted(absent, 200)}.",) if absent else (),
        extras=extras,
        resends=resends,
    )


def _extras(trace: Trace, parameters: Parameters, sources: dict[str, np.ndarray]) -> Extras:
    """Return the extensions that are given, and add them to `sources`.

    Here `delay` holds the nodes' whole base delays. A flag for the base delay beats them all.
    """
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
