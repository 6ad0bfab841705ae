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
from analyzer.flow.model.system import Packets, System, TooManyEventsError
from analyzer.flow.simulators import agenda, controls
from analyzer.flow.simulators.agenda import ANSWER, FAST_RESEND, FILL_WINDOW, FOLLOW, TIMER, WAKE
from analyzer.flow.simulators.journey import (
    CHUNK,
    hold,
    is_open,
    offer,
    packet_at,
    retire,
    serve_next,
    write_packet,
)
from analyzer.flow.simulators.ledger import SENT, Ledger
from analyzer.flow.simulators.state import ARRIVAL, DEMAND_JUMP, NONE, Run, prepare
from analyzer.support import limits
from analyzer.support.jit import borrowing_kernel, inline

_PAUSED, _OUT_OF_ROOM, _DONE = range(3)
_MOST_PROMISED = 64
"""Sends that one event schedules. Each of those schedules more, if the window still has room."""
_RATE, _GROWING, _UNCONTROLLED = int(Control.RATE), int(Control.GROWING), int(Control.NONE)


def run_packets(system: System, packets: Packets, seed: int, blocks: int = 1) -> Ledger:
    *_, run = _stages(system, packets, seed, blocks, np.empty(0, SENT))
    ledger = run.ledger
    return ledger._replace(
        delivered=np.where(run.nodes["listens"], ledger.delivered, ledger.sent - ledger.late)
    )


def send_packets(system: System, packets: Packets, seed: int) -> Iterator[np.ndarray]:
    """Chunks of `SENT` records in sending order."""
    log = np.empty(CHUNK, SENT)
    for run in _stages(system, packets, seed, 1, log):
        if logged := run.link["logged"][0]:
            yield log[:logged].copy()


def _stages(system: System, packets: Packets, seed: int, blocks: int, log: np.ndarray) -> Iterator[Run]:
    """The run after each chunk of packets, which `log` then holds unless it is empty."""
    rng = np.random.default_rng(seed)
    run, status = prepare(system, packets, rng, blocks), _PAUSED
    while status != _DONE:
        if run.link["count"][0] >= limits.SIMULATED_EVENTS:
            raise TooManyEventsError(
                f"the run has more packets than the limit of {limits.SIMULATED_EVENTS:,}"
            )
        if status == _OUT_OF_ROOM:
            if len(run.ring) > limits.FLUID_EVENTS // 4:
                raise TooManyEventsError(f"more packets are in flight than the limit of {len(run.ring):,}")
            run = run.with_more_room()
        status = _simulate(run, rng, log)
        yield run


@inline
def _on_timer(run: Run, node: Any, packet: Any, now: float) -> bool:
    """Return whether the packet is to be sent again at once."""
    settled = not is_open(run, packet) if node["listens"] else False
    fires = packet["armed"] and packet["acked"] > now and not settled
    packet["armed"] = False
    if not fires:
        return False
    packet["fired"] = True
    run.ledger.late[packet["block"], packet["node"]] += packet["size"]
    if not node["backed_off"]:
        node["backed_off"] = True
        run.ledger.periods[packet["block"], packet["node"]] += 1
        controls.back_off_rate(node)
    if node["control"] == _GROWING:
        senders.cut_window(node, now, packet["sent"])
    again = packet["round"] < node["resends"]
    if node["listens"] and not (again and node["late_answer_counts"]):
        controls.close_message(node, run.ring, packet["message"])
    if node["resends"] == 0 and (node["demand"] < np.inf or node["control"] != _RATE):
        node["backlog"] += packet["size"]
    return again


@inline
def _on_answer(run: Run, node: Any, packet: Any, now: float, rng: np.random.Generator) -> None:
    if node["backed_off"] and not packet["fired"]:
        node["backed_off"] = False
        node["ramp_now"] = node["ramp"]
    if not node["listens"]:
        return
    node["answered"] += 1
    senders.note_round_trip(node, now - packet["sent"])
    if not is_open(run, packet):
        return
    run.ledger.delivered[packet["block"], packet["node"]] += packet["size"]
    if controls.close_message(node, run.ring, packet["message"]) and node["control"] == _GROWING:
        senders.grow_window(node)
    for number, kind in enumerate(run.kinds):
        if kind["follows"] == packet["kind"] != NO_KIND and rng.random() < kind["share"]:
            agenda.schedule(run.agenda, now + kind["delay"], FOLLOW, packet["node"], number)


