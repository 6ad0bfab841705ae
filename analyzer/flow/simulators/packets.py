"""The packet simulator: senders with a timer on each packet, behind one queue.

Each turn of its loop takes one event, which sends at most one packet. What else the event leads to is put on
the agenda. An answer that comes just at its deadline is timely, and events from outside come before others of
the same time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from analyzer.flow.model import senders
from analyzer.flow.model.senders import NO_KIND, Control
from analyzer.flow.model.system import FlowSystem, PacketSettings, TooManyEventsError
from analyzer.flow.simulators import agenda, controls
from analyzer.flow.simulators.agenda import ANSWER, FAST_RESEND, FILL_WINDOW, FOLLOW, TIMER, WAKE
from analyzer.flow.simulators.lifecycle import (
    CHUNK,
    hold,
    is_open,
    offer,
    packet_at,
    retire,
    serve_next,
    write_packet,
)
from analyzer.flow.simulators.state import ARRIVAL, DEMAND_JUMP, NONE, PacketState, initial_state
from analyzer.flow.simulators.totals import SENT, RunTotals
from analyzer.support import limits
from analyzer.support.jit import borrowing_kernel, inline

_PAUSED, _OUT_OF_ROOM, _DONE = range(3)
_MOST_PROMISED = 64
"""Sends that one event schedules. Each of those schedules more, if the window still has room."""
_MOST_OTHER_ENTRIES = 8
"""Timers, answers and wake-ups that one event may schedule besides."""
_MOST_IN_FLIGHT = limits.FLUID_EVENTS // 4
"""The ring does not grow past this, since a packet takes several times the memory of a fluid event."""
_RATE = int(Control.RATE)
_GROWING = int(Control.GROWING)
_UNCONTROLLED = int(Control.NONE)


def run_packets(system: FlowSystem, packets: PacketSettings, seed: int, blocks: int = 1) -> RunTotals:
    """Return the totals of one run, in so many equal blocks of time."""
    *_, state = _stages(system, packets, seed, blocks, np.empty(0, SENT))
    totals = state.totals
    return totals._replace(
        delivered=np.where(state.nodes["listens"], totals.delivered, totals.sent - totals.late)
    )


def send_packets(system: FlowSystem, packets: PacketSettings, seed: int) -> Iterator[np.ndarray]:
    """Yield the packets of one run, as chunks of `SENT` records in sending order."""
    log = np.empty(CHUNK, SENT)
    for state in _stages(system, packets, seed, 1, log):
        if logged := state.link["logged"][0]:
            yield log[:logged].copy()


def _stages(
    system: FlowSystem, packets: PacketSettings, seed: int, blocks: int, log: np.ndarray
) -> Iterator[PacketState]:
    """Yield the state after each chunk of packets, which `log` then holds unless it is empty."""
    rng = np.random.default_rng(seed)
    state = initial_state(system, packets, rng, blocks)
    status = _PAUSED
    while status != _DONE:
        if state.link["count"][0] >= limits.SIMULATED_EVENTS:
            raise TooManyEventsError(
                f"the run has more packets than the limit of {limits.SIMULATED_EVENTS:,}"
            )
        if status == _OUT_OF_ROOM:
            if len(state.ring) > _MOST_IN_FLIGHT:
                raise TooManyEventsError(f"more packets are in flight than the limit of {len(state.ring):,}")
            state = state.with_more_room()
        status = _simulate(state, rng, log)
        yield state


@inline
def _on_timer(state: PacketState, node: Any, packet: Any, now: float) -> bool:
    """Fire the packet's timer if it is still due, and return whether the packet is to be sent again at
    once."""
    settled = not is_open(state, packet) if node["listens"] else False
    fires = packet["armed"] and packet["acked"] > now and not settled
    packet["armed"] = False
    if not fires:
        return False
    packet["fired"] = True
    state.totals.late[packet["block"], packet["node"]] += packet["size"]
    if not node["backed_off"]:
        node["backed_off"] = True
        state.totals.periods[packet["block"], packet["node"]] += 1
        controls.back_off_rate(node)
    if node["control"] == _GROWING:
        senders.cut_window(node, now, packet["sent"])
    again = packet["round"] < node["resends"]
    if node["listens"] and not (again and node["late_answer_counts"]):
        controls.close_message(node, state.ring, packet["message"])
    if node["resends"] == 0 and (node["demand"] < np.inf or node["control"] != _RATE):
        node["backlog"] += packet["size"]
    return again


@inline
def _on_answer(state: PacketState, node: Any, packet: Any, now: float, rng: np.random.Generator) -> None:
    if node["backed_off"] and not packet["fired"]:
        node["backed_off"] = False
        node["ramp_now"] = node["ramp"]
    if not node["listens"]:
        return
    node["answered"] += 1
    senders.update_round_trip(node, now - packet["sent"])
    if not is_open(state, packet):
        return
    state.totals.delivered[packet["block"], packet["node"]] += packet["size"]
    if controls.close_message(node, state.ring, packet["message"]) and node["control"] == _GROWING:
        senders.grow_window(node)
    for number, kind in enumerate(state.kinds):
        if kind["follows"] == packet["kind"] != NO_KIND and rng.random() < kind["share"]:
            agenda.schedule(state.agenda, now + kind["delay"], FOLLOW, packet["node"], number)


@inline
def _find_skipped(state: PacketState, node: Any, now: float) -> None:
    """Schedule a fast resend of the oldest lost packet, if enough later ones have been answered."""
    while node["first_lost"] != NONE:
        number = node["first_lost"]
        packet = packet_at(state, number)
        if packet["armed"] and node["answered"] < packet["admitted_before"] + node["fast_resend"]:
            return
        node["first_lost"] = packet["next_lost"]
        if packet["armed"]:
            hold(state, now, FAST_RESEND, number)
            return


@inline
def _on_fast_resend(state: PacketState, node: Any, packet: Any, now: float) -> bool:
    """Return whether the packet is still to be sent again."""
    again = packet["armed"] and is_open(state, packet)
    packet["armed"] = False
    if again and node["control"] == _GROWING:
        senders.halve_window(node, now, packet["sent"])
    return again


@inline
def _on_exogenous(node: Any, event: Any) -> bool:
    """Apply an exogenous event, and return whether it is a message to be sent at once."""
    if event["what"] == ARRIVAL:
        node["backlog"] += event["value"]
        return node["control"] == _UNCONTROLLED
    if event["what"] == DEMAND_JUMP:
        node["demand"] = event["value"]
    elif node["control"] == _RATE:
        node["rate"] = min(event["value"], node["max_rate"])
    else:
        node["window"] = event["value"]
    return False


@inline
def _plan(state: PacketState, index: int, now: float, rng: np.random.Generator) -> None:
    """Schedule the node's next new messages."""
    node = state.nodes[index]
    if node["control"] == _RATE:
        wake_time = controls.plan_rate(node, now)
        if wake_time != node["wake_time"] and wake_time < np.inf:
            agenda.schedule(state.agenda, wake_time, WAKE, index, 0)
        node["wake_time"] = wake_time
    elif node["control"] != _UNCONTROLLED:
        for _ in range(int(min(controls.window_room(node, state.ring) - node["promised"], _MOST_PROMISED))):
            node["promised"] += 1
            agenda.schedule(state.agenda, now + 2 * node["pause"] * rng.random(), FILL_WINDOW, index, 0)


