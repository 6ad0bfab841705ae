"""Simulates a scenario, and gives the result as a trace."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from analyzer.flow.model.path import ChangeKind
from analyzer.flow.model.senders import Control, format_settings
from analyzer.flow.model.system import Extras, FlowSystem, Jumps, PacketSettings, TooManyEventsError
from analyzer.flow.simulators.fluid import fluid_changes, run_fluid
from analyzer.flow.simulators.packets import send_packets
from analyzer.flow.simulators.scenario import Scenario
from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.trace.metadata import Metadata
from analyzer.trace.rows import NO_SEQ, Event, Rows, concatenate, make_rows
from analyzer.trace.trace import Trace, in_batches


def simulate_trace(scenario: Scenario) -> Trace:
    """Return the scenario's trace. A packet log is simulated anew at each reading, and its number of rows is
    an estimate."""
    if scenario.packets is None:
        try:
            rows = _fluid_rows(scenario)
        except TooManyEventsError as error:
            raise InputError(scenario.name, f"{error}; shorten the duration") from None
        count = float(len(rows.time))
        read = partial(in_batches, rows)
    else:
        count = _estimate_rows(scenario.system, scenario.packets)
        _check_count(scenario, count)
        read = partial(_packet_rows, scenario, scenario.packets)
    return Trace(
        name=scenario.name,
        nodes=scenario.nodes,
        fluid=scenario.packets is None,
        rows=int(count),
        read=read,
        metadata=_metadata(scenario),
    )


def _estimate_rows(system: FlowSystem, packets: PacketSettings) -> float:
    full = 2 * system.capacity.mean(system.start, system.end) * system.duration / packets.size.mean()
    if system.extras.senders is not None:
        return full if not len(system.extras.arrivals.time) else 2.0 * len(system.extras.arrivals.time)
    try:
        totals = run_fluid(replace(system, extras=Extras(system.extras.delay)))
    except TooManyEventsError:  # So many crossings mean a link that is kept full.
        return full
    return float(((2 * totals.sent + totals.late) / packets.size).sum())


def _check_count(scenario: Scenario, count: float) -> None:
    if not count <= limits.SIMULATED_EVENTS:
        cause = f"the log would have about {count:.3g} rows, past the limit of {limits.SIMULATED_EVENTS:,}"
        raise InputError(scenario.name, f"{cause}; shorten the duration or enlarge the packets")


def _metadata(scenario: Scenario) -> Metadata:
    if not scenario.log_metadata:
        return {}
    system = scenario.system
    extras = scenario.system.extras
    delays = None if extras.delay is None else system.delays
    optional = {"base_delay": delays, "max_rate": extras.max_rate, "resends": extras.resends}
    columns = {
        name: column.tolist()
        for name, column in (system.policies._asdict() | optional).items()
        if column is not None
    }
    nodes = {
        node: {name: column[index] for name, column in columns.items() if column[index] < np.inf}
        for index, node in enumerate(scenario.nodes)
    }
    if extras.senders is not None:
        for table, sender in zip(nodes.values(), extras.senders, strict=True):
            table.setdefault("resends", 0)
            table.update(format_settings(sender))
            if sender["control"] != Control.RATE:
                del table["ramp"], table["floor"], table["backoff"]
    metadata: Metadata = {"base_delay": system.base_delay, "nodes": nodes}
    metadata |= {"buffer": extras.buffer} if extras.buffer < np.inf else {}
    metadata |= {"sharing": "proportional"} if extras.proportional else {}
    return metadata | ({"format": 2} if extras.needs_extended_model or delays is not None else {})


def _rows(event: Event, time: np.ndarray, **columns: np.ndarray) -> Rows:
    return make_rows(time, np.full(len(time), event), **columns)


def _jump_rows(event: Event, jumps: Jumps) -> Rows:
    return _rows(event, jumps.time, node=jumps.node, value=jumps.rate)


def _exogenous_rows(scenario: Scenario) -> list[Rows]:
    system = scenario.system
    logged = (system.capacity.time < system.end) & scenario.log_capacity
    return [
        _rows(Event.CAPACITY, system.capacity.time[logged], value=system.capacity.rate[logged]),
        _jump_rows(Event.RATE, system.jumps),
        _jump_rows(Event.DEMAND, system.extras.demand),
        _jump_rows(Event.NODE_CAPACITY, system.extras.node_capacity if scenario.log_capacity else Jumps()),
    ]


def _merged(parts: list[Rows]) -> Rows:
    rows = concatenate(parts)
    return rows.take(np.argsort(rows.time, kind="stable"))


def _fluid_rows(scenario: Scenario) -> Rows:
    system = scenario.system
    count = len(scenario.nodes)
    changes = fluid_changes(system)
    events = np.where(changes.kind == ChangeKind.TIMEOUT_START, Event.TIMEOUT, Event.RECOVER)
    opening = _rows(Event.RATE, np.full(count, system.start), node=np.arange(count), value=system.start_rate)
    end = _rows(Event.END, np.array([system.end]))
    return _merged(
        [opening, make_rows(changes.time, events, node=changes.node), *_exogenous_rows(scenario), end]
    )


def _sent_packets(scenario: Scenario, packets: PacketSettings) -> Iterator[np.ndarray]:
    try:
        yield from send_packets(scenario.system, packets, scenario.seed)
    except TooManyEventsError as error:
        raise InputError(scenario.name, f"{error}; shorten the duration or enlarge the packets") from None


def _packet_rows(scenario: Scenario, packets: PacketSettings) -> Iterator[Rows]:
    system = scenario.system
    pending = _merged(_exogenous_rows(scenario))
    count = 0
    for sent in _sent_packets(scenario, packets):
        fired = sent["fired"] < np.inf
        answered = (sent["acked"] <= system.end) & (~fired | scenario.log_late_acks)
        linked = (sent["retry_of"] >= 0) & (system.extras.senders is not None)
        retry_of = {"retry_of": np.where(linked, sent["retry_of"], NO_SEQ)} if linked.any() else {}
        parts = [
            pending,
            _rows(Event.TX, sent["time"], node=sent["node"], seq=sent["seq"], size=sent["size"], **retry_of),
            _rows(Event.TIMEOUT, sent["fired"][fired], node=sent["node"][fired], seq=sent["seq"][fired]),
            _rows(Event.ACK, sent["acked"][answered], node=sent["node"][answered], seq=sent["seq"][answered]),
        ]
        rows = _merged(parts)
        done = int(rows.time.searchsorted(sent["time"][-1], "right"))
        count += done
        _check_count(scenario, count)
        yield rows.take(slice(done))
        pending = rows.take(slice(done, None))
    yield concatenate([pending, _rows(Event.END, np.array([system.end]))])
