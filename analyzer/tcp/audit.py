"""The audit of TCP, whose one timer restarts at each ACK. Its memory grows with the timeouts alone."""

from collections.abc import Iterator

import numpy as np

from analyzer.common.arrays import counts, quantiles, ratio
from analyzer.common.audit import NEEDED, NUDGE, SPURIOUS, UNKNOWN
from analyzer.common.trips import RoundTrips
from analyzer.results.audit import Cost
from analyzer.support.jit import kernel, record_type
from analyzer.support.plain import numbers
from analyzer.support.units import plural
from analyzer.tcp import competition
from analyzer.tcp.evidence import Silences, TcpAudit, TcpEvidence, Timeouts
from analyzer.tcp.flows import Flows
from analyzer.tcp.runs import BY_TIMER, NOTABLE, find, link_timeouts
from analyzer.trace.attempts import Attempts
from analyzer.trace.causes import Cause
from analyzer.trace.rows import NO_SEQ
from analyzer.trace.trace import Trace

_FLOW = record_type(
    **dict.fromkeys(("sent_bytes", "delivered", "unconfirmed", "busy", "trip", "deviation"), "f8"),
    **dict.fromkeys(("last_ack", "busy_until", "next_repair"), "f8"),
    causes=f"({len(Cause)},)i8",
)
_STEP = record_type(trip="f8", deviation="f8", silence="f8")
"""What `_follow` says of each attempt."""
_MOST_SILENCES = 2**17
_TICK = 0.002
"""The resolution in time of the bytes that arrive."""
_BULK_BUSY, _BULK_SHARE, _BULK_SEGMENTS = 0.5, 0.1, 100
"""A bulk flow has data in flight for half the trace, and delivers a tenth of such flows' average."""


