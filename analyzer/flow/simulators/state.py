"""The state of the packet simulator, and how a system initialises it."""

from typing import NamedTuple

import numpy as np

from analyzer.flow.model.senders import SENDER, TIMER_STATE, WINDOW_STATE, Control, Timer
from analyzer.flow.model.system import FlowSystem, PacketSettings
from analyzer.flow.simulators import agenda
from analyzer.flow.simulators.totals import RunTotals, empty_totals

NONE = -1
JUMP, DEMAND_JUMP, ARRIVAL = range(3)
"""The kinds of exogenous event. A `JUMP` sets a rate, or the limit of a window."""
_FIRST_ROOM = 2**10

_NODE = np.dtype(
    [(name, SENDER[name]) for name in SENDER.names or ()]
    + WINDOW_STATE
    + TIMER_STATE
    + [(name, "f8") for name in ("timeout", "ramp", "floor", "backoff", "cost", "size", "delay", "max_rate")]
    # A rate. `ramp_now` is 0 in a timeout period, and `backlog` is the bytes that are ready to be sent.
    + [(name, "f8") for name in ("rate", "ramp_now", "since", "credit_needed", "demand", "backlog")]
    + [(name, "f8") for name in ("send_time", "limit_time", "wake_time")]
    # `head` and `speed` are u_n and B_n, where the link is shared in proportion.
    + [(name, "f8") for name in ("head", "speed", "byte_work")]
    + [(name, "f8") for name in ("last_answer", "last_timely", "last_missed", "tick_phase")]
    + [(name, "i8") for name in ("resends", "seq", "piece", "last_piece")]
    # Counts of messages, of sends that are scheduled, and of packets that were let in and that came back.
    + [(name, "i8") for name in ("opened", "open", "promised", "admitted", "answered")]
    # The ends of three lists of packets: those in the queue, the first copies of messages, and the lost.
    + [(name, "i8") for name in ("first_queued", "last_queued", "first_open", "last_open")]
    + [(name, "i8") for name in ("first_lost", "last_lost")]
    # A node that `listens` acts on every answer. The paper's needs only those that end a timeout period.
    + [("poisson", "?"), ("backed_off", "?"), ("listens", "?")],
    align=True,
)
_PACKET = np.dtype(
    [(name, "f8") for name in ("sent", "size", "timer", "deadline", "acked")]
    + [(name, "i8") for name in ("seq", "retry_of", "message", "ordinal", "admitted_before")]
    + [(name, "i8") for name in ("next_queued", "next_open", "next_lost")]
    # `holds` counts the entries of the agenda that name the packet.
    + [(name, "i4") for name in ("node", "kind", "round", "holds", "block")]
    # A message is `open` in its first copy. A packet is `armed` until its timer fires or it is sent again.
    + [(name, "?") for name in ("waiting", "open", "armed", "fired")],
    align=True,
)
_LINK = np.dtype(
    [(name, "f8") for name in ("free", "waiting_work", "serving_work", "burst", "jitter", "loss")]
    + [(name, "f8") for name in ("buffer", "slowdown", "start", "end", "blocks_per_second")]
    # Packet numbers: the next to be sent, the next to be served, and the oldest in the ring.
    + [(name, "i8") for name in ("count", "head", "oldest", "waiting", "exogenous", "logged")]
    # In a `plain` queue, a packet's fate is known as it joins.
    + [("proportional", "?"), ("drops_expired", "?"), ("plain", "?")],
    align=True,
)
_EXOGENOUS = np.dtype([("time", "f8"), ("value", "f8"), ("node", "i8"), ("what", "i8"), ("kind", "i8")])


class PacketState(NamedTuple):
    nodes: np.ndarray
    link: np.ndarray
    ring: np.ndarray
    """Packet number i is held in slot i, modulo the ring's length, until no event needs it."""
    agenda: np.ndarray
    capacity_time: np.ndarray
    """The link's steps, and then those of each node that has its own."""
    capacity_rate: np.ndarray
    exogenous: np.ndarray
    """The exogenous events in time order, ending with one that never comes."""
    kinds: np.ndarray
    totals: RunTotals

    def with_more_room(self) -> "PacketState":
        """Return the same state, with a ring and an agenda of twice the length."""
        ring = np.concatenate([self.ring, self.ring])  # Each packet is then in its new slot too.
        return self._replace(ring=ring, agenda=np.concatenate([self.agenda, self.agenda]))


