"""Says why each resend was made. `docs/timer-audit.md` lists the rules in the order they are applied here."""

from typing import NamedTuple

import numpy as np

from analyzer.importers.capture.records import LINUX, NONE, PROMPT, RTT_SLACK, SYN, USUAL_TIMER, Record
from analyzer.support.jit import borrowing_kernel, inline, record_type
from analyzer.trace.causes import Cause

_LEAST_DOUBLING, _MOST_DOUBLING = 1.6, 2.5
"""The ratio of two timers that counts as a back-off. Timer wheels round each by up to an eighth."""
_FEWEST_SHORT_TIMERS = 10
"""Fewer timers under `USUAL_TIMER` may be resends that an ACK prompted."""
_LONGEST_LIKELY_MINIMUM = 1.0
_FEWEST_LONG_TIMERS = 3
"""A host is believed to have a minimum longer than RFC 6298's only if so many of its timers show it."""
_LATEST_PROBE = 1.5
"""A probe comes within this factor of two round trips plus the minimum."""
_REORDER_SLACK = 0.016
"""RACK waits out reordering for at most a round trip. Linux adds 2 ms, and a few ticks of its clock."""
_TIMEOUTS_PER_PROBE = 10
"""A host that probes has up to so many timeouts without a probe for each probe, as one may be unanswered."""
_LOSS_STATE = record_type(
    recovery_point="i8",  # Recovery lasts until this byte is acknowledged.
    tlp_high_seq="i8",  # As in Linux, no other probe is sent until an ACK passes it.
    last_probe="f8",
    least_added="f8",  # The least that its host's timers are believed to add to the round trip.
    typical_added="f8",  # What they typically add, or 0 in the first pass.
    after_timeout="?",
    no_sack="?",
    sends_probes="?",
)
"""Of each flow."""
_LABEL = record_type(
    timer="f8",
    cause="i1",
    lone="?",  # The first timer of a lone packet, when a probe was allowed.
    unprobed="?",  # The first timeout of a longer flight, when a probe was allowed and none was sent.
    doubled="?",  # The next timer for the same data was twice as long.
)
"""Of each resend."""


class ResendCauses(NamedTuple):
    # For each resend.
    cause: np.ndarray
    timer: np.ndarray
    lone_probe: np.ndarray
    guessed: np.ndarray
    """Whether nothing that its host did tells a probe from a timeout."""
    # For each flow.
    sends_probes: np.ndarray


def find_causes(
    resends: np.ndarray, senders: np.ndarray, hosts: np.ndarray, fin_probes: np.ndarray
) -> ResendCauses:
    """`hosts` numbers each flow's sender, and `fin_probes` lists the flows that probed with a bare FIN."""
    senders = senders[: len(hosts)]
    resend_host = hosts[resends["flow"]]
    labels = np.zeros(len(resends), _LABEL)
    states = np.zeros(len(senders), _LOSS_STATE)
    states["recovery_point"] = states["tlp_high_seq"] = np.iinfo(np.int64).min
    states["last_probe"] = -np.inf
    states["no_sack"] = senders["no_sack"]
    states["least_added"] = USUAL_TIMER

    # A first pass takes every resend of a lone packet for a timeout. It shows how each host's timers behave.
    _classify(resends, states.copy(), labels)
    states["least_added"] = _least_added(resends, labels, hosts)[hosts]
    if (states["least_added"] < USUAL_TIMER).any():
        _classify(resends, states.copy(), labels)
    typical_added = _typical_added(resends, labels, hosts)
    in_time_for_probe = labels["timer"] <= _LATEST_PROBE * (2 * resends["srtt"] + typical_added[resend_host])
    labels["doubled"], not_doubled = _next_timers(resends, labels)

    def count_by_host(host: np.ndarray) -> np.ndarray:
        return np.bincount(host, minlength=len(typical_added))

    # Each host's resends vote on whether it sends loss probes. With no vote, Linux does and others do not.
    is_probe = (labels["cause"] == Cause.PROBE) | (not_doubled & in_time_for_probe)
    votes_for = count_by_host(np.r_[resend_host[is_probe], hosts[fin_probes]])
    votes_against = count_by_host(resend_host[labels["doubled"] | labels["unprobed"]])
    no_votes = votes_for + votes_against == 0
    linux = count_by_host(hosts[_looks_like_linux(senders)]) > 0
    host_probes = np.where(no_votes, linux, _TIMEOUTS_PER_PROBE * votes_for >= votes_against)
    sends_probes = host_probes[hosts] & ~senders["no_sack"]
    other_linux_hosts_probe = votes_for[linux].any() and sends_probes[linux[hosts]].all()
    undecided = no_votes & ~(linux & other_linux_hosts_probe)
    guessed = labels["lone"] & in_time_for_probe & undecided[resend_host]

    states["sends_probes"] = sends_probes
    states["typical_added"] = typical_added[hosts]
    _classify(resends, states, labels)
    return ResendCauses(
        cause=labels["cause"].copy(),
        timer=labels["timer"],
        lone_probe=labels["lone"] & (labels["cause"] == Cause.PROBE),
        guessed=guessed,
        sends_probes=sends_probes,
    )