@inline
def _find_skipped(run: Run, node: Any, now: float) -> None:
    """Schedule a fast resend of the oldest lost packet, if enough later ones have been answered."""
    while node["first_lost"] != NONE:
        number = node["first_lost"]
        packet = packet_at(run, number)
        if packet["armed"] and node["answered"] < packet["admitted_before"] + node["fast_resend"]:
            return
        node["first_lost"] = packet["next_lost"]
        if packet["armed"]:
            hold(run, now, FAST_RESEND, number)
            return


@inline
def _on_fast_resend(run: Run, node: Any, packet: Any, now: float) -> bool:
    """Return whether the packet is still to be sent again."""
    again = packet["armed"] and is_open(run, packet)
    packet["armed"] = False
    if again and node["control"] == _GROWING:
        senders.halve_window(node, now, packet["sent"])
    return again


@inline
def _from_outside(node: Any, event: Any) -> bool:
    """Return whether the event is a message to be sent at once."""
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
def _plan(run: Run, index: int, now: float, rng: np.random.Generator) -> None:
    """Schedule the node's next new messages."""
    node = run.nodes[index]
    if node["control"] == _RATE:
        wake_time = controls.plan_rate(node, now)
        if wake_time != node["wake_time"] and wake_time < np.inf:
            agenda.schedule(run.agenda, wake_time, WAKE, index, 0)
        node["wake_time"] = wake_time
    elif node["control"] != _UNCONTROLLED:
        for _ in range(int(min(controls.window_room(node, run.ring) - node["promised"], _MOST_PROMISED))):
            node["promised"] += 1
            agenda.schedule(run.agenda, now + 2 * node["pause"] * rng.random(), FILL_WINDOW, index, 0)


@inline
def _take_event(run: Run, now: float, rng: np.random.Generator) -> None:
    link = run.link[0]
    event = run.outside[link["outside"]]
    what, index, ticket = (NONE, event["node"], 0) if event["time"] == now else agenda.take_next(run.agenda)
    node = run.nodes[index]
    if what == WAKE and now != node["wake_time"]:  # The node has changed its plan since.
        return
    if node["control"] == _RATE:
        controls.advance_rate(node, now)

    sends, size, kind, original = False, node["size"], NO_KIND, NONE
    if what == NONE:
        link["outside"] += 1
        sends, size, kind = _from_outside(node, event), event["value"], event["kind"]
    elif what == WAKE:
        node["wake_time"] = np.inf
        sends = now == node["send_time"]
        if sends:
            node["credit_needed"] = size * (rng.standard_exponential() if node["poisson"] else 1.0)
    elif what == FILL_WINDOW:
        node["promised"] -= 1
        sends = controls.window_room(node, run.ring) >= 1
    elif what == FOLLOW:
        sends, size, kind = True, run.kinds[ticket]["size"], ticket
    else:
        packet = packet_at(run, ticket)
        packet["holds"] -= 1
        size, kind, original = packet["size"], packet["kind"], ticket
        if what == ANSWER:
            _on_answer(run, node, packet, now, rng)
        elif what == TIMER:
            sends = _on_timer(run, node, packet, now)
        else:
            sends = _on_fast_resend(run, node, packet, now)
        _find_skipped(run, node, now)

    if sends:
        if original == NONE:
            node["backlog"] = max(node["backlog"] - size, 0.0)
        write_packet(run, index, now, size, kind, original, rng)
        offer(run, link["count"] - 1, rng)
    _plan(run, index, now, rng)


@borrowing_kernel
def _simulate(run: Run, rng: np.random.Generator, log: np.ndarray) -> int:
    """Go on until the run ends, a chunk of packets is retired, or the ring or the agenda is full."""
    link = run.link[0]
    link["logged"] = 0
    most_entries = len(run.agenda) - _MOST_PROMISED - len(run.kinds) - 8
    while True:
        now = min(agenda.next_time(run.agenda), run.outside[link["outside"]]["time"])
        if link["count"] - link["oldest"] == len(run.ring) or agenda.length(run.agenda) > most_entries:
            return _OUT_OF_ROOM
        if link["waiting"] and (link["plain"] or link["free"] <= min(now, link["end"])):
            serve_next(run, rng)
            continue
        retire(run, log, now >= link["end"])
        if link["logged"] == CHUNK:
            return _PAUSED
        if now >= link["end"]:
            return _DONE
        _take_event(run, now, rng)
