"""Finds traffic that shares the link but is not in the log, from the room that it takes between packets."""

from typing import NamedTuple

import numpy as np

from analyzer.flow.fit.ack_gaps import LEAST_GAPS, OUTLIER, SIGNIFICANT, SMOOTHING, AckGaps, find_gaps
from analyzer.flow.fit.link import clock_tick, moving_mean
from analyzer.trace.attempts import Attempts

MATTERS = 0.05
"""Cross traffic matters from this share of the link on."""
_TIMEOUT_CANDIDATES = 40
_TIMEOUT_RANGE = (0.1, 0.95)
"""So many candidates for its timeout are spread between these quantiles of the round trips."""
_LEAST_TIME = 0.1
"""A candidate for its timeout is judged only if the cross traffic would have spent this share of the busy
time in timeout periods, and as much outside them."""
_BACKS_OFF = 0.45
"""It backs off if its rate in those periods is under this share of its rate outside them."""
_STEADY = 0.75
"""It is steady if no candidate brings that share below this. Between the two, the log does not tell."""
_WITHOUT_LATE_ACKS = 1.25
"""A log without late ACKs hides its longest round trips. On random systems the true timeout was then 1.1 to
1.5 times the one found, so that is lengthened by this factor."""
_MOST_CROSS_TRAFFIC = 0.9
"""At a share of 1, the link's whole capacity would be infinite."""
_SAME_GAP = 1.05
"""Gaps within this factor of each other hold the same number of packets."""
_WHOLE = 0.02
"""A count of packets is whole if it is within this share of an integer."""
_MOST_BETWEEN = 6
"""With more packets in a gap than this, nearly any count would pass for whole."""


class CrossTraffic(NamedTuple):
    share: float = 0.0
    """The share of the busy link that served it."""
    timeout: float | None = None
    """The round trip at which it backs off. It is infinite if it never does, and None if that is unknown."""

    @property
    def matters(self) -> bool:
        return self.share > MATTERS

    @property
    def backs_off(self) -> bool:
        return self.timeout is not None and self.timeout < np.inf


def fit_cross_traffic(attempts: Attempts, cost: np.ndarray, has_late_acks: bool) -> CrossTraffic:
    gaps = find_gaps(attempts)
    share = _share(attempts, gaps, cost)
    timeout = _timeout(attempts, gaps, cost, share) if share > MATTERS else None
    if timeout == np.inf and not (has_late_acks and np.ptp(attempts.node) > 0):
        # It may have backed off unseen: while no ACKs were logged, or a lone node sent next to nothing.
        return CrossTraffic(share)
    if timeout is not None and not has_late_acks:
        timeout *= _WITHOUT_LATE_ACKS
    return CrossTraffic(share, timeout)


def _timeout(attempts: Attempts, gaps: AckGaps, cost: np.ndarray, share: float) -> float | None:
    """Return `CrossTraffic.timeout`.

    What a gap holds beyond its own packet is the cross traffic that was sent in the pause before that packet.
    With a timeout θ, that traffic is in a timeout period wherever the round trip θ earlier was above θ. The
    best θ is the one whose periods best tell its low rates from its high ones.
    """
    sent = attempts.sent[gaps.packet]
    pause = sent - attempts.sent[gaps.packet - 1]
    work = (attempts.size * cost[attempts.node])[gaps.packet]
    capacity = work.sum() / gaps.time.sum() / (1 - share)
    cross_work = capacity * gaps.time - work
    round_trip = np.fmin(attempts.acked, attempts.next_ack) - attempts.sent
    known = np.isfinite(round_trip)
    candidates = []
    shortest, longest = np.quantile(round_trip[known], _TIMEOUT_RANGE)
    for timeout in np.linspace(shortest, longest, _TIMEOUT_CANDIDATES):
        inside = np.interp(sent - timeout, attempts.sent[known], round_trip[known]) > timeout
        time_share = pause[inside].sum() / pause.sum()
        if _LEAST_TIME <= time_share <= 1 - _LEAST_TIME:
            low, high = (cross_work[part].sum() / pause[part].sum() for part in (inside, ~inside))
            contrast = (high - low) * np.sqrt(time_share * (1 - time_share))
            candidates.append((contrast, float(timeout), low, high))
    if not candidates:
        return None
    _, timeout, low, high = max(candidates)
    if low < _BACKS_OFF * high:
        return timeout
    return np.inf if low > _STEADY * high else None


def _share(attempts: Attempts, gaps: AckGaps, cost: np.ndarray) -> float:
    """Return the share of the busy link that served traffic which is not in the log.

    The longer the pause between two packets of the log, the more cross traffic got in between them, so their
    ACKs are further apart too. The share is the slope of that regression.
    """
    # On a coarse clock, packets share a time and their order is unknown.
    if len(gaps.packet) < 4 * LEAST_GAPS or (tick := clock_tick(attempts)) > gaps.time.mean() / 4:
        return 0.0
    work = (attempts.size * cost[attempts.node])[gaps.packet]
    pause = attempts.sent[gaps.packet] - attempts.sent[gaps.packet - 1]
    # Near the start of a backlog, several workers still answer in the rhythm in which the packets came.
    round_trip = (attempts.acked - attempts.sent)[gaps.packet]
    pairs = np.flatnonzero((np.diff(gaps.packet) == 1) & (round_trip[1:] >= np.median(round_trip)))

    def relative_changes(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.diff(values) / moving_mean(values, SMOOTHING)[1:], posinf=0, neginf=0)[pairs]

    with np.errstate(all="ignore"):
        x = relative_changes(pause / work)
        y = np.clip(relative_changes(gaps.time / work), -OUTLIER, OUTLIER)
        # A log of starts and latencies puts the rounding of each start into its ACK's time too.
        scale = moving_mean(pause, SMOOTHING) * moving_mean(gaps.time, SMOOTHING)
        rounding = tick**2 / 2 / scale[1:][pairs]
        slope = (x @ y - rounding[np.isfinite(rounding)].sum()) / (x @ x)
        error = np.sqrt(2 * (x * x) @ (y - slope * x) ** 2) / (x @ x)
    by_pauses = slope if slope > SIGNIFICANT * error else 0.0
    by_counting = 0.0 if tick else _share_of_whole_packets(gaps.time / work)
    return float(min(max(by_pauses, by_counting), _MOST_CROSS_TRAFFIC))


def _share_of_whole_packets(pace: np.ndarray) -> float:
    """Return the share of cross traffic beside one evenly paced node, whose pauses do not vary.

    On a link that keeps exact time, its gaps then differ by whole packets of cross traffic: each is as long
    as the last, or longer by a half, a third and so on.
    """
    shorter = np.minimum(pace[1:], pace[:-1])
    longer = np.maximum(pace[1:], pace[:-1])
    differs = (longer > _SAME_GAP * shorter) & (shorter > 0)
    one_packet = (longer - shorter)[differs]
    packets = shorter[differs] / one_packet
    whole = (np.abs(packets - np.rint(packets)) < _WHOLE * packets) & (np.rint(packets) <= _MOST_BETWEEN)
    if whole.sum() < max(differs.sum() / 2, len(pace) / 20, LEAST_GAPS):
        return 0.0
    return float(1 - one_packet[whole].mean() / pace.mean())
