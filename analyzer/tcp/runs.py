"""Sorts a TCP trace's timers into kinds, and links those that fired in a row for the same data."""

from typing import NamedTuple

import numpy as np

from analyzer.common.audit import NEEDED, SPURIOUS, UNKNOWN
from analyzer.trace.causes import Cause

NOTABLE = np.dtype(
    [
        *((name, "f8") for name in ("sent", "size", "acked", "fired", "timer", "trip", "margin")),
        *(("seq", "i8"), ("retry_of", "i8"), ("flow", "i4"), ("cause", "i1")),
    ]
)
"""An attempt that timed out, that was sent because of a timeout, or that is a loss probe."""
BY_TIMER = (Cause.TIMEOUT, Cause.AMBIGUOUS)
KINDS = {
    Cause.DATA_LOST: NEEDED,
    Cause.ACK_LOST: NEEDED,
    Cause.LATE: SPURIOUS,
    Cause.DELAYED_ACK: SPURIOUS,
    Cause.AMBIGUOUS: UNKNOWN,
}


class Told(NamedTuple):
    """What rows say of some attempts."""

    flow: np.ndarray
    seq: np.ndarray
    timer: np.ndarray
    why: np.ndarray


class Firings(NamedTuple):
    """The timers that the minimum sets: timeouts, and then the probes of a lone packet.

    A *run* is timeouts in a row for the same data that are of one kind. A probe is a run by itself.
    """

    flow: np.ndarray
    probe: np.ndarray
    kind: np.ndarray
    why: np.ndarray
    """No ACK had come: a `Cause`."""
    fired: np.ndarray
    timer: np.ndarray
    base: np.ndarray
    """The timer before back-off."""
    previous: np.ndarray
    """The timeout's timer that fired just before it for the same data, or NaN."""
    lead: np.ndarray
    """The lone probe that came just before its run, or -1."""
    bytes: np.ndarray
    run: np.ndarray
    """The index of the first of its run."""
    elapsed: np.ndarray
    """Seconds from the start of the run's first timer until this one fired."""
    silence: np.ndarray
    """Seconds from the same start until the ACK, if the attempt got one."""
    trip: np.ndarray
    """The flow's smoothed round trip, and what its deviation adds to that, before the first of these."""
    margin: np.ndarray

    @property
    def first(self) -> np.ndarray:
        return np.asarray(self.run == np.arange(len(self.run)))

    @property
    def lost(self) -> np.ndarray:
        """1 where the data or its ACK was lost, 0 where it was late, and a half where that is unknown."""
        return np.asarray((self.kind == NEEDED) + (self.kind == UNKNOWN) / 2)

    def per_run(self, values: np.ndarray) -> np.ndarray:
        """The greatest value in each one's run."""
        most = np.full(len(values), -np.inf)
        np.maximum.at(most, self.run, values)
        return most[self.run]

    def take(self, which: np.ndarray) -> "Firings":
        """`run` and `lead` still refer to the whole."""
        return Firings(*(column[which] for column in self))


class Silences(NamedTuple):
    """The longest waits for an ACK that no timeout cut short."""

    flow: np.ndarray
    end: np.ndarray
    length: np.ndarray
    trip: np.ndarray
    margin: np.ndarray
    size: np.ndarray
    lone: np.ndarray
    may_probe: np.ndarray

    def take(self, which: np.ndarray) -> "Silences":
        return Silences(*(column[which] for column in self))


def link(notable: np.ndarray, last_ack: np.ndarray, timeouts: Told, probes: Told) -> Firings:
    """`last_ack` is each flow's latest."""
    sent = notable[notable["cause"] == Cause.PROBE]
    told = find(probes.flow, probes.seq, sent["flow"], sent["seq"])
    sent, timer, why = sent[told >= 0], probes.timer[told[told >= 0]], probes.why[told[told >= 0]]
    linked, count = _link_timeouts(notable, last_ack, timeouts, sent), len(sent)
    lone = Firings(
        flow=sent["flow"],
        probe=np.ones(count, bool),
        kind=_kinds(why),
        why=why,
        fired=sent["sent"],
        timer=timer,
        base=timer,
        previous=np.full(count, np.nan),
        lead=np.full(count, -1),
        bytes=sent["size"],
        run=len(linked.run) + np.arange(count),
        elapsed=timer,
        silence=sent["acked"] - sent["sent"] + timer,
        trip=sent["trip"],
        margin=sent["margin"],
    )
    return Firings(*map(np.concatenate, zip(linked, lone, strict=True)))