class TcpTally:
    def __init__(self, trace: Trace, current_min_timeout: float) -> None:
        self._trace = trace
        self._current_min_timeout = current_min_timeout
        self._trips = RoundTrips(len(trace.nodes))
        self._numbers, self._flows = Flows(len(trace.nodes)), _new_flows(len(trace.nodes))
        self._notable = [np.empty(0, NOTABLE)]
        self._silences = Silences(np.empty(0, np.int32), *np.empty((4, 0)))
        self._times, self._arrived = [np.empty(0)], [np.empty(0)]

    def add(self, attempts: Attempts) -> None:
        node, flow = attempts.node, self._numbers.of(attempts)
        if more := len(self._numbers) - len(self._flows):
            self._flows = np.concatenate([self._flows, _new_flows(more)], dtype=_FLOW)
        steps, trip = np.zeros(len(flow), _STEP), np.empty(len(flow))
        _sample_trips(attempts, flow, _repairs(attempts, flow), self._flows, trip)
        _follow(attempts, flow, trip, self._flows, steps)
        self._trips.add(node, trip)

        which = np.flatnonzero(
            ~np.isnan(attempts.fired) | np.isin(attempts.cause, (*BY_TIMER, Cause.RECOVERY))
        )
        notable = np.empty(len(which), NOTABLE)
        columns = {**attempts._asdict(), "flow": flow, "trip": steps["trip"], "deviation": steps["deviation"]}
        for name in NOTABLE.names or ():
            notable[name] = columns[name][which]
        self._notable.append(notable)

        long = np.flatnonzero(steps["silence"] > steps["trip"] + 4 * steps["deviation"])
        found = (flow, steps["silence"], steps["trip"], steps["deviation"], attempts.size)
        kept = Silences(*(np.r_[old, new[long]] for old, new in zip(self._silences, found, strict=True)))
        longest = np.argsort(kept.trip - kept.length, kind="stable")[:_MOST_SILENCES]
        self._silences = Silences(*(column[longest] for column in kept))

        ticks = np.flatnonzero(np.diff(np.floor(attempts.sent / _TICK), prepend=-np.inf))
        self._times.append(attempts.sent[ticks])
        self._arrived.append(np.add.reduceat(np.where(np.isnan(attempts.acked), 0, attempts.size), ticks))

    def finish(self, start: float, end: float) -> TcpAudit:
        flows, names, trips, node = self._flows, self._trace.nodes, self._trips, self._numbers.nodes()

        def per_node(amounts: np.ndarray) -> np.ndarray:
            return np.bincount(node, amounts, len(names))

        timeouts = link_timeouts(np.concatenate(self._notable), flows["last_ack"])
        timed = node[timeouts.flow]
        unheard, distant = np.isinf(flows["last_ack"]) & (flows["sent_bytes"] > 0), self._distant()
        all_unheard = (per_node(unheard) > 0) & (per_node(np.isfinite(flows["last_ack"])) == 0)
        mean, tail, most = (
            np.where(distant, np.nan, each) for each in (trips.mean(), trips.quantile(0.99), trips.most())
        )
        first_timers = np.where(np.isnan(timeouts.previous), timeouts.timer, np.nan)
        (measured,) = quantiles(timed, first_timers, len(names), 0.5)
        timer = np.where(np.isnan(measured), mean + self._current_min_timeout, measured)
        spurious, needed, unknown = (
            _cost(timeouts, timed, kind, len(names)) for kind in (SPURIOUS, NEEDED, UNKNOWN)
        )
        resends = {cause.name.lower(): per_node(flows["causes"][:, cause]) for cause in Cause if cause}
        resends["timeout"] = resends["timeout"] + resends.pop("ambiguous")
        hidden, bulk = unheard | distant[node], self._bulk(end - start)
        return TcpAudit(
            nodes=names,
            tcp=True,
            duration=end - start,
            timer=numbers(timer),
            timer_source=tuple(
                "measured" if fired else "assumed" if known else None
                for fired, known in zip(
                    np.isfinite(measured).tolist(), np.isfinite(timer).tolist(), strict=True
                )
            ),
            backoff=numbers(*quantiles(timed, ratio(timeouts.timer, timeouts.previous), len(names), 0.5)),
            round_trip_mean=numbers(mean),
            round_trip_p99=numbers(tail),
            round_trip_max=numbers(most),
            tail_ratio=numbers(ratio(tail, timer)),
            timeouts=counts(np.bincount(timed, minlength=len(names))),
            spurious=spurious,
            needed=needed,
            unknown=unknown,
            delivered_bytes=numbers(np.where(all_unheard, np.nan, per_node(flows["delivered"]))),
            resends={cause: counts(count) for cause, count in resends.items()},
            caveats=tuple(_caveats(timeouts, int(unheard.sum()), int((distant[node] & ~unheard).sum()))),
            evidence=TcpEvidence(
                timeouts=timeouts,
                silences=Silences(*(column[~hidden[self._silences.flow]] for column in self._silences)),
                node=node,
                delivered=flows["delivered"].copy(),
                busy=flows["busy"].copy(),
                bulk=bulk,
                hidden=hidden,
                hidden_share=float(flows["sent_bytes"][hidden].sum() / max(flows["sent_bytes"].sum(), 1)),
                competition=self._competition(timeouts, bulk),
            ),
        )

    def _distant(self) -> np.ndarray:
        hosts = set(self._trace.metadata.get("distant_hosts", ()))
        return np.array(
            [bool(hosts) and not hosts.isdisjoint(("*", _host(name))) for name in self._trace.nodes], bool
        )

    def _bulk(self, duration: float) -> np.ndarray:
        delivered, segments = self._flows["delivered"], self._flows["causes"][:, Cause.NONE]
        busy = (self._flows["busy"] >= _BULK_BUSY * duration) & (segments >= _BULK_SEGMENTS)
        return busy & (delivered > _BULK_SHARE * delivered[busy].sum() / max(busy.sum(), 1))

    def _competition(self, timeouts: Timeouts, bulk: np.ndarray) -> competition.Competition:
        waits = (timeouts.kind == NEEDED) & bulk[timeouts.flow]
        first = (timeouts.run == np.arange(len(waits)))[waits]
        return competition.measure(
            busy=self._flows["busy"][bulk],
            share=float(self._flows["delivered"][bulk].sum() / max(self._flows["delivered"].sum(), 1)),
            waits=competition.Waits((timeouts.fired - timeouts.timer)[waits], timeouts.fired[waits], first),
            times=np.concatenate(self._times),
            arrived=np.concatenate(self._arrived),
        )


def _new_flows(count: int) -> np.ndarray:
    flows = np.zeros(count, _FLOW)
    flows["last_ack"] = flows["busy_until"] = -np.inf
    return flows


def _repairs(attempts: Attempts, flow: np.ndarray) -> np.ndarray:
    """Which attempts repeat one that is not known to have arrived."""
    repairs = attempts.retry_of != NO_SEQ
    repeated = attempts.retry_of[repairs]
    arrived = np.isin(attempts.seq, repeated) & ~np.isnan(attempts.acked)
    repairs[repairs] = find(flow[arrived], attempts.seq[arrived], flow[repairs], repeated) < 0
    return repairs


