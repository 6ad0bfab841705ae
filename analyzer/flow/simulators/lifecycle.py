"""The life cycle of a simulated packet: it is written, offered to the queue, served, and retired to the
log."""

from typing import Any

import numpy as np

from analyzer.flow.model import senders
from analyzer.flow.model.senders import NO_KIND, Control
from analyzer.flow.simulators import agenda, bottleneck, controls
from analyzer.flow.simulators.agenda import ANSWER, TIMER
from analyzer.flow.simulators.state import NONE, PacketState
from analyzer.support.jit import inline

CHUNK = 2**17
"""Packets that are retired before the simulator returns to Python."""


@inline
def packet_at(state: PacketState, number: int) -> Any:
    return state.ring[number & (len(state.ring) - 1)]


@inline
def is_open(state: PacketState, packet: Any) -> bool:
    """Return whether the packet's message still waits for its answer."""
    return packet["message"] >= state.link[0]["oldest"] and packet_at(state, packet["message"])["open"]


@inline
def hold(state: PacketState, time: float, what: int, number: int) -> None:
    """Schedule an event of the packet, which keeps it in the ring until then."""
    packet = packet_at(state, number)
    packet["holds"] += 1
    agenda.schedule(state.agenda, time, what, packet["node"], number)


@inline
def _timer(node: Any, rng: np.random.Generator) -> float:
    """Return the length of a new message's first timer."""
    if not node["listens"]:
        return node["timeout"]
    timer = senders.first_timer_step(node["timer"], node["timeout"], node["smoothed"], node["deviation"])
    return timer * node["timer_scale"] * (1 + (node["random_factor"] - 1) * rng.random())


@inline
def write_packet(
    state: PacketState,
    index: int,
    now: float,
    size: float,
    kind: int,
    original: int,
    rng: np.random.Generator,
) -> None:
    """Write the next packet into the ring. `original` is the packet that it repeats, or `NONE`."""
    link = state.link[0]
    node = state.nodes[index]
    number = link["count"]
    packet = packet_at(state, number)
    packet["sent"] = now
    packet["size"] = size
    packet["node"] = index
    packet["kind"] = kind
    packet["seq"] = node["seq"]
    packet["acked"] = np.inf
    packet["message"] = number
    packet["retry_of"] = NONE
    packet["round"] = packet["holds"] = 0
    packet["waiting"] = packet["open"] = packet["fired"] = False
    packet["armed"] = kind == NO_KIND or not state.kinds[kind]["one_way"]
    if original == NONE:
        untimed = not packet["armed"] or (kind != NO_KIND and rng.random() < state.kinds[kind]["untimed"])
        packet["timer"] = np.inf if untimed else _timer(node, rng)
    else:
        earlier = packet_at(state, original)
        longer = earlier["timer"] * (node["timer_backoff"] if earlier["fired"] else 1.0)
        packet["timer"] = min(longer, max(node["max_timer"], earlier["timer"]))
        packet["round"] = earlier["round"] + 1
        packet["retry_of"] = earlier["seq"]
        if is_open(state, earlier):
            packet["message"] = earlier["message"]
    if node["listens"] and packet["armed"] and packet["message"] == number:
        controls.open_message(node, state.ring, number)
    packet["deadline"] = now + packet["timer"]
    if node["tick"] > 0 and packet["deadline"] < np.inf:
        packet["deadline"] += (node["tick_phase"] - packet["deadline"]) % node["tick"]
    block = int((now - link["start"]) * link["blocks_per_second"])
    packet["block"] = min(block, len(state.totals.sent) - 1)
    state.totals.sent[packet["block"], index] += size
    node["seq"] += 1
    link["count"] += 1


@inline
def offer(state: PacketState, number: int, rng: np.random.Generator) -> None:
    """Put a new packet into the queue, or lose it. Its timer is set unless its fate is about to be known."""
    link = state.link[0]
    packet = packet_at(state, number)
    node = state.nodes[packet["node"]]
    lost = link["loss"] > 0 and rng.random() < link["loss"]
    lost = lost or not bottleneck.has_room(link, packet["size"] * node["cost"], packet["sent"])
    if not lost:
        bottleneck.enqueue(link, node, state.ring, number)
        node["admitted"] += packet["armed"]
    if (lost or not link["plain"]) and packet["deadline"] < np.inf:
        hold(state, packet["deadline"], TIMER, number)
    if lost and packet["deadline"] < np.inf:
        node["last_missed"] = packet["deadline"]
        if node["fast_resend"]:
            packet["admitted_before"] = node["admitted"]
            packet["next_lost"] = NONE
            if node["first_lost"] == NONE:
                node["first_lost"] = number
            else:
                packet_at(state, node["last_lost"])["next_lost"] = number
            node["last_lost"] = number


@inline
def serve_next(state: PacketState, rng: np.random.Generator) -> None:
    """Serve the packet whose turn it is, and schedule its answer and its timer where the node needs them."""
    link = state.link[0]
    times = state.capacity_time
    rates = state.capacity_rate
    if link["proportional"]:
        number = bottleneck.next_in_proportion(state.nodes, state.ring, times, rates, link["free"])
    else:
        number = bottleneck.next_in_order(link, state.ring)
    packet = packet_at(state, number)
    node = state.nodes[packet["node"]]
    acked = bottleneck.serve(link, node, packet, times, rates) + node["delay"]
    if packet["kind"] != NO_KIND and state.kinds[packet["kind"]]["one_way"]:
        return
    acked += link["jitter"] * rng.random() if link["jitter"] else 0.0
    if node["control"] != Control.RATE.value and acked < np.inf:  # One connection's answers keep their order.
        acked = node["last_answer"] = max(acked, np.nextafter(node["last_answer"], np.inf))
    packet["acked"] = acked
    timely = acked <= packet["deadline"]
    in_period = node["last_timely"] <= node["last_missed"]
    if acked < np.inf and (node["listens"] or (timely and in_period)):
        hold(state, acked, ANSWER, number)
    if timely:
        node["last_timely"] = acked
        return
    node["last_missed"] = max(node["last_missed"], packet["deadline"])
    if not link["plain"]:
        return
    # With jitter, a later packet's answer can end the timeout period before this one's deadline.
    acts_on_each_timeout = node["listens"] or node["resends"] > 0 or node["demand"] < np.inf
    if acts_on_each_timeout or not in_period or link["jitter"]:
        hold(state, packet["deadline"], TIMER, number)
    elif packet["deadline"] < link["end"]:  # The node will have backed off already, so it is only counted.
        packet["fired"] = True
        state.totals.late[packet["block"], packet["node"]] += packet["size"]


@inline
def retire(state: PacketState, log: np.ndarray, ended: bool) -> None:
    """Free the slots of packets that no event needs any more, up to a chunk of them."""
    link = state.link[0]
    while link["oldest"] < link["count"] and link["logged"] < CHUNK:
        packet = packet_at(state, link["oldest"])
        if not ended and (packet["holds"] or packet["waiting"] or packet["open"]):
            return
        if len(log):
            entry = log[link["logged"]]
            entry["time"] = packet["sent"]
            entry["node"] = packet["node"]
            entry["seq"] = packet["seq"]
            entry["retry_of"] = packet["retry_of"]
            entry["size"] = packet["size"]
            entry["acked"] = packet["acked"]
            entry["fired"] = packet["deadline"] if packet["fired"] else np.inf
        link["logged"] += 1
        link["oldest"] += 1
