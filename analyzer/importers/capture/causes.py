"""Says why each resend was made. `docs/timer-audit.md` lists the rules in the order they are applied here."""

from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.records import LINUX, NONE, PROMPT, SYN, USUAL_TIMER, Record, record_type
from analyzer.support.jit import borrowing_kernel, inline
from analyzer.trace.causes import Cause

_DOUBLED = (1.6, 2.5)
"""The ratio of two timers that counts as a back-off. Timer wheels round each by up to an eighth."""
_FEWEST_TIMERS, _FEWEST_TO_SHOW_A_MINIMUM = 10, 3
_LONGEST_MARGIN = 1.0
"""RFC 6298's minimum. A host is believed to have a longer one only if several of its timers show it."""
_LATEST_PROBE = 1.5
"""A probe comes within this factor of two round trips plus the minimum."""
_REORDER_SLACK = 0.016
"""RACK waits out reordering for at most a round trip. Linux adds 2 ms, and a few ticks of its clock."""
_EXCUSED = 10
"""A host that probes has up to so many timeouts without a probe for each probe, as one may be unanswered."""
_RECOVERY = record_type(
    until="i8",  # Recovery lasts until this byte is acknowledged.
    probed_to="i8",  # Linux's tlp_high_seq: no other probe is sent until an ACK passes it.
    last_probe="f8",
    usual_timer="f8",
    margin="f8",  # What its host's timers add to the round trip.
    after_timeout="?",
    no_sack="?",
    probes="?",
)
_READING = record_type(
    timer="f8",
    cause="i1",
    lone="?",  # The first timer of a lone packet, when a probe was allowed.
    unprobed="?",  # The first timeout of a longer flight, when a probe was allowed and none was sent.
    doubled="?",  # The next timer for the same data was twice as long.
)


class Causes(NamedTuple):
    cause: np.ndarray
    """For each resend, as are the next three."""
    timer: np.ndarray
    lone_probe: np.ndarray
    guessed: np.ndarray
    """Whether nothing that its host did tells a probe from a timeout."""
    probes: np.ndarray
    """For each flow, whether it sends loss probes."""


def find_causes(
    resends: np.ndarray, senders: np.ndarray, hosts: np.ndarray, fin_probes: np.ndarray
) -> Causes:
    """`fin_probes` lists the flows that probed with a bare FIN."""
    recoveries, readings = np.zeros(len(senders), _RECOVERY), np.zeros(len(resends), _READING)
    recoveries["until"] = recoveries["probed_to"] = np.iinfo(np.int64).min
    recoveries["last_probe"] = -np.inf
    recoveries["no_sack"], recoveries["usual_timer"] = senders["no_sack"], USUAL_TIMER
    flows, host = slice(len(hosts)), hosts[resends["flow"]]

    # A first reading takes every resend of a lone packet for a timeout. It shows the habits of each host.
    _classify(resends, recoveries.copy(), readings)
    if (usual := _usual_timers(resends, readings, hosts)).min(initial=USUAL_TIMER) < USUAL_TIMER:
        recoveries["usual_timer"][flows] = usual
        _classify(resends, recoveries.copy(), readings)
    margin = _margins(resends, readings, hosts)
    in_time = readings["timer"] <= _LATEST_PROBE * (2 * resends["trip"] + margin[host])
    readings["doubled"], same = _next_timers(resends, readings)

    def per_host(which: np.ndarray) -> np.ndarray:
        return np.bincount(which, minlength=len(margin))

    shown = per_host(np.r_[host[(readings["cause"] == Cause.PROBE) | (same & in_time)], hosts[fin_probes]])
    denied = per_host(host[readings["doubled"] | readings["unprobed"]])
    silent, linux = shown + denied == 0, per_host(hosts[_like_linux(senders[flows])]) > 0
    probes = np.where(silent, linux, _EXCUSED * shown >= denied)[hosts] & ~senders["no_sack"][flows]
    recoveries["probes"][flows], recoveries["margin"][flows] = probes, margin[hosts]
    usual_here = linux & (shown[linux].any() and probes[linux[hosts]].all())  # Its kin bear out the default.
    guessed = readings["lone"] & in_time & (silent & ~usual_here)[host]
    _classify(resends, recoveries, readings)
    cause = readings["cause"].copy()
    return Causes(cause, readings["timer"], readings["lone"] & (cause == Cause.PROBE), guessed, probes)


def _like_linux(senders: np.ndarray) -> np.ndarray:
    """Without a SYN to go by, timestamps are the sign: Linux sends them by default, and Windows does not."""
    unopened = senders["control"] & SYN == 0
    return np.asarray((senders["stack"] == LINUX) | (unopened & (senders["last_stamp"] != 0)))


def _first_timers(resends: np.ndarray, readings: np.ndarray) -> np.ndarray:
    return np.asarray((readings["cause"] == Cause.TIMEOUT) & (resends["earlier"] == NONE))


def _usual_timers(resends: np.ndarray, readings: np.ndarray, hosts: np.ndarray) -> np.ndarray:
    """For each flow, the least that a timer adds to the round trip: less if its host's timers are short."""
    first = _first_timers(resends, readings)
    host, timer, size = hosts[resends["flow"][first]], readings["timer"][first], hosts.max() + 1
    short = timer < USUAL_TIMER
    counts, margin = np.bincount(host[short], minlength=size), (timer - resends["trip"][first])[short]
    lower = (counts >= _FEWEST_TIMERS) & (2 * counts > np.bincount(host, minlength=size))
    mean_margin = np.bincount(host[short], margin, size) / np.maximum(counts, 1)
    return np.where(lower, np.maximum(mean_margin / 2, PROMPT), USUAL_TIMER)[hosts]