def _host(node: str) -> str:
    """The sender's address, in the name of a flow or of a host."""
    name = node.partition(" ")[0]
    return name.partition(">")[0].rpartition(":")[0].strip("[]") if ">" in name else name


def _cost(timeouts: Timeouts, node: np.ndarray, kind: int, nodes: int) -> Cost:
    def total(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(node, np.where(timeouts.kind == kind, amounts, 0.0), nodes).astype(float)

    count = total(np.ones(len(timeouts.flow)))
    barely_late = timeouts.silence <= (1 + NUDGE) * timeouts.elapsed
    bytes_slope = 0 - total(np.where(barely_late, ratio(timeouts.bytes, NUDGE * timeouts.base), 0))
    return Cost(
        count=counts(count),
        bytes=tuple(total(timeouts.bytes).tolist()),
        wait=tuple(total(timeouts.timer).tolist()),
        bytes_slope=numbers(np.where(count > 0, np.nan, 0) if kind == UNKNOWN else bytes_slope),
        wait_slope=numbers(total(ratio(timeouts.timer, timeouts.base))),  # Doubled timers count twice.
    )


def _caveats(timeouts: Timeouts, unheard: int, distant: int) -> Iterator[str]:
    if unheard:
        yield f"The trace holds no ACK for {plural(unheard, 'flow')}, so their delivered bytes are unknown."
    if distant:
        yield (
            f"The capture lies nearer the receiver than the sender of {plural(distant, 'flow')}, so their "
            "round trips are unknown and their timeouts are undercounted."
        )
    if unknown := int(np.count_nonzero(timeouts.kind == UNKNOWN)):
        yield (
            f"For {unknown:,} of {plural(len(timeouts.kind), 'timeout')}, no timestamp, SACK or duplicate "
            "ACK shows whether the data was late or lost."
        )


@kernel
def _sample_trips(
    attempts: Attempts, flow_of: np.ndarray, repairs: np.ndarray, flows: np.ndarray, trip: np.ndarray
) -> None:
    """Round trips of first transmissions, but not of those whose ACK waited for a hole to be repaired."""
    for index in flow_of:
        flows[index].next_repair = np.inf
    for number in range(len(trip) - 1, -1, -1):
        flow, acked = flows[flow_of[number]], attempts.acked[number]
        trip[number] = np.nan
        if attempts.retry_of[number] != NO_SEQ:
            if repairs[number] and attempts.sent[number] < acked < flow.next_repair:
                flow.next_repair = acked
        elif acked < flow.next_repair:
            trip[number] = acked - attempts.sent[number]


@kernel
def _follow(
    attempts: Attempts, flow_of: np.ndarray, trip: np.ndarray, flows: np.ndarray, steps: np.ndarray
) -> None:
    for number in range(len(trip)):
        flow, step = flows[flow_of[number]], steps[number]
        size, acked, cause = attempts.size[number], attempts.acked[number], attempts.cause[number]
        flow.causes[cause] += 1
        if cause == Cause.KEEP_ALIVE.value:
            continue
        flow.sent_bytes += size
        step.trip, step.deviation = flow.trip, flow.deviation
        # Bytes count at their first transmission. If that has no ACK, they count once a resend has one.
        if attempts.retry_of[number] == NO_SEQ:
            flow.unconfirmed += size if np.isnan(acked) else 0.0
            flow.delivered += 0.0 if np.isnan(acked) else size
        elif not np.isnan(acked):
            flow.delivered, flow.unconfirmed = flow.delivered + flow.unconfirmed, 0.0
        until = attempts.fired[number] if np.isnan(acked) else acked
        silence = until - max(attempts.sent[number], flow.busy_until)
        if silence > 0:
            flow.busy, flow.busy_until = flow.busy + silence, until
        if acked > flow.last_ack:
            flow.last_ack = acked
        if trip[number] >= 0 and flow.trip == 0:  # RFC 6298.
            flow.trip, flow.deviation = trip[number], trip[number] / 2
        elif trip[number] >= 0:
            step.silence = silence if np.isnan(attempts.fired[number]) else 0.0
            flow.deviation += (abs(trip[number] - flow.trip) - flow.deviation) / 4
            flow.trip += (trip[number] - flow.trip) / 8
