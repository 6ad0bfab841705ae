"""The trace that a scenario leaves."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from analyzer.flow.model.path import Kind
from analyzer.flow.model.senders import Control, to_words
from analyzer.flow.model.system import Extras, Jumps, Packets, System, TooManyEventsError
from analyzer.flow.simulators.fluid import fluid_changes, run_fluid
from analyzer.flow.simulators.packets import send_packets
from analyzer.flow.simulators.scenario import Scenario
from analyzer.support import limits
from analyzer.support.errors import InputError
from analyzer.trace.metadata import Metadata
from analyzer.trace.rows import NO_SEQ, Event, Rows, concatenate, make_rows
from analyzer.trace.trace import Trace, in_batches


def simulate_trace(scenario: Scenario) -> Trace:
    """A packet log is simulated anew, chunk by chunk, at each reading. Its row count is an estimate."""
    packets, metadata = scenario.packets, _metadata(scenario)
    if packets is not None:
        count = _estimate_rows(scenario.system, packets)
        _check_count(scenario, count)
        return Trace(
            scenario.name,
            scenario.nodes,
            False,
            int(count),
            lambda: _packet_rows(scenario, packets),
            metadata,
        )
    try:
        rows = _fluid_rows(scenario)
    except TooManyEventsError as error:
        raise InputError(scenario.name, f"{error}; shorten the duration") from None
    return Trace(scenario.name, scenario.nodes, True, len(rows.time), lambda: in_batches(rows), metadata)


def _estimate_rows(system: System, packets: Packets) -> float:
    full = 2 * system.capacity.mean(system.start, system.end) * system.duration / packets.size.mean()
    if system.extras.senders is not None:
        return full if not len(system.extras.arrivals.time) else 2.0 * len(system.extras.arrivals.time)
    try:
        ledger = run_fluid(replace(system, extras=Extras(system.extras.delay)))
    except TooManyEventsError:  # So many crossings mean a link that is kept full.
        return full
    return float(((2 * ledger.sent + ledger.late) / packets.size).sum())


def _check_count(scenario: Scenario, count: float) -> None:
    if not count <= limits.SIMULATED_EVENTS:
        cause = f"the log would have about {count:.3g} rows, past the limit of {limits.SIMULATED_EVENTS:,}"
        raise InputError(scenario.name, f"{cause}; shorten the duration or enlarge the packets")


def _metadata(scenario: Scenario) -> Metadata:
    if not scenario.log_metadata:
        return {}
    system, extras = scenario.system, scenario.system.extras
    delays = None if extras.delay is None else system.delays
    own = {"base_delay": delays, "max_rate": extras.max_rate, "resends": extras.resends}
    columns = {
        name: column.tolist()
        for name, column in (system.policies._asdict() | own).items()
        if column is not None
    }
    nodes = {
        node: {name: column[index] for name, column in columns.items() if column[index] < np.inf}
        for index, node in enumerate(scenario.nodes)
    }
    for table, sender in zip(nodes.values(), () if extras.senders is None else extras.senders, strict=False):
        table |= {"resends": 0} | table | to_words(sender)
        for name in ("ramp", "floor", "backoff") if sender["control"] != Control.RATE else ():
            del table[name]
    metadata: Metadata = {"base_delay": system.base_delay, "nodes": nodes}
    metadata |= {"buffer": extras.buffer} if extras.buffer < np.inf else {}
    metadata |= {"sharing": "proportional"} if extras.proportional else {}
    return metadata | ({"format": 2} if extras.shapes_flow or delays is not None else {})


def _rows(event: Event, time: np.ndarray, **columns: np.ndarray) -> Rows:
    return make_rows(time, np.full(len(time), event), **columns)


def _jump_rows(event: Event, jumps: Jumps) -> Rows:
    return _rows(event, jumps.time, node=jumps.node, value=jumps.rate)


def _outside_rows(scenario: Scenario) -> list[Rows]:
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
    system, count = scenario.system, len(scenario.nodes)
    changes = fluid_changes(system)
    marks = np.where(changes.kind == Kind.TIMEOUT_START, Event.TIMEOUT, Event.RECOVER)
    opening = _rows(Event.RATE, np.full(count, system.start), node=np.arange(count), value=system.start_rate)
    end = _rows(Event.END, np.array([system.end]))
    return _merged(
        [opening, make_rows(changes.time, marks, node=changes.node), *_outside_rows(scenario), end]
    )


def _sent(scenario: Scenario, packets: Packets) -> Iterator[np.ndarray]:
    try:
        yield from send_packets(scenario.system, packets, scenario.seed)
    except TooManyEventsError as error:
        raise InputError(scenario.name, f"{error}; shorten the duration or enlarge the packets") from None


def _packet_rows(scenario: Scenario, packets: Packets) -> Iterator[Rows]:
    system = scenario.system
    ahead, count = _merged(_outside_rows(scenario)), 0
    for sent in _sent(scenario, packets):
        fired = sent["fired"] < np.inf
        answered = (sent["acked"] <= system.end) & (~fired | scenario.log_late_acks)
        linked = (sent["retry_of"] >= 0) & (system.extras.senders is not None)
        retry_of = {"retry_of": np.where(linked, sent["retry_of"], NO_SEQ)} if linked.any() else {}
        parts = [
            ahead,
            _rows(Event.TX, sent["time"], node=sent["node"], seq=sent["seq"], size=sent["size"], **retry_of),
            _rows(Event.TIMEOUT, sent["fired"][fired], node=sent["node"][fired], seq=sent["seq"][fired]),
            _rows(Event.ACK, sent["acked"][answered], node=sent["node"][answered], seq=sent["seq"][answered]),
        ]
        rows = _merged(parts)
        done = int(rows.time.searchsorted(sent["time"][-1], "right"))
        count += done
        _check_count(scenario, count)
        yield rows.take(slice(done))
        ahead = rows.take(slice(done, None))
    yield concatenate([ahead, _rows(Event.END, np.array([system.end]))])
