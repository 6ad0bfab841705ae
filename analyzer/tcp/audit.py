"""The audit of TCP, whose one timer restarts at each ACK. Its memory grows with timeouts and exchanges."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from analyzer.common.arrays import counts, quantiles, ratio
from analyzer.common.audit import NEEDED, SPURIOUS, UNKNOWN
from analyzer.common.trips import RoundTrips
from analyzer.results.audit import Cost, LoneProbes
from analyzer.results.base import number
from analyzer.support.plain import numbers
from analyzer.support.units import plural
from analyzer.tcp import competition, exchanges
from analyzer.tcp.estimator import FLOW, follow, new_flows
from analyzer.tcp.evidence import TcpAudit, TcpEvidence
from analyzer.tcp.flows import Flows, hosts_of
from analyzer.tcp.marks import Marks
from analyzer.tcp.minimum import Minimum, read_minimum
from analyzer.tcp.outages import find_outages
from analyzer.tcp.runs import BY_TIMER, KINDS, NOTABLE, Firings, Silences, Told, latest_before, link
from analyzer.tcp.trap import ACK_DELAYS, find_trap
from analyzer.trace.attempts import Attempts
from analyzer.trace.causes import NEGLIGIBLE, Cause
from analyzer.trace.rows import Event, Rows
from analyzer.trace.trace import Trace

_MOST_SILENCES = 2**17
_TICK = 0.002
"""The resolution in time of the bytes that arrive."""
_BULK_BUSY, _BULK_SHARE, _BULK_SEGMENTS = 0.5, 0.1, 100
"""A bulk flow has data in flight for half the trace, its waits for a timer aside. Unless they starve it, it
delivers a tenth of such flows' average."""
_FEW_EXCHANGES = 10
_NOT_DOUBLED = 1.3
_RESENDS = (Cause.TIMEOUT, Cause.FAST, Cause.RECOVERY, Cause.PROBE, Cause.KEEP_ALIVE, Cause.AMBIGUOUS)
_STACKS: tuple[Literal["linux", "windows", "other"], ...] = ("linux", "windows", "other")