def _kinds(why: np.ndarray) -> np.ndarray:
    return np.select([why == cause for cause in KINDS], list(KINDS.values()), UNKNOWN)


def _link_timeouts(notable: np.ndarray, last_ack: np.ndarray, told: Told, probes: np.ndarray) -> Firings:
    fired = notable[~np.isnan(notable["fired"])]
    fired = fired[np.lexsort((fired["fired"], fired["flow"]))]
    flow, timer, own = fired["flow"], fired["timer"], np.arange(len(fired))
    resends = notable[np.isin(notable["cause"], BY_TIMER)]
    answer = find(resends["flow"], resends["retry_of"], flow, fired["seq"])
    cause, size = np.append(resends["cause"], Cause.AMBIGUOUS)[answer], np.append(resends["size"], 0)[answer]
    lost = np.isnan(fired["acked"]) & (cause == Cause.TIMEOUT) & (last_ack[flow] > fired["fired"])
    shown = np.select([fired["acked"] > fired["fired"], lost], [Cause.LATE, Cause.DATA_LOST], Cause.AMBIGUOUS)
    row = find(told.flow, told.seq, flow, fired["seq"])
    why = np.where(row >= 0, np.append(told.why, 0)[row], shown)
    kind = _kinds(why)

    before = find(flow, fired["seq"], flow, fired["retry_of"])
    backs_off = np.isin(fired["cause"], BY_TIMER) & (before >= 0) & (before < own)
    first = _roots(np.where(backs_off, before, own))
    run = _roots(np.where(backs_off & (kind[before] == kind), before, own))
    armed = (fired["fired"] - timer)[run]
    lead = find(probes["flow"], probes["seq"], flow, fired["seq"])[run]

    # A recovery is charged to the run of the flow's last timeout before it, and goes if that run goes.
    recovery = notable[notable["cause"] == Cause.RECOVERY]
    latest = latest_before(flow, fired["fired"], recovery["flow"], recovery["sent"])
    size = size + np.bincount(run[latest[latest >= 0]], recovery["size"][latest >= 0], len(fired))
    return Firings(
        flow=flow,
        probe=np.zeros(len(own), bool),
        kind=kind,
        why=why,
        fired=fired["fired"],
        timer=timer,
        base=timer[first],
        previous=np.where(backs_off, timer[before], np.nan),
        lead=np.where(lead >= 0, len(own) + lead, -1),
        bytes=size,
        run=run,
        elapsed=fired["fired"] - armed,
        # If its ACK came first, and reached the sender late, we know only that it outlasted the timer.
        silence=np.where(fired["acked"] > fired["fired"], fired["acked"], fired["fired"] + fired["trip"])
        - armed,
        trip=fired["trip"][first],
        margin=fired["margin"][first],
    )


def _roots(parent: np.ndarray) -> np.ndarray:
    """Where each chain starts. A parent never comes after its child."""
    while ((higher := parent[parent]) != parent).any():
        parent = higher
    return parent


def latest_before(
    flow: np.ndarray, key: np.ndarray, wanted_flow: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """For each wanted pair, the entry of that flow with the greatest key that is not above it, or -1."""
    order = np.lexsort((np.r_[key, wanted], np.r_[flow, wanted_flow]))
    is_entry = order < len(key)
    place = np.maximum.accumulate(np.where(is_entry, np.arange(len(order)), -1))[~is_entry]
    found = np.empty(len(wanted), np.int64)
    found[order[~is_entry] - len(key)] = np.where(place >= 0, order[place], -1)
    return np.where(np.append(flow, -1)[found] == wanted_flow, found, -1)


def find(flow: np.ndarray, seq: np.ndarray, wanted_flow: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted pair, the entry that equals it, or -1."""
    found = latest_before(flow, seq, wanted_flow, wanted)
    return np.where(np.append(seq, 0)[found] == wanted, found, -1)
