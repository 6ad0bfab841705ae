"""A scenario: a seeded description of nodes and a link, from which a trace is simulated."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from analyzer.flow.model.senders import (
    GROWING_SETTINGS,
    NO_KIND,
    USUAL_RANDOM_FACTOR,
    WINDOW_SETTINGS,
    Arrivals,
    Control,
    default_senders,
    from_words,
)
from analyzer.flow.model.system import Capacity, Extras, Jumps, Packets, Policies, System
from analyzer.flow.simulators.links import draw_capacity
from analyzer.support import documents, limits
from analyzer.support.errors import InputError, quoted
from analyzer.support.units import parse_duration
from analyzer.trace.trace import order_nodes

_CURVES = ("demand", "capacity")
"""The keys of a node that take a table like `[capacity]`, or one rate."""
_DURATIONS = ("pause", "tick", "max_timer")
_CONTROLS_OF_KEYS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("ramp", "floor", "backoff", "start_rate", "jumps", "max_rate"), ("rate",)),
    **dict.fromkeys(WINDOW_SETTINGS, ("fixed", "growing")),
    **dict.fromkeys(GROWING_SETTINGS, ("growing",)),
}
"""The keys of a node that only some controls have a use for."""


@dataclass(frozen=True)
class Scenario:
    name: str
    nodes: tuple[str, ...]
    system: System
    packets: Packets | None
    """None for a fluid scenario."""
    seed: int
    files: tuple[Path, ...]
    """All that it was read from."""
    log_late_acks: bool = True
    log_capacity: bool = False
    log_metadata: bool = True


def read_scenario(path: Path, seed: int | None = None) -> Scenario:
    return build_scenario(documents.parse(documents.read_text(path), "TOML", path), path, seed)


def build_scenario(document: dict[str, Any], source: Path, seed: int | None = None) -> Scenario:
    """`seed` replaces the scenario's own. Link files are found beside `source`."""
    documents.validate(document, "scenario", source)
    seed = int(document.get("seed", 0)) if seed is None else seed
    if seed < 0:
        raise InputError(source, "the seed must be 0 or more")
    duration, base_delay = parse_duration(document["duration"]), parse_duration(document.get("base_delay", 0))
    if duration == 0:
        raise InputError(source, "it must be above 0", "duration")
    tables = _node_tables(document["nodes"], base_delay, source)
    nodes = order_nodes(tables, str(source))

    def column(key: str, default: float = 0.0) -> np.ndarray:
        return np.array([tables[node].get(key, default) for node in nodes], np.float64)

    policies = Policies(
        column("timeout"), column("ramp"), column("floor"), column("backoff"), column("cost", 1.0)
    )
    start_rate = np.where(np.isnan(column("start_rate", np.nan)), policies.floor, column("start_rate"))
    jumps = [
        (time, index, rate)
        for index, node in enumerate(nodes)
        for when, rate in tables[node].get("jumps", [])
        if (time := parse_duration(when)) < duration
    ]
    jump_time, jump_node, jump_rate = np.array(sorted(jumps), np.float64).reshape(-1, 3).T.copy()
    delays = column("base_delay")
    capacity = draw_capacity(document["capacity"], duration, np.random.default_rng([seed, 1]), source)
    system = System(
        0.0,
        duration,
        policies,
        float(delays.min()),
        capacity,
        start_rate,
        Jumps(jump_time, jump_node.astype(np.int64), jump_rate),
        _extras(document, [tables[node] for node in nodes], duration, seed, source),
    )
    curves = [document["capacity"], *(entry.get(key) for entry in document["nodes"] for key in _CURVES)]
    files = (
        source,
        *(source.parent / one["file"] for one in curves if isinstance(one, dict) and "file" in one),
    )
    if document["kind"] == "fluid":
        if system.extras.senders is not None:
            raise InputError(
                source, 'a fluid has no windows and only fixed timers; use kind = "packet"', "nodes"
            )
        if clash := system.extras.fluid_clash():
            raise InputError(source, f'{clash}; use kind = "packet"', "queue")
        return Scenario(str(source), nodes, system, None, seed, files, log_capacity=True)
    table, log = document.get("packets", {}), document.get("log", {})
    packets = Packets(
        column("size", table.get("size", 1000)),
        np.array([tables[node].get("pacing", table.get("pacing")) == "poisson" for node in nodes]),
        float(table.get("burst", 0)),
        parse_duration(table.get("jitter", 0)),
        float(table.get("loss", 0)),
    )
    choices = log.get("late_acks", True), log.get("capacity", False), log.get("metadata", True)
    system = _with_arrivals(system, packets, seed, source)
    return Scenario(str(source), nodes, system, packets, seed, files, *choices)


