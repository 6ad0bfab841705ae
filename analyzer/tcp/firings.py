"""Lists the timers that fired in a TCP trace, and links those that fired in a row for the same data."""

from typing import NamedTuple

import numpy as np

from analyzer.common.audit import NEEDED, SPURIOUS, UNKNOWN
from analyzer.tcp.lookup import MISSING, find, latest_before, pick
from analyzer.trace.causes import Cause

TIMED_ATTEMPT = np.dtype(
    [
        *((name, "f8") for name in ("sent", "size", "acked", "fired", "timer", "srtt", "rttvar")),
        ("seq", "i8"),
        ("retry_of", "i8"),
        ("flow", "i4"),
        ("cause", "i1"),
    ]
)
"""An attempt that timed out, that was sent because of a timeout, or that is a loss probe."""
SENT_BY_TIMER = (Cause.TIMEOUT, Cause.AMBIGUOUS)
KIND_OF_CAUSE = {
    Cause.DATA_LOST: NEEDED,
    Cause.ACK_LOST: NEEDED,
    Cause.LATE: SPURIOUS,
    Cause.DELAYED_ACK: SPURIOUS,
    Cause.AMBIGUOUS: UNKNOWN,
}


class StatedCauses(NamedTuple):
    """The attempts for which a `timeout` or `wait` row says why no ACK had come."""

    flow: np.ndarray
    seq: np.ndarray
    timer: np.ndarray
    cause: np.ndarray


class Firings(NamedTuple):
    """The timers that the minimum sets: first the timeouts, and then the loss probes of a lone packet.

    A *run* is the timeouts in a row for the same data that are of one kind. A probe is a run by itself.
    """

    flow: np.ndarray
    is_probe: np.ndarray
    kind: np.ndarray
    """`SPURIOUS`, `NEEDED` or `UNKNOWN`."""
    cause: np.ndarray
    """Why no ACK had come."""
    time: np.ndarray
    timer: np.ndarray
    """Seconds for which it ran."""
    base_timer: np.ndarray
    """The timer before back-off."""
    previous_timer: np.ndarray
    """The timer of the timeout just before it for the same data, or NaN."""
    probe_before: np.ndarray
    """The index of the lone probe that came just before its run, or `MISSING`."""
    resent_bytes: np.ndarray
    run: np.ndarray
    """The index of the first firing of its run."""
    elapsed: np.ndarray
    """Seconds from the start of the run's first timer until this one fired."""
    ack_wait: np.ndarray
    """Seconds from the same start until the ACK, if the attempt got one."""
    srtt: np.ndarray
    """The flow's smoothed round trip, before the first timer for this data fired."""
    rttvar: np.ndarray
    """What the round trip's deviation added to that timer: about four mean deviations, as in Linux."""

    @property
    def armed(self) -> np.ndarray:
        """When each timer started."""
        return np.asarray(self.time - self.timer)

    @property
    def starts_run(self) -> np.ndarray:
        return np.asarray(self.run == np.arange(len(self.run)))

    @property
    def ends_run(self) -> np.ndarray:
        return np.asarray(self.elapsed == self.max_in_run(self.elapsed))

    @property
    def run_length(self) -> np.ndarray:
        """How many firings each one's run has."""
        return np.bincount(self.run, minlength=len(self.run))[self.run]

    @property
    def is_first_timer(self) -> np.ndarray:
        """Which timers had not been backed off."""
        return np.asarray(np.isnan(self.previous_timer))

    @property
    def starts_loss(self) -> np.ndarray:
        """Which are the first timer of a run that no probe came before."""
        return np.asarray(self.starts_run & (self.probe_before == MISSING))

    @property
    def loss_chance(self) -> np.ndarray:
        """1 where the data or its ACK was lost, 0 where it was late, and a half where that is unknown."""
        return np.asarray((self.kind == NEEDED) + (self.kind == UNKNOWN) / 2)

    def max_in_run(self, values: np.ndarray) -> np.ndarray:
        """Return, for each firing, the greatest of the values in its run."""
        greatest = np.full(len(values), -np.inf)
        np.maximum.at(greatest, self.run, values)
        return greatest[self.run]

    def take(self, which: np.ndarray) -> "Firings":
        """Return some of the firings. Their `run` and `probe_before` are still indices into the whole."""
        return Firings(*(column[which] for column in self))


class AckWaits(NamedTuple):
    """The longest waits for an ACK that no timeout cut short. A shorter timer might have fired in them."""

    flow: np.ndarray
    end: np.ndarray
    length: np.ndarray
    srtt: np.ndarray
    rttvar: np.ndarray
    size: np.ndarray
    lone: np.ndarray
    """Whether nothing else was in flight."""
    may_probe: np.ndarray
    """Whether a loss probe was allowed."""

    @property
    def start(self) -> np.ndarray:
        return np.asarray(self.end - self.length)

    def take(self, which: np.ndarray) -> "AckWaits":
        return AckWaits(*(column[which] for column in self))