@inline
def _take_event(state: PacketState, now: float, rng: np.random.Generator) -> None:
    """Apply the next event, send the packet that it calls for, and plan the node's next."""
    link = state.link[0]
    event = state.exogenous[link["exogenous"]]
    what, index, ticket = (NONE, event["node"], 0) if event["time"] == now else agenda.take_next(state.agenda)
    node = state.nodes[index]
    if what == WAKE and now != node["wake_time"]:  # The node has changed its plan since.
        return
    if node["control"] == _RATE:
        controls.advance_rate(node, now)

    sends = False
    size = node["size"]
    kind = NO_KIND
    original = NONE
    if what == NONE:
        link["exogenous"] += 1
        sends = _on_exogenous(node, event)
        size = event["value"]
        kind = event["kind"]
    elif what == WAKE:
        node["wake_time"] = np.inf
        sends = now == node["send_time"]
        if sends:
            node["credit_needed"] = size * (rng.standard_exponential() if node["poisson"] else 1.0)
    elif what == FILL_WINDOW:
        node["promised"] -= 1
        sends = controls.window_room(node, state.ring) >= 1
    elif what == FOLLOW:
        sends = True
        size = state.kinds[ticket]["size"]
        kind = ticket
    else:
        packet = packet_at(state, ticket)
        packet["holds"] -= 1
        size = packet["size"]
        kind = packet["kind"]
        original = ticket
        if what == ANSWER:
            _on_answer(state, node, packet, now, rng)
        elif what == TIMER:
            sends = _on_timer(state, node, packet, now)
        else:
            sends = _on_fast_resend(state, node, packet, now)
        _find_skipped(state, node, now)

    if sends:
        if original == NONE:
            node["backlog"] = max(node["backlog"] - size, 0.0)
        write_packet(state, index, now, size, kind, original, rng)
        offer(state, link["count"] - 1, rng)
    _plan(state, index, now, rng)


@borrowing_kernel
def _simulate(state: PacketState, rng: np.random.Generator, log: np.ndarray) -> int:
    """Take events until the run ends, a chunk of packets is retired, or the ring or agenda is full. Return
    which."""
    link = state.link[0]
    link["logged"] = 0
    most_entries = len(state.agenda) - _MOST_PROMISED - len(state.kinds) - _MOST_OTHER_ENTRIES
    while True:
        now = min(agenda.next_time(state.agenda), state.exogenous[link["exogenous"]]["time"])
        if link["count"] - link["oldest"] == len(state.ring) or agenda.length(state.agenda) > most_entries:
            return _OUT_OF_ROOM
        if link["waiting"] and (link["plain"] or link["free"] <= min(now, link["end"])):
            serve_next(state, rng)
            continue
        retire(state, log, now >= link["end"])
        if link["logged"] == CHUNK:
            return _PAUSED
        if now >= link["end"]:
            return _DONE
        _take_event(state, now, rng)