def initial_state(
    system: FlowSystem, packets: PacketSettings, rng: np.random.Generator, blocks: int
) -> PacketState:
    nodes = _nodes(system, packets, rng)
    extras = system.extras
    count = len(nodes)
    order = np.argsort(extras.node_capacity.node, kind="stable")
    first, stop = (
        extras.node_capacity.node[order].searchsorted(np.arange(count), side) for side in ("left", "right")
    )
    shared = len(system.capacity.time)
    has_own_capacity = stop > first
    nodes["piece"] = np.where(has_own_capacity, shared + first, 0)
    nodes["last_piece"] = np.where(has_own_capacity, shared + stop - 1, shared - 1)
    nodes["byte_work"] = np.where(has_own_capacity, 1.0, system.policies.cost)

    link = np.zeros(1, _LINK)
    link["free"] = link["start"] = system.start
    link["end"] = system.end
    link["blocks_per_second"] = blocks / system.duration
    for name in ("burst", "jitter", "loss"):
        link[name] = getattr(packets, name)
    for name in ("buffer", "slowdown", "proportional", "drops_expired"):
        link[name] = getattr(extras, name)
    link["plain"] = extras.buffer == np.inf and not (extras.slowdown or extras.proportional)

    entries = np.zeros(2 * count + 4 * _FIRST_ROOM, agenda.ENTRY)
    entries["ticket"][0] = count
    entries["time"][1 : count + 1] = system.start
    entries["node"][1 : count + 1] = np.arange(count)
    return PacketState(
        nodes=nodes,
        link=link,
        ring=np.empty(_FIRST_ROOM, _PACKET),
        agenda=entries,
        capacity_time=np.concatenate([system.capacity.time, extras.node_capacity.time[order]]),
        capacity_rate=np.concatenate([system.capacity.rate, extras.node_capacity.rate[order]]),
        exogenous=_exogenous_events(system),
        kinds=extras.message_kinds,
        totals=empty_totals(blocks, count),
    )


def _nodes(system: FlowSystem, packets: PacketSettings, rng: np.random.Generator) -> np.ndarray:
    senders = system.senders
    nodes = np.zeros(len(senders), _NODE)
    for name in SENDER.names or ():
        nodes[name] = senders[name]
    for name, column in system.policies._asdict().items():
        nodes[name] = column
    nodes["size"] = packets.size
    nodes["poisson"] = packets.poisson
    nodes["delay"] = system.delays
    nodes["max_rate"] = system.max_rate
    nodes["resends"] = system.resends
    nodes["rate"] = np.minimum(system.start_rate, system.max_rate)
    nodes["ramp_now"] = system.policies.ramp
    nodes["credit_needed"] = packets.size * rng.random(len(nodes))
    nodes["since"] = nodes["wake_time"] = nodes["head"] = system.start
    nodes["send_time"] = nodes["limit_time"] = nodes["demand"] = np.inf
    nodes["cut_time"] = nodes["last_answer"] = nodes["last_missed"] = -np.inf
    nodes["last_timely"] = system.start
    for name in ("first_queued", "first_open", "first_lost"):
        nodes[name] = NONE
    if system.extras.senders is not None:
        paced = senders["control"] == Control.RATE
        steady = (senders["timer"] == Timer.FIXED) & (senders["random_factor"] == 1) & (senders["tick"] == 0)
        nodes["listens"] = ~(paced & steady) | senders["late_answer_counts"] | (senders["fast_resend"] > 0)
        nodes["listens"] |= (senders["timer_backoff"] != 1) | (senders["timer_scale"] != 1)
        nodes["allowed"] = np.where(senders["control"] == Control.GROWING, senders["start_window"], np.inf)
        nodes["earned"] = senders["start_window"]
        nodes["threshold"] = senders["start_threshold"]
        nodes["tick_phase"] = senders["tick"] * rng.random(len(nodes))
        endless = ~paced & ~np.isin(np.arange(len(nodes)), system.extras.arrivals.node)
        nodes["backlog"][endless] = np.inf
    return nodes


def _exogenous_events(system: FlowSystem) -> np.ndarray:
    jumps = system.jumps
    demand = system.extras.demand
    arrivals = system.extras.arrivals
    lengths = [len(jumps.time), len(demand.time), len(arrivals.time), 1]
    exogenous = np.zeros(sum(lengths), _EXOGENOUS)
    exogenous["time"] = np.maximum(
        np.concatenate([jumps.time, demand.time, arrivals.time, [np.inf]]), system.start
    )
    exogenous["node"] = np.concatenate([jumps.node, demand.node, arrivals.node, [0]])
    exogenous["value"] = np.concatenate([jumps.rate, demand.rate, arrivals.size, [0]])
    exogenous["what"] = np.repeat([JUMP, DEMAND_JUMP, ARRIVAL, JUMP], lengths)
    exogenous["kind"][-1 - len(arrivals.time) : -1] = arrivals.kind
    return exogenous[np.argsort(exogenous["time"], kind="stable")]