def _extras(
    document: dict[str, Any], tables: list[dict[str, Any]], duration: float, seed: int, source: Path
) -> Extras:
    def column(key: str, default: float) -> np.ndarray | None:
        values = np.array([table.get(key, default) for table in tables])
        return None if (values == default).all() else values

    def curves(key: str) -> Jumps:
        """Each node draws its own, with a seed of its own."""
        parts, count = [Jumps()], 0
        for index, table in enumerate(tables):
            if (given := table.get(key)) is not None:
                given = given if isinstance(given, dict) else {"kind": "steady", "rate": given}
                rng = np.random.default_rng([seed, 2 + _CURVES.index(key), index])
                time, rate = draw_capacity(given, duration, rng, source, f"nodes[{table['number']}].{key}")
                parts.append(Jumps(time, np.full(len(time), index), rate))
                if (count := count + len(time)) > limits.FLUID_EVENTS:
                    raise InputError(
                        source,
                        f"{key} would change more often than the limit of {limits.FLUID_EVENTS:,} times",
                        "nodes",
                    )
        time, node, rate = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(time, kind="stable")[: np.count_nonzero(time < duration)]
        return Jumps(time[order], node[order], rate[order])

    queue, delays = document.get("queue", {}), np.array([table["base_delay"] for table in tables])
    max_rate, resends = column("max_rate", np.inf), column("resends", 0)
    return Extras(
        delays - delays.min() if np.ptp(delays) else None,
        None if max_rate is None else max_rate.astype(np.float64),
        None if resends is None else resends.astype(np.int64),
        curves("demand"),
        curves("capacity"),
        float(queue.get("buffer", np.inf)),
        queue.get("sharing") == "proportional",
        queue.get("drops_expired", False),
        float(queue.get("slowdown", 0)),
        _senders(tables, source),
    )


def _senders(tables: list[dict[str, Any]], source: Path) -> np.ndarray | None:
    """None if all are the paper's."""
    senders = default_senders(len(tables))
    for sender, table in zip(senders, tables, strict=True):
        control = table.get("control", "rate")
        if idle := [key for key in table if control not in _CONTROLS_OF_KEYS.get(key, (control,))]:
            cause = f'it does not apply to a node with control = "{control}"'
            raise InputError(source, cause, f"nodes[{table['number']}].{idle[0]}")
        if table.get("timer") == "random":
            sender["random_factor"] = USUAL_RANDOM_FACTOR
        for name, value in from_words(table).items():
            sender[name] = parse_duration(value) if name in _DURATIONS else value
    return None if (senders == default_senders(len(tables))).all() else senders


def _with_arrivals(system: System, packets: Packets, seed: int, source: Path) -> System:
    """The demand of nodes that keep no rate, cut into messages by their pacing."""
    demand = system.extras.demand
    whole = (system.senders["control"] != Control.RATE)[demand.node]
    times, nodes, total = [np.empty(0)], [np.empty(0, np.int64)], 0.0
    for node in np.unique(demand.node[whole]).tolist():
        curve = Capacity(demand.time[demand.node == node], demand.rate[demand.node == node])
        count = curve.mean(system.start, system.end) * system.duration / packets.size[node]
        if (total := total + count) > limits.FLUID_EVENTS:
            raise InputError(
                source, f"more messages arrive than the limit of {limits.FLUID_EVENTS:,}", "nodes"
            )
        rng = np.random.default_rng([seed, 4, node])
        if packets.poisson[node]:
            places = np.sort(rng.uniform(0, count, rng.poisson(count)))
        else:
            places = np.arange(rng.random(), count)
        # One arrival that never comes marks even a node with no demand as not endless.
        times.append(np.r_[curve.time_to_serve(places * packets.size[node]), np.inf])
        nodes.append(np.full(len(times[-1]), node))
    order = np.argsort(np.concatenate(times), kind="stable")
    time, owner = np.concatenate(times)[order], np.concatenate(nodes)[order]
    return system.with_extras(
        demand=Jumps(*(column[~whole] for column in demand)),
        arrivals=Arrivals(time, owner, packets.size[owner], np.full(len(owner), NO_KIND)),
    )


def _node_tables(entries: list[dict[str, Any]], base_delay: float, source: Path) -> dict[str, dict[str, Any]]:
    """Each node's table by name, with `count` spelled out."""
    counts = [int(entry.get("count", 1)) for entry in entries]
    if sum(counts) > limits.NODES:
        raise InputError(source, f"more nodes than the limit of {limits.NODES:,}", "nodes")
    if (
        sum(count * len(entry.get("jumps", [])) for count, entry in zip(counts, entries, strict=True))
        > limits.FLUID_EVENTS
    ):
        raise InputError(source, f"more jumps than the limit of {limits.FLUID_EVENTS:,}", "nodes")
    named = []
    for number, (entry, count) in enumerate(zip(entries, counts, strict=True), 1):
        table = {**entry, "timeout": parse_duration(entry["timeout"]), "number": number}
        table["base_delay"] = parse_duration(entry.get("base_delay", base_delay))
        if table["timeout"] <= table["base_delay"] and table.get("timer") not in ("adaptive", "added"):
            cause = "it must be longer than the base delay, or every packet would time out"
            raise InputError(source, cause, f"nodes[{number}].timeout")
        suffixes = map(str, range(1, count + 1)) if "count" in entry else [""]
        named += [(entry["name"] + suffix, table) for suffix in suffixes]
    name, uses = Counter(name for name, _ in named).most_common(1)[0]
    if uses > 1:
        raise InputError(source, f"two nodes are named {quoted(name)}", "nodes")
    return dict(named)
