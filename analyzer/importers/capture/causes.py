"""Says why each resend was made. `docs/timer-audit.md` lists the rules in the order they are applied here."""

import numpy as np

from analyzer.importers.capture.records import NONE, PROMPT, USUAL_TIMER, Record, record_type
from analyzer.support.jit import borrowing_kernel, inline
from analyzer.trace.causes import Cause

_DOUBLED = (1.6, 2.5)
"""The ratio of two timers that counts as a back-off. Timer wheels round each by up to an eighth."""
_FEWEST_TIMERS = 10
_RECOVERY = record_type(
    until="i8",  # Recovery lasts until this byte is acknowledged.
    last_probe="f8",
    usual_timer="f8",
    after_timeout="?",
    no_sack="?",
)


def find_causes(resends: np.ndarray, senders: np.ndarray, hosts: np.ndarray) -> np.ndarray:
    """Each resend's `Cause`. A loss probe restarts the timer, so this also shortens `timer` after one."""
    recoveries = np.zeros(len(senders), _RECOVERY)
    recoveries["until"], recoveries["last_probe"] = np.iinfo(np.int64).min, -np.inf
    recoveries["no_sack"], recoveries["usual_timer"] = senders["no_sack"], USUAL_TIMER
    cause, lone = resends["cause"].copy(), np.zeros(len(resends), bool)
    _classify(resends, recoveries.copy(), cause, lone)
    if (usual := _usual_timers(resends, cause, hosts)).min(initial=USUAL_TIMER) < USUAL_TIMER:
        recoveries["usual_timer"][: len(usual)], lone[:] = usual, False
        _classify(resends, recoveries, cause, lone)
    _find_lone_probes(resends, hosts, cause, lone)
    return cause


def _usual_timers(resends: np.ndarray, cause: np.ndarray, hosts: np.ndarray) -> np.ndarray:
    """For each flow, the least that a timer adds to the round trip: less if its host's timers are short."""
    first = (cause == Cause.TIMEOUT) & (resends["earlier"] == NONE)
    host, timer, size = hosts[resends["flow"][first]], resends["timer"][first], hosts.max() + 1
    short = timer < USUAL_TIMER
    counts, margin = np.bincount(host[short], minlength=size), (timer - resends["trip"][first])[short]
    lower = (counts >= _FEWEST_TIMERS) & (2 * counts > np.bincount(host, minlength=size))
    mean_margin = np.bincount(host[short], margin, size) / np.maximum(counts, 1)
    return np.where(lower, np.maximum(mean_margin / 2, PROMPT), USUAL_TIMER)[hosts]


def _find_lone_probes(resends: np.ndarray, hosts: np.ndarray, cause: np.ndarray, lone: np.ndarray) -> None:
    """A probe of the only segment in flight looks like a timeout, but it does not double the timer."""
    timer = resends["timer"]
    second = np.flatnonzero((cause == Cause.TIMEOUT) & (resends["earlier"] != NONE))
    second = second[lone[resends["earlier"][second]]]
    first = resends["earlier"][second]
    doubled = (timer[second] >= _DOUBLED[0] * timer[first]) & (timer[second] <= _DOUBLED[1] * timer[first])
    cause[first[~doubled]] = Cause.PROBE
    host = hosts[resends["flow"]]
    undecided = lone.copy()
    undecided[first] = False
    cause[undecided & np.isin(host, host[cause == Cause.PROBE])] = Cause.PROBE


@inline
def _why(resend: Record, recovery: Record) -> int:
    trip, prompt = resend.trip + resend.reaction, PROMPT + 1.25 * resend.reaction
    usual = recovery.usual_timer
    recovering = resend.unacked < recovery.until
    signalled = recovering or resend.after_duplicate_ack
    by_ack = Cause.RECOVERY.value if recovering and recovery.after_timeout else Cause.FAST.value
    if not resend.heard or resend.end <= resend.unacked:  # The ACKs that the sender acts on are not in view.
        return Cause.TIMEOUT.value if resend.idle >= max(usual, trip) else by_ack
    if resend.start > resend.unacked:
        unprompted = not signalled or min(resend.quiet, resend.idle) > max(trip, prompt)
        probes = resend.end == resend.high and unprompted and not recovery.no_sack
        return Cause.PROBE.value if probes else by_ack
    if resend.timer <= max(min(trip, usual), prompt):
        return by_ack
    if not signalled or (recovery.no_sack and resend.earlier != NONE and resend.timer >= trip + usual):
        return Cause.TIMEOUT.value
    needed_quiet = prompt if resend.timer >= 1.25 * trip + usual else prompt + 2 * trip
    return Cause.TIMEOUT.value if resend.quiet > needed_quiet else by_ack


@borrowing_kernel
def _classify(resends: np.ndarray, recoveries: np.ndarray, cause: np.ndarray, lone: np.ndarray) -> None:
    for number in range(len(resends)):
        if cause[number] == Cause.KEEP_ALIVE.value:
            continue
        resend = resends[number]
        recovery = recoveries[resend.flow]
        if not resend.already_acked:
            resend.timer = min(resend.timer, resend.sent - recovery.last_probe)
        if resend.after_possible_probe and resend.idle >= recovery.usual_timer:
            resend.timer = min(resend.timer, resend.idle)
        cause[number] = _why(resend, recovery)
        recovered = resend.unacked >= recovery.until
        if cause[number] == Cause.TIMEOUT.value:
            may_probe = recovered and not resend.after_duplicate_ack and not recovery.no_sack
            lone[number] = may_probe and resend.earlier == NONE and resend.end == resend.high
            recovery.until, recovery.after_timeout = resend.high, True
        elif cause[number] == Cause.FAST.value and recovered:
            recovery.until, recovery.after_timeout = resend.high, False
        elif cause[number] == Cause.PROBE.value:
            recovery.last_probe = resend.sent