def _margins(resends: np.ndarray, readings: np.ndarray, hosts: np.ndarray) -> np.ndarray:
    """For each host, the median of what its first timers add to the round trip."""
    first = _first_timers(resends, readings)
    host, margin = hosts[resends["flow"][first]], (readings["timer"] - resends["trip"])[first]
    count = np.bincount(host, minlength=hosts.max() + 1)
    ordered = np.append(margin[np.lexsort((margin, host))], 0.0)
    median = np.where(count > 0, ordered[count.cumsum() - count + (count - 1) // 2], USUAL_TIMER)
    return np.where(count >= _FEWEST_TO_SHOW_A_MINIMUM, median, np.minimum(median, _LONGEST_MARGIN))


def _next_timers(resends: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which first timers of a lone packet were followed by one twice as long, and which by another.

    A probe looks like a timeout, but it does not double the timer.
    """
    second = np.flatnonzero((readings["cause"] == Cause.TIMEOUT) & (resends["earlier"] != NONE))
    second = second[readings["lone"][resends["earlier"][second]]]
    first, timer = resends["earlier"][second], readings["timer"]
    doubled, other = np.zeros((2, len(resends)), bool)
    doubled[first] = (timer[second] >= _DOUBLED[0] * timer[first]) & (
        timer[second] <= _DOUBLED[1] * timer[first]
    )
    other[first] = ~doubled[first]
    return doubled, other


@inline
def _why(resend: Record, recovery: Record, timer: float, recovering: bool) -> int:
    trip, prompt = resend.trip + resend.reaction, PROMPT + 1.25 * resend.reaction
    usual = recovery.usual_timer
    signalled = recovering or resend.after_duplicate_ack
    by_ack = Cause.RECOVERY.value if recovering and recovery.after_timeout else Cause.FAST.value
    newest = resend.end == resend.high and not recovery.no_sack
    if not resend.heard or resend.end <= resend.unacked:  # The ACKs that the sender acts on are not in view.
        if resend.idle >= max(usual, trip):
            return Cause.TIMEOUT.value
        probes = newest and resend.heard and not signalled and resend.idle > max(trip, prompt)
        return Cause.PROBE.value if probes else by_ack
    if resend.start > resend.unacked:
        unprompted = not signalled or min(resend.quiet, resend.idle) > max(trip, prompt)
        return Cause.PROBE.value if newest and unprompted else by_ack
    if timer <= max(min(trip, usual), prompt):
        return by_ack
    # RACK's timer takes the place of the other, and pacing may hold back what an ACK has prompted.
    reordering = resend.after_sack and resend.earlier == NONE
    too_short = signalled and not recovery.no_sack and timer < trip + max(usual, _REORDER_SLACK)
    if (reordering or too_short) and resend.quiet <= trip + _REORDER_SLACK:
        return by_ack
    if not signalled or (recovery.no_sack and resend.earlier != NONE and timer >= trip + usual):
        return Cause.TIMEOUT.value
    needed_quiet = prompt if timer >= 1.25 * trip + usual else prompt + 2 * trip
    return Cause.TIMEOUT.value if resend.quiet > needed_quiet else by_ack


@inline
def _timer(resend: Record, recovery: Record) -> float:
    """A loss probe restarts the timer."""
    timer = min(resend.timer, resend.sent - recovery.last_probe)
    if resend.after_possible_probe and resend.idle >= recovery.usual_timer:
        timer = min(timer, resend.idle)
    return float(timer)


@borrowing_kernel
def _classify(resends: np.ndarray, recoveries: np.ndarray, readings: np.ndarray) -> None:
    for number in range(len(resends)):
        resend, reading = resends[number], readings[number]
        if resend.cause == Cause.KEEP_ALIVE.value:
            reading.cause = resend.cause
            continue
        recovery = recoveries[resend.flow]
        oldest = min(resend.unacked, resend.start) if resend.already_acked else resend.unacked
        recovering = oldest < recovery.until
        reading.timer = _timer(resend, recovery)
        reading.cause = _why(resend, recovery, reading.timer, recovering)

        may_probe = not (
            recovering or resend.after_duplicate_ack or recovery.no_sack or resend.after_fin_probe
        )
        first = reading.cause == Cause.TIMEOUT.value and may_probe and resend.earlier == NONE
        first = first and oldest > recovery.probed_to
        reading.lone = first and resend.alone and resend.end == resend.high
        reading.unprobed = first and resend.heard and not (resend.alone or resend.after_possible_probe)
        in_time = reading.timer <= _LATEST_PROBE * (2 * resend.trip + recovery.margin)
        if reading.lone and recovery.probes and in_time and not reading.doubled:
            reading.cause = Cause.PROBE.value

        if reading.cause == Cause.PROBE.value:
            recovery.last_probe = resend.sent
            recovery.probed_to = resend.high - resend.dsacked  # A report of a duplicate settles it at once.
        elif reading.cause == Cause.TIMEOUT.value or (reading.cause == Cause.FAST.value and not recovering):
            recovery.until, recovery.after_timeout = resend.high, reading.cause == Cause.TIMEOUT.value
            recovery.probed_to = min(recovery.probed_to, oldest - 1)
            if reading.lone and not recovery.margin:  # In the first reading, it may yet prove a probe.
                recovery.probed_to = resend.high