class TcpTally:
    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self._trips = RoundTrips(len(trace.nodes))
        self._numbers, self._flows = Flows(len(trace.nodes)), new_flows(len(trace.nodes))
        self._notable = [np.empty(0, NOTABLE)]
        self._silences = Silences(np.empty(0, np.int32), *np.empty((5, 0)), *np.empty((2, 0), bool))
        self._times, self._arrived = [np.empty(0)], [np.empty(0)]

    def _number(self, rows: Attempts | Rows) -> np.ndarray:
        """The flow of each."""
        flow = self._numbers.of(rows)
        if more := len(self._numbers) - len(self._flows):
            self._flows = np.concatenate([self._flows, new_flows(more)], dtype=FLOW)
        return flow

    def add(self, attempts: Attempts) -> None:
        flow = self._number(attempts)
        steps = follow(attempts, flow, self._flows)
        self._trips.add(attempts.node, steps["sample"].copy())

        by_timer = np.isin(attempts.cause, (*BY_TIMER, Cause.RECOVERY, Cause.PROBE))
        which = np.flatnonzero(~np.isnan(attempts.fired) | by_timer)
        notable = np.empty(len(which), NOTABLE)
        columns = {**attempts._asdict(), "flow": flow, "trip": steps["trip"], "margin": steps["margin"]}
        for name in NOTABLE.names or ():
            notable[name] = columns[name][which]
        self._notable.append(notable)

        long = np.flatnonzero(steps["silence"] > steps["trip"] + np.minimum(steps["margin"], steps["trip"]))
        columns |= {"end": attempts.acked, "length": steps["silence"]}
        found = (columns[name] if name in columns else steps[name] for name in Silences._fields)
        kept = Silences(*(np.r_[old, new[long]] for old, new in zip(self._silences, found, strict=True)))
        self._silences = kept.take(np.argsort(kept.trip - kept.length, kind="stable")[:_MOST_SILENCES])

        ticks = np.flatnonzero(np.diff(np.floor(attempts.sent / _TICK), prepend=-np.inf))
        self._times.append(attempts.sent[ticks])
        # A timer's resend ends a wait, and would pass for another flow's use of it.
        counted = ~np.isnan(attempts.acked) & ~np.isin(attempts.cause, BY_TIMER)
        self._arrived.append(np.add.reduceat(attempts.size * counted, ticks))

    def finish(
        self, start: float, end: float, marks: Marks, stated: np.ndarray, source: np.ndarray
    ) -> TcpAudit:
        """`stated` is each node's minimum timeout if the user gave it, and `source` says how."""
        causes, probes = (
            Told(self._number(rows), rows.seq, rows.value, rows.cause)
            for rows in (marks.of(Event.TIMEOUT), marks.of(Event.WAIT, *KINDS))
        )
        parts = marks.of(Event.WAIT, Cause.REQUEST, Cause.RESPONSE)
        part_flow = self._number(parts)
        flows, names, trips, node = self._flows, self._trace.nodes, self._trips, self._numbers.nodes()

        def per_node(amounts: np.ndarray) -> np.ndarray:
            return np.bincount(node, amounts, len(names))

        firings = link(np.concatenate(self._notable), flows["last_ack"], causes, probes)
        timeouts = firings.take(~firings.probe)
        stack = next((name for name in _STACKS if name == self._trace.metadata.get("stack")), None)
        timed = node[timeouts.flow]
        unheard, distant = np.isinf(flows["last_ack"]) & (flows["sent_bytes"] > 0), self._distant()
        all_unheard = (per_node(unheard) > 0) & (per_node(np.isfinite(flows["last_ack"])) == 0)
        mean, tail, most = (
            np.where(distant, np.nan, each) for each in (trips.mean(), trips.quantile(0.99), trips.most())
        )
        first_timers = np.where(np.isnan(timeouts.previous), timeouts.timer, np.nan)
        (measured,) = quantiles(timed, first_timers, len(names), 0.5)
        hidden, bulk = unheard | distant[node], self._bulk(end - start, part_flow, firings)
        routes = np.unique([">".join(hosts_of(name)) for name in names], return_inverse=True)[1]
        minimum = read_minimum(
            firings.take(~hidden[firings.flow]), stack, routes[node], stated[node], source[node]
        )
        stack = "other" if stack != "windows" and not minimum.additive else stack
        known = np.where(minimum.source == "unknown", np.nan, minimum.seconds)[: len(names)]
        assumed = mean + known if minimum.additive else np.maximum(mean, known)
        timer = np.where(np.isnan(measured), assumed, measured)
        spurious, needed, unknown = (
            _cost(timeouts, timed, kind, len(names)) for kind in (SPURIOUS, NEEDED, UNKNOWN)
        )
        resends = {cause.name.lower(): per_node(flows["causes"][:, cause]) for cause in _RESENDS}
        resends["timeout"] = resends["timeout"] + resends.pop("ambiguous")
        dialogue = self._dialogue(parts, part_flow, bulk)
        far = distant[node] & ~unheard
        far &= flows["sent_bytes"][far].sum() > NEGLIGIBLE * flows["sent_bytes"].sum()
        repairing = firings.probe & (firings.kind == NEEDED)
        return TcpAudit(
            nodes=names,
            tcp=True,
            duration=end - start,
            timer=numbers(timer),
            timer_source=tuple(
                "measured" if fired else "assumed" if guessed else None
                for fired, guessed in zip(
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
            stack=stack,
            ack_lost_timeouts=int(np.count_nonzero(timeouts.why == Cause.ACK_LOST)),
            delayed_ack_timeouts=int(np.count_nonzero(timeouts.why == Cause.DELAYED_ACK)),
            syn_timeouts=marks.control_timeouts(Cause.SYN),
            fin_timeouts=marks.control_timeouts(Cause.FIN),
            fin_probes=len(marks.of(Event.WAIT, Cause.PROBE).time),
            lone_probes=LoneProbes(
                int(firings.probe.sum()), int(repairing.sum()), float(firings.timer[repairing].sum())
            ),
            exchanges=exchanges.summary(dialogue.length),
            current_min_timeout=_commonest(known, per_node(flows["sent_bytes"])),
            min_timeout=numbers(known),
            caveats=tuple(_caveats(timeouts, int(unheard.sum()), int(far.sum()))),
            evidence=self._evidence(firings, dialogue, bulk, hidden, marks, minimum),
        )

    def _evidence(
        self,
        firings: Firings,
        dialogue: exchanges.Dialogue,
        bulk: np.ndarray,
        hidden: np.ndarray,
        marks: Marks,
        minimum: Minimum,
    ) -> TcpEvidence:
        flows, metadata = self._flows, self._trace.metadata
        part = dialogue.holding(firings.flow, firings.fired - firings.timer)
        # A request that has arrived is answered, whether or not its sender hears of it.
        idle = np.append(dialogue.asks, True)[part] & (firings.why == Cause.ACK_LOST)
        exchange = np.where(
            idle | dialogue.past_end(part, firings.fired), -1, np.append(dialogue.part_of, -1)[part]
        )

        silences = self._silences.take(~hidden[self._silences.flow])
        fired = np.where(firings.probe, -np.inf, firings.fired)
        latest = np.append(fired, -np.inf)[latest_before(firings.flow, fired, silences.flow, silences.end)]
        silences = silences.take(latest <= silences.end - silences.length + _TICK)
        part = dialogue.holding(silences.flow, silences.end - silences.length)
        answered = dialogue.past_end(part, silences.end) & ~np.append(dialogue.asks, True)[part]
        delayed = silences.length - silences.trip <= ACK_DELAYS[0] + 2 * _TICK

        trap = find_trap(firings, silences, bulk & (not minimum.additive))
        growth = ratio(firings.timer, firings.previous)
        guessed = metadata.get("guessed_resends")
        return TcpEvidence(
            minimum=minimum,
            firings=firings,
            exchange=exchange,
            outages=find_outages(firings, flows["causes"], bulk),
            silences=silences,
            ack_withheld=answered | (silences.lone & delayed),
            dialogue=dialogue,
            closure=dialogue.closure(exchange[(exchange >= 0) & (firings.kind == NEEDED)]),
            peer_wait=float(marks.of(Event.WAIT, Cause.PEER).value.sum()),
            guessed=guessed if isinstance(guessed, int) else 0,
            sends=bool(flows["causes"].any()),
            probes=bool(metadata.get("loss_probes", flows["causes"][:, Cause.PROBE].any())),
            linear=bool(np.count_nonzero(growth < _NOT_DOUBLED) > np.count_nonzero(growth >= _NOT_DOUBLED)),
            trap=trap,
            demand_noise=dialogue.noise(),
            node=self._numbers.nodes(),
            delivered=flows["delivered"].copy(),
            trip=np.nan_to_num(self._trips.mean())[self._numbers.nodes()],
            least_trip=flows["least_trip"].copy(),
            losses=flows["causes"][:, Cause.FAST].copy(),
            busy=flows["busy"].copy(),
            bulk=bulk,
            hidden=hidden,
            hidden_share=float(flows["sent_bytes"][hidden].sum() / max(flows["sent_bytes"].sum(), 1)),
            competition=self._competition(firings, bulk, trap.caught),
        )

    def _distant(self) -> np.ndarray:
        hosts = set(self._trace.metadata.get("distant_hosts", ()))
        return np.array(
            [bool(hosts) and not hosts.isdisjoint(("*", hosts_of(name)[0])) for name in self._trace.nodes],
            bool,
        )

    def _bulk(self, duration: float, part_flow: np.ndarray, firings: Firings) -> np.ndarray:
        """`part_flow` lists each flow once for each of its exchanges."""
        delivered, segments = self._flows["delivered"], self._flows["causes"][:, Cause.NONE]
        segments = segments / np.bincount(part_flow, minlength=len(segments)).clip(1)
        waited = np.bincount(firings.flow, firings.timer * firings.lost, len(segments))
        busy = self._flows["busy"] - waited >= _BULK_BUSY * (duration - waited)
        busy &= segments >= _BULK_SEGMENTS
        starved = waited > _BULK_BUSY * self._flows["busy"]
        return busy & (starved | (delivered > _BULK_SHARE * delivered[busy].sum() / max(busy.sum(), 1)))

    def _dialogue(self, parts: Rows, part_flow: np.ndarray, bulk: np.ndarray) -> exchanges.Dialogue:
        """Without the exchanges of bulk flows, or a few that accompany them, as iperf3's control does."""
        kept = ~np.isin(parts.time, parts.time[bulk[part_flow]])
        talking, sent = np.unique(part_flow[kept]), self._flows["sent_bytes"]
        if kept.sum() < _FEW_EXCHANGES * len(talking) and sent[talking].sum() < NEGLIGIBLE * sent[bulk].sum():
            kept[:] = False
        return exchanges.dialogue(parts.take(kept), part_flow[kept])

    def _competition(
        self, timeouts: Firings, bulk: np.ndarray, trapped: np.ndarray
    ) -> competition.Competition:
        waits = ((timeouts.kind == NEEDED) | trapped) & bulk[timeouts.flow]
        first = (timeouts.first & (timeouts.lead < 0))[waits]
        flow, end = timeouts.flow[waits], timeouts.fired[waits]
        start = end - timeouts.timer[waits]
        sending = self._flows["busy"] - np.bincount(flow, end - start, len(bulk))
        rate = np.nan_to_num(ratio(self._flows["delivered"], sending)) * bulk
        return competition.measure(
            busy=self._flows["busy"][bulk],
            share=float(self._flows["delivered"][bulk].sum() / max(self._flows["delivered"].sum(), 1)),
            waits=competition.Waits(start, end, first, rate[flow] / (rate.sum() or 1)),
            times=np.concatenate(self._times),
            arrived=np.concatenate(self._arrived),
        )


def _commonest(minimums: np.ndarray, sent: np.ndarray) -> float | None:
    """The minimum under which most bytes were sent, if it is known."""
    values, which = np.unique(minimums, return_inverse=True)
    return number(values[np.bincount(which, sent).argmax()])


def _cost(timeouts: Firings, node: np.ndarray, kind: int, nodes: int) -> Cost:
    def total(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(node, np.where(timeouts.kind == kind, amounts, 0.0), nodes).astype(float)

    count = total(np.ones(len(timeouts.flow)))
    return Cost(
        count=counts(count),
        bytes=tuple(total(timeouts.bytes).tolist()),
        wait=tuple(total(timeouts.timer).tolist()),
        bytes_slope=(None,) * nodes,
        wait_slope=(None,) * nodes,
    )


def _caveats(timeouts: Firings, unheard: int, distant: int) -> Iterator[str]:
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
