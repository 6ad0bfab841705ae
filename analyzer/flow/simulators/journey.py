"""A simulated packet's journey: it is written, offered to the queue, served, and retired to the log."""

from typing import Any

import numpy as np

from analyzer.flow.model import senders
from analyzer.flow.model.senders import NO_KIND, Control
from analyzer.flow.simulators import agenda, bottleneck, controls
from analyzer.flow.simulators.agenda import ANSWER, TIMER
from analyzer.flow.simulators.state import NONE, Run
from analyzer.support.jit import inline

CHUNK = 2**17
"""Packets that are retired before the simulator returns to Python."""


@inline
def packet_at(run: Run, number: int) -> Any:
    return run.ring[number & (len(run.ring) - 1)]


@inline
def is_open(run: Run, packet: Any) -> bool:
    """Whether the packet's message still waits for its answer."""
    return packet["message"] >= run.link[0]["oldest"] and packet_at(run, packet["message"])["open"]


@inline
def hold(run: Run, time: float, what: int, number: int) -> None:
    packet = packet_at(run, number)
    packet["holds"] += 1
    agenda.schedule(run.agenda, time, what, packet["node"], number)


@inline
def _timer(node: Any, rng: np.random.Generator) -> float:
    if not node["listens"]:
        return node["timeout"]
    timer = senders.first_timer_step(node["timer"], node["timeout"], node["smoothed"], node["deviation"])
    return timer * node["timer_scale"] * (1 + (node["random_factor"] - 1) * rng.random())


@inline
def write_packet(
    run: Run, index: int, now: float, size: float, kind: int, original: int, rng: np.random.Generator
) -> None:
    """Write the next packet into the ring. `original` is the packet that it repeats, or `NONE`."""
    link, node = run.link[0], run.nodes[index]
    number = link["count"]
    packet = packet_at(run, number)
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
    packet["armed"] = kind == NO_KIND or not run.kinds[kind]["one_way"]
    if original == NONE:
        untimed = not packet["armed"] or (kind != NO_KIND and rng.random() < run.kinds[kind]["untimed"])
        packet["timer"] = np.inf if untimed else _timer(node, rng)
    else:
        earlier = packet_at(run, original)
        longer = earlier["timer"] * (node["timer_backoff"] if earlier["fired"] else 1.0)
        packet["timer"] = min(longer, max(node["max_timer"], earlier["timer"]))
        packet["round"] = earlier["round"] + 1
        packet["retry_of"] = earlier["seq"]
        if is_open(run, earlier):
            packet["message"] = earlier["message"]
    if node["listens"] and packet["armed"] and packet["message"] == number:
        controls.open_message(node, run.ring, number)
    packet["deadline"] = now + packet["timer"]
    if node["tick"] > 0 and packet["deadline"] < np.inf:
        packet["deadline"] += (node["tick_phase"] - packet["deadline"]) % node["tick"]
    block = int((now - link["start"]) * link["blocks_per_second"])
    packet["block"] = min(block, len(run.ledger.sent) - 1)
    run.ledger.sent[packet["block"], index] += size
    node["seq"] += 1
    link["count"] += 1


@inline
def offer(run: Run, number: int, rng: np.random.Generator) -> None:
    """Put a new packet into the queue, or lose it. Its timer is set unless its fate is about to be known."""
    link, packet = run.link[0], packet_at(run, number)
    node = run.nodes[packet["node"]]
    lost = link["loss"] > 0 and rng.random() < link["loss"]
    lost = lost or not bottleneck.has_room(link, packet["size"] * node["cost"], packet["sent"])
    if not lost:
        bottleneck.enqueue(link, node, run.ring, number)
        node["admitted"] += packet["armed"]
    if (lost or not link["plain"]) and packet["deadline"] < np.inf:
        hold(run, packet["deadline"], TIMER, number)
    if lost and packet["deadline"] < np.inf:
        node["last_missed"] = packet["deadline"]
        if node["fast_resend"]:
            packet["admitted_before"] = node["admitted"]
            packet["next_lost"] = NONE
            if node["first_lost"] == NONE:
                node["first_lost"] = number
            else:
                packet_at(run, node["last_lost"])["next_lost"] = number
            node["last_lost"] = number


@inline
def serve_next(run: Run, rng: np.random.Generator) -> None:
    """Settle the fate of the packet whose turn it is."""
    link, times, rates = run.link[0], run.capacity_time, run.capacity_rate
    if link["proportional"]:
        number = bottleneck.next_in_proportion(run.nodes, run.ring, times, rates, link["free"])
    else:
        number = bottleneck.next_in_order(link, run.ring)
    packet = packet_at(run, number)
    node = run.nodes[packet["node"]]
    acked = bottleneck.serve(link, node, packet, times, rates) + node["delay"]
    if packet["kind"] != NO_KIND and run.kinds[packet["kind"]]["one_way"]:
        return
    acked += link["jitter"] * rng.random() if link["jitter"] else 0.0
    if node["control"] != Control.RATE.value and acked < np.inf:  # One connection's answers keep their order.
        acked = node["last_answer"] = max(acked, np.nextafter(node["last_answer"], np.inf))
    packet["acked"] = acked
    timely = acked <= packet["deadline"]
    in_period = node["last_timely"] <= node["last_missed"]
    if acked < np.inf and (node["listens"] or (timely and in_period)):
        hold(run, acked, ANSWER, number)
    if timely:
        node["last_timely"] = acked
        return
    node["last_missed"] = max(node["last_missed"], packet["deadline"])
    if not link["plain"]:
        return
    # With jitter, a later packet's answer can end the timeout period before this one's deadline.
    if node["listens"] or node["resends"] or node["demand"] < np.inf or not in_period or link["jitter"]:
        hold(run, packet["deadline"], TIMER, number)
    elif packet["deadline"] < link["end"]:  # The node will have backed off already, so it is only counted.
        packet["fired"] = True
        run.ledger.late[packet["block"], packet["node"]] += packet["size"]


@inline
def retire(run: Run, log: np.ndarray, ended: bool) -> None:
    """Free the slots of packets whose story is over, up to a chunk of them."""
    link = run.link[0]
    while link["oldest"] < link["count"] and link["logged"] < CHUNK:
        packet = packet_at(run, link["oldest"])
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