def link_firings(
    attempts: np.ndarray, last_ack: np.ndarray, timeout_causes: StatedCauses, probe_causes: StatedCauses
) -> Firings:
    """Return the firings among these `TIMED_ATTEMPT`s. `last_ack` is the time of each flow's latest ACK."""
    probes = attempts[attempts["cause"] == Cause.PROBE]
    stated = find(probe_causes.flow, probe_causes.seq, probes["flow"], probes["seq"])
    probes = probes[stated != MISSING]  # Only the probe of a lone packet has a row.
    stated = stated[stated != MISSING]
    timer = probe_causes.timer[stated]
    timeouts = _link_timeouts(attempts, last_ack, timeout_causes, probes)
    count = len(probes)
    lone_probes = Firings(
        flow=probes["flow"],
        is_probe=np.ones(count, bool),
        kind=_kinds(probe_causes.cause[stated]),
        cause=probe_causes.cause[stated],
        time=probes["sent"],
        timer=timer,
        base_timer=timer,
        previous_timer=np.full(count, np.nan),
        probe_before=np.full(count, MISSING),
        resent_bytes=probes["size"],
        run=len(timeouts.run) + np.arange(count),
        elapsed=timer,
        ack_wait=probes["acked"] - probes["sent"] + timer,
        srtt=probes["srtt"],
        rttvar=probes["rttvar"],
    )
    return Firings(*map(np.concatenate, zip(timeouts, lone_probes, strict=True)))


def _kinds(causes: np.ndarray) -> np.ndarray:
    return np.select([causes == cause for cause in KIND_OF_CAUSE], list(KIND_OF_CAUSE.values()), UNKNOWN)


def _link_timeouts(
    attempts: np.ndarray, last_ack: np.ndarray, stated: StatedCauses, probes: np.ndarray
) -> Firings:
    expired = attempts[~np.isnan(attempts["fired"])]
    expired = expired[np.lexsort((expired["fired"], expired["flow"]))]
    flow = expired["flow"]
    time = expired["fired"]
    timer = expired["timer"]
    resends = attempts[np.isin(attempts["cause"], SENT_BY_TIMER)]
    resend = find(resends["flow"], resends["retry_of"], flow, expired["seq"])

    # A row states the cause only where the ACKs do not show it.
    late = expired["acked"] > time
    repaired = pick(resends["cause"], resend, Cause.AMBIGUOUS) == Cause.TIMEOUT
    lost = np.isnan(expired["acked"]) & repaired & (last_ack[flow] > time)
    shown = np.select([late, lost], [Cause.LATE, Cause.DATA_LOST], Cause.AMBIGUOUS)
    row = find(stated.flow, stated.seq, flow, expired["seq"])
    cause = np.where(row == MISSING, shown, pick(stated.cause, row, Cause.NONE))
    kind = _kinds(cause)

    index = np.arange(len(expired))
    previous = find(flow, expired["seq"], flow, expired["retry_of"])
    backs_off = np.isin(expired["cause"], SENT_BY_TIMER) & (previous != MISSING) & (previous < index)
    first = _roots(np.where(backs_off, previous, index))
    run = _roots(np.where(backs_off & (kind[previous] == kind), previous, index))
    run_start = (time - timer)[run]
    probe = find(probes["flow"], probes["seq"], flow, expired["seq"])[run]

    # A recovery is charged to the run of the flow's last timeout before it, and goes if that run goes.
    recovery = attempts[attempts["cause"] == Cause.RECOVERY]
    charged = latest_before(flow, time, recovery["flow"], recovery["sent"])
    follows = charged != MISSING
    recovery_bytes = np.bincount(run[charged[follows]], recovery["size"][follows], len(expired))

    # If the ACK passed the capture point first, and reached the sender late, we know only that it outlasted
    # the timer.
    ack_time = np.where(late, expired["acked"], time + expired["srtt"])
    return Firings(
        flow=flow,
        is_probe=np.zeros(len(expired), bool),
        kind=kind,
        cause=cause,
        time=time,
        timer=timer,
        base_timer=timer[first],
        previous_timer=np.where(backs_off, timer[previous], np.nan),
        probe_before=np.where(probe == MISSING, MISSING, len(expired) + probe),
        resent_bytes=pick(resends["size"], resend, 0) + recovery_bytes,
        run=run,
        elapsed=time - run_start,
        ack_wait=ack_time - run_start,
        srtt=expired["srtt"][first],
        rttvar=expired["rttvar"][first],
    )


def _roots(parent: np.ndarray) -> np.ndarray:
    """Return the index at which each entry's chain of parents starts. No parent comes after its child."""
    while ((grandparent := parent[parent]) != parent).any():
        parent = grandparent
    return parent
