"""A scenario: a seeded description of nodes and a link, from which a trace is simulated."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from analyzer.flow.model.senders import (
    GROWING_SETTINGS,
    NO_KIND,
    USUAL_RANDOM_FACTOR,
    WINDOW_SETTINGS,
    Control,
    MessageArrivals,
    default_senders,
    parse_settings,
)
from analyzer.flow.model.system import Capacity, Extras, FlowSystem, Jumps, PacketSettings, RatePolicies
from analyzer.flow.simulators.links import draw_capacity
from analyzer.support import documents, limits
from analyzer.support.errors import InputError, quoted
from analyzer.support.units import parse_duration
from analyzer.trace.trace import order_nodes

_CURVES = ("demand", "capacity")
"""The keys of a node that take a table like `[capacity]`, or one rate."""
_DURATIONS = ("pause", "tick", "max_timer")
_LINK_SEED, _DEMAND_SEED, _NODE_CAPACITY_SEED, _ARRIVAL_SEED = range(1, 5)
"""Each thing that is drawn has a random stream of its own, so that it does not depend on the others."""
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
    system: FlowSystem
    packets: PacketSettings | None
    """None for a fluid scenario."""
    seed: int
    files: tuple[Path, ...]
    """All the files that it was read from."""
    log_late_acks: bool = True
    log_capacity: bool = False
    log_metadata: bool = True


def read_scenario(path: Path, seed: int | None = None) -> Scenario:
    return build_scenario(documents.parse(documents.read_text(path), "TOML", path), path, seed)


def build_scenario(document: dict[str, Any], source: Path, seed: int | None = None) -> Scenario:
    """Return the scenario that a document describes. `seed` replaces its own, and link files are found
    beside `source`."""
    documents.validate(document, "scenario", source)
    seed = int(document.get("seed", 0)) if seed is None else seed
    if seed < 0:
        raise InputError(source, "the seed must be 0 or more")
    if parse_duration(document["duration"]) == 0:
        raise InputError(source, "it must be above 0", "duration")
    by_name = _node_tables(document["nodes"], parse_duration(document.get("base_delay", 0)), source)
    nodes = order_nodes(by_name, str(source))
    tables = [by_name[node] for node in nodes]
    system = _system(document, tables, seed, source)
    curves = [document["capacity"], *(entry.get(key) for entry in document["nodes"] for key in _CURVES)]
    link_files = [
        source.parent / curve["file"] for curve in curves if isinstance(curve, dict) and "file" in curve
    ]
    scenario = Scenario(str(source), nodes, system, packets=None, seed=seed, files=(source, *link_files))
    if document["kind"] == "fluid":
        if system.extras.senders is not None:
            cause = 'a fluid has no windows and only fixed timers; use kind = "packet"'
            raise InputError(source, cause, "nodes")
        if conflict := system.extras.fluid_conflict():
            raise InputError(source, f'{conflict}; use kind = "packet"', "queue")
        return replace(scenario, log_capacity=True)
    shared = document.get("packets", {})
    packets = PacketSettings(
        size=_column(tables, "size", shared.get("size", 1000)),
        poisson=np.array([table.get("pacing", shared.get("pacing")) == "poisson" for table in tables]),
        burst=float(shared.get("burst", 0)),
        jitter=parse_duration(shared.get("jitter", 0)),
        loss=float(shared.get("loss", 0)),
    )
    log = document.get("log", {})
    return replace(
        scenario,
        system=_with_arrivals(system, packets, seed, source),
        packets=packets,
        log_late_acks=log.get("late_acks", True),
        log_capacity=log.get("capacity", False),
        log_metadata=log.get("metadata", True),
    )


def _column(tables: list[dict[str, Any]], key: str, default: float = 0.0) -> np.ndarray:
    return np.array([table.get(key, default) for table in tables], np.float64)


def _system(document: dict[str, Any], tables: list[dict[str, Any]], seed: int, source: Path) -> FlowSystem:
    duration = parse_duration(document["duration"])
    jumps = [
        (time, index, rate)
        for index, table in enumerate(tables)
        for when, rate in table.get("jumps", [])
        if (time := parse_duration(when)) < duration
    ]
    jump_time, jump_node, jump_rate = np.array(sorted(jumps), np.float64).reshape(-1, 3).T.copy()
    start_rate = _column(tables, "start_rate", np.nan)
    return FlowSystem(
        start=0.0,
        end=duration,
        policies=RatePolicies(
            timeout=_column(tables, "timeout"),
            ramp=_column(tables, "ramp"),
            floor=_column(tables, "floor"),
            backoff=_column(tables, "backoff"),
            cost=_column(tables, "cost", 1.0),
        ),
        base_delay=float(_column(tables, "base_delay").min()),
        capacity=draw_capacity(
            document["capacity"], duration, np.random.default_rng([seed, _LINK_SEED]), source
        ),
        start_rate=np.where(np.isnan(start_rate), _column(tables, "floor"), start_rate),
        jumps=Jumps(jump_time, jump_node.astype(np.int64), jump_rate),
        extras=_extras(document, tables, duration, seed, source),
    )


def _extras(
    document: dict[str, Any], tables: list[dict[str, Any]], duration: float, seed: int, source: Path
) -> Extras:
    def curves(key: str, stream: int) -> Jumps:
        """Return the curves of the nodes that have this key. Each node draws its own."""
        parts = [Jumps()]
        count = 0
        for index, table in enumerate(tables):
            if (given := table.get(key)) is None:
                continue
            curve = given if isinstance(given, dict) else {"kind": "steady", "rate": given}
            rng = np.random.default_rng([seed, stream, index])
            time, rate = draw_capacity(curve, duration, rng, source, f"nodes[{table['number']}].{key}")
            parts.append(Jumps(time, np.full(len(time), index), rate))
            count += len(time)
            if count > limits.FLUID_EVENTS:
                cause = f"{key} would change more often than the limit of {limits.FLUID_EVENTS:,} times"
                raise InputError(source, cause, "nodes")
        time, node, rate = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(time, kind="stable")[: np.count_nonzero(time < duration)]
        return Jumps(time[order], node[order], rate[order])

    queue = document.get("queue", {})
    delays = _column(tables, "base_delay")
    max_rate = _column(tables, "max_rate", np.inf)
    resends = _column(tables, "resends").astype(np.int64)
    return Extras(
        delay=delays - delays.min() if np.ptp(delays) else None,
        max_rate=max_rate if np.isfinite(max_rate).any() else None,
        resends=resends if resends.any() else None,
        demand=curves("demand", _DEMAND_SEED),
        node_capacity=curves("capacity", _NODE_CAPACITY_SEED),
        buffer=float(queue.get("buffer", np.inf)),
        proportional=queue.get("sharing") == "proportional",
        drops_expired=queue.get("drops_expired", False),
        slowdown=float(queue.get("slowdown", 0)),
        senders=_senders(tables, source),
    )


def _senders(tables: list[dict[str, Any]], source: Path) -> np.ndarray | None:
    """Return each node's `SENDER` record, or None if all are the paper's senders."""
    senders = default_senders(len(tables))
    for sender, table in zip(senders, tables, strict=True):
        control = table.get("control", "rate")
        if unused := [key for key in table if control not in _CONTROLS_OF_KEYS.get(key, (control,))]:
            cause = f'it does not apply to a node with control = "{control}"'
            raise InputError(source, cause, f"nodes[{table['number']}].{unused[0]}")
        if table.get("timer") == "random":
            sender["random_factor"] = USUAL_RANDOM_FACTOR
        for name, value in parse_settings(table).items():
            sender[name] = parse_duration(value) if name in _DURATIONS else value
    return None if (senders == default_senders(len(tables))).all() else senders


def _with_arrivals(system: FlowSystem, packets: PacketSettings, seed: int, source: Path) -> FlowSystem:
    """Return the system with the demand of nodes that keep no rate cut into messages, by their pacing."""
    demand = system.extras.demand
    in_messages = (system.senders["control"] != Control.RATE)[demand.node]
    times = [np.empty(0)]
    nodes = [np.empty(0, np.int64)]
    total = 0.0
    for node in np.unique(demand.node[in_messages]).tolist():
        curve = Capacity(demand.time[demand.node == node], demand.rate[demand.node == node])
        count = curve.mean(system.start, system.end) * system.duration / packets.size[node]
        if (total := total + count) > limits.FLUID_EVENTS:
            raise InputError(
                source, f"more messages arrive than the limit of {limits.FLUID_EVENTS:,}", "nodes"
            )
        rng = np.random.default_rng([seed, _ARRIVAL_SEED, node])
        if packets.poisson[node]:
            places = np.sort(rng.uniform(0, count, rng.poisson(count)))
        else:
            places = np.arange(rng.random(), count)
        # One arrival that never comes marks even a node with no demand as not endless.
        times.append(np.r_[curve.time_to_serve(places * packets.size[node]), np.inf])
        nodes.append(np.full(len(times[-1]), node))
    order = np.argsort(np.concatenate(times), kind="stable")
    time = np.concatenate(times)[order]
    owner = np.concatenate(nodes)[order]
    return system.with_extras(
        demand=Jumps(*(column[~in_messages] for column in demand)),
        arrivals=MessageArrivals(time, owner, packets.size[owner], np.full(len(owner), NO_KIND)),
    )


def _node_tables(entries: list[dict[str, Any]], base_delay: float, source: Path) -> dict[str, dict[str, Any]]:
    """Return each node's table by name, with `count` spelled out."""
    counts = [int(entry.get("count", 1)) for entry in entries]
    if sum(counts) > limits.NODES:
        raise InputError(source, f"more nodes than the limit of {limits.NODES:,}", "nodes")
    jumps = sum(count * len(entry.get("jumps", [])) for count, entry in zip(counts, entries, strict=True))
    if jumps > limits.FLUID_EVENTS:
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