def _looks_like_linux(senders: np.ndarray) -> np.ndarray:
    """Without a SYN to go by, timestamps are the sign: Linux sends them by default, and Windows does not."""
    no_syn = senders["tcp_flags"] & SYN == 0
    return np.asarray((senders["stack"] == LINUX) | (no_syn & (senders["last_tsval"] != 0)))


def _first_timeouts(
    resends: np.ndarray, labels: np.ndarray, hosts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the host of each timeout that was not backed off, its timer, and what that adds to the RTT."""
    first = (labels["cause"] == Cause.TIMEOUT) & (resends["earlier"] == NONE)
    timer = labels["timer"][first]
    return hosts[resends["flow"][first]], timer, timer - resends["srtt"][first]


def _least_added(resends: np.ndarray, labels: np.ndarray, hosts: np.ndarray) -> np.ndarray:
    """Return the least that each host's timers add to the RTT: `USUAL_TIMER`, unless most are short."""
    host, timer, added = _first_timeouts(resends, labels, hosts)
    host_count = hosts.max() + 1
    short = timer < USUAL_TIMER
    short_count = np.bincount(host[short], minlength=host_count)
    mostly_short = 2 * short_count > np.bincount(host, minlength=host_count)
    mean_added = np.bincount(host[short], added[short], host_count) / np.maximum(short_count, 1)
    shown = mostly_short & (short_count >= _FEWEST_SHORT_TIMERS)
    return np.where(shown, np.maximum(mean_added / 2, PROMPT), USUAL_TIMER)


def _typical_added(resends: np.ndarray, labels: np.ndarray, hosts: np.ndarray) -> np.ndarray:
    """Return the median of what each host's first timers add to the round trip."""
    host, _, added = _first_timeouts(resends, labels, hosts)
    count = np.bincount(host, minlength=hosts.max() + 1)
    ordered = np.append(added[np.lexsort((added, host))], 0.0)
    middle = count.cumsum() - count + (count - 1) // 2
    median = np.where(count > 0, ordered[middle], USUAL_TIMER)
    return np.where(count >= _FEWEST_LONG_TIMERS, median, np.minimum(median, _LONGEST_LIKELY_MINIMUM))


def _next_timers(resends: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which first timers of a lone packet were followed by one twice as long, and which by another.

    A probe looks like a timeout, but it does not double the timer.
    """
    second = np.flatnonzero((labels["cause"] == Cause.TIMEOUT) & (resends["earlier"] != NONE))
    second = second[labels["lone"][resends["earlier"][second]]]
    first = resends["earlier"][second]
    before, after = labels["timer"][first], labels["timer"][second]
    doubled, not_doubled = np.zeros((2, len(resends)), bool)
    doubled[first] = (after >= _LEAST_DOUBLING * before) & (after <= _MOST_DOUBLING * before)
    not_doubled[first] = ~doubled[first]
    return doubled, not_doubled


@inline
def _cause(resend: Record, state: Record, timer: float, recovering: bool) -> int:
    """Return the `Cause` by the first rule that fits. A lone packet's probe still counts as a timeout."""
    rtt = resend.srtt + resend.reaction
    prompt = PROMPT + RTT_SLACK * resend.reaction
    loss_signalled = recovering or resend.after_duplicate_ack
    by_ack = Cause.RECOVERY.value if recovering and state.after_timeout else Cause.FAST.value
    may_be_tail_probe = resend.end == resend.snd_max and not state.no_sack

    # The ACKs that the sender acts on are not in view, so only its pauses tell.
    if not resend.has_acks or resend.end <= resend.snd_una:
        if resend.since_sent >= max(state.least_added, rtt):
            return Cause.TIMEOUT.value
        unprompted = resend.has_acks and not loss_signalled and resend.since_sent > max(rtt, prompt)
        return Cause.PROBE.value if may_be_tail_probe and unprompted else by_ack

    # A timeout resends only the oldest data.
    if resend.start > resend.snd_una:
        unprompted = not loss_signalled or min(resend.since_feedback, resend.since_sent) > max(rtt, prompt)
        return Cause.PROBE.value if may_be_tail_probe and unprompted else by_ack
    if timer <= max(min(rtt, state.least_added), prompt):
        return by_ack

    # RACK's timer takes the place of the other, and pacing may hold back what an ACK has prompted.
    first_after_sack = resend.after_sack and resend.earlier == NONE
    too_short = loss_signalled and not state.no_sack and timer < rtt + max(state.least_added, _REORDER_SLACK)
    if (first_after_sack or too_short) and resend.since_feedback <= rtt + _REORDER_SLACK:
        return by_ack

    # Without SACK, only the timer repairs a lost resend.
    lost_resend = state.no_sack and resend.earlier != NONE and timer >= rtt + state.least_added
    if not loss_signalled or lost_resend:
        return Cause.TIMEOUT.value
    full_timer = timer >= RTT_SLACK * rtt + state.least_added
    unprompted = resend.since_feedback > (prompt if full_timer else prompt + 2 * rtt)
    return Cause.TIMEOUT.value if unprompted else by_ack


@inline
def _timer(resend: Record, state: Record) -> float:
    """Return for how long the timer had run. A loss probe restarts it."""
    timer = min(resend.timer, resend.sent - state.last_probe)
    if resend.after_possible_probe and resend.since_sent >= state.least_added:
        timer = min(timer, resend.since_sent)
    return float(timer)


@borrowing_kernel
def _classify(resends: np.ndarray, states: np.ndarray, labels: np.ndarray) -> None:
    """Fill in the labels, following each flow's state of recovery."""
    for number in range(len(resends)):
        resend = resends[number]
        label = labels[number]
        if resend.cause == Cause.KEEP_ALIVE.value:
            label.cause = resend.cause
            continue
        state = states[resend.flow]
        snd_una = min(resend.snd_una, resend.start) if resend.already_acked else resend.snd_una
        recovering = snd_una < state.recovery_point
        label.timer = _timer(resend, state)
        label.cause = _cause(resend, state, label.timer, recovering)

        probe_ruled_out = recovering or resend.after_duplicate_ack or state.no_sack or resend.after_fin_probe
        first_timeout = label.cause == Cause.TIMEOUT.value and resend.earlier == NONE
        probe_was_due = first_timeout and not probe_ruled_out and snd_una > state.tlp_high_seq
        label.lone = probe_was_due and resend.alone and resend.end == resend.snd_max
        label.unprobed = (
            probe_was_due and resend.has_acks and not (resend.alone or resend.after_possible_probe)
        )
        in_time_for_probe = label.timer <= _LATEST_PROBE * (2 * resend.srtt + state.typical_added)
        if label.lone and state.sends_probes and in_time_for_probe and not label.doubled:
            label.cause = Cause.PROBE.value

        if label.cause == Cause.PROBE.value:
            state.last_probe = resend.sent
            state.tlp_high_seq = (
                resend.snd_max - resend.dsacked
            )  # A report of a duplicate settles it at once.
        elif label.cause == Cause.TIMEOUT.value or (label.cause == Cause.FAST.value and not recovering):
            state.recovery_point = resend.snd_max
            state.after_timeout = label.cause == Cause.TIMEOUT.value
            state.tlp_high_seq = min(state.tlp_high_seq, snd_una - 1)
            if label.lone and not state.typical_added:  # In the first pass, it may yet prove a probe.
                state.tlp_high_seq = resend.snd_max
