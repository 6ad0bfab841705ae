"""Fits the paper's senders to a packet log, in one pass over its attempts and in bounded memory."""

from dataclasses import replace
from itertools import chain

import numpy as np

from analyzer.common.messages import MessageAudit, MessageTally
from analyzer.common.tally import Tally
from analyzer.flow.fit.censoring import Censoring
from analyzer.flow.fit.cross_traffic import CrossTraffic
from analyzer.flow.fit.given import GivenParameters, jumps_of
from analyzer.flow.fit.link import Link, calibrate, clock_tick, without_delays
from analyzer.flow.fit.policy import PolicyFit, fit_policies, to_changes
from analyzer.flow.fit.queueing import QueueFit, QueueMeter, first_sample
from analyzer.flow.fit.resends import find_paced, fit_resends
from analyzer.flow.fit.result import CHUNK_PACKETS, Diagnostics, FlowFit, Unknowns
from analyzer.flow.fit.segments import Segmenter, rate_in_timeouts
from analyzer.flow.fit.service import LinkService, ServiceMeter
from analyzer.flow.model.path import ChangeKind, FlowPath
from analyzer.flow.model.system import Capacity, Extras, FlowSystem, PacketSettings
from analyzer.support.errors import InputError, quoted
from analyzer.support.jit import frozen
from analyzer.support.threads import prefetch
from analyzer.support.units import show_duration
from analyzer.trace.attempts import AttemptReader, Attempts
from analyzer.trace.rows import Event, Rows
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

_TIMER_QUANTILE = 0.1
"""A timeout row is written at its deadline or a little after, so the timeout is among the shortest timers."""
_LEAST_TIMEOUT = 1e-9
"""A coarse clock can make a timer look like 0."""
_LEAST_LONE_SHARE = 0.005
"""If fewer of the packets than this met an empty queue, the base delay may never have shown."""
_DELAY_TOLERANCE = 1.1
"""A given base delay may exceed the common round trips by this factor, and by two packet times."""
_DERIVED = "The log has no timeout rows, so packets count as timed out by the given timeouts."


def fit_packet_log(
    trace: Trace, given: GivenParameters, since: float | None, until: float | None
) -> tuple[FlowFit, MessageAudit]:
    """Return the fit between `since` and `until`, and the audit of the timers there.

    The link is calibrated on the first batch. A second pass is needed only if the trace then belies that, or
    if it logs no timeouts although round trips pass a given timeout.
    """

    def stretch() -> Stretch:
        return Stretch(trace, since, until, judge_gaps=not trace.tcp)

    scan = _PacketScan(stretch(), given)
    link = scan.better_link()
    deadlines_until = scan.stretch.end if scan.needs_deadlines() else None
    if link or deadlines_until is not None:
        scan = _PacketScan(stretch(), given, link, deadlines_until)
    return scan.result(), scan.audit.finish(scan.stretch.start, scan.stretch.end)


class _PacketScan:
    """One pass over the attempts, which feeds each batch to all the meters."""

    def __init__(
        self,
        stretch: Stretch,
        given: GivenParameters,
        link: Link | None = None,
        deadlines_until: float | None = None,
    ) -> None:
        """Up to `deadlines_until`, an attempt that is unanswered at its given timeout counts as timed out."""
        self.stretch = stretch
        self.given = given
        self.deadlines_until = deadlines_until
        self.reader = AttemptReader(stretch)
        batches = prefetch((self._with_deadlines(batch), self.reader.jumps()) for batch in self.reader)
        if (first := next(batches, None)) is None:
            raise InputError(stretch.trace.name, "no tx rows lie in the stretch that is analysed")
        self._calibrate(first[0], link)
        for attempts, jumps in chain([first], batches):
            self._add(attempts, jumps)

    def _with_deadlines(self, attempts: Attempts) -> Attempts:
        if self.deadlines_until is None:
            return attempts
        return with_deadlines(attempts, self.given.policies.timeout, self.deadlines_until)

    def _calibrate(self, first: Attempts, link: Link | None) -> None:
        """Set up the meters, from the first batch."""
        nodes = len(self.stretch.trace.nodes)
        self.sample = first_sample(first)
        self.queue = QueueMeter(first, self.given, link)
        self.link = self.queue.link
        self.same_time = max(self.link.packet_time / 4, clock_tick(first))
        self.resends = self.given.extras.resends
        if np.isnan(self.given.resends).any() and self.deadlines_until is None:
            self.resends = fit_resends(self.sample, self.given.resends, self.same_time)
        self.tally = Tally(nodes, self.stretch.start)
        self.segmenter = Segmenter(nodes, self.stretch.start)
        self.service = ServiceMeter(self.link, self.stretch.start)
        self.audit = MessageTally(self.stretch.trace)
        self.shortest_round_trip = np.inf
        self.batch_of_shortest = first
        self.chunks: list[tuple[np.ndarray, np.ndarray]] = []

    def _add(self, attempts: Attempts, jumps: Rows) -> None:
        self.tally.add(attempts)
        if (shortest := np.fmin.reduce(self.tally.timeline.shortest)) < self.shortest_round_trip:
            self.shortest_round_trip = float(shortest)
            self.batch_of_shortest = attempts
        paced = find_paced(attempts, self.resends, self.same_time)
        self.segmenter.add(attempts, jumps_of(jumps, Event.RATE), paced)
        self.service.add(self.queue.add(attempts))
        self.audit.add(attempts)
        firsts = np.arange(0, len(attempts.sent), CHUNK_PACKETS)
        timeouts = np.add.reduceat(~np.isnan(attempts.fired), firsts, dtype=np.int16)
        self.chunks.append((attempts.sent[firsts], timeouts))

    def better_link(self) -> Link | None:
        """Return a new calibration, if a later batch showed a clearly shorter base delay."""
        link = self.link
        if self.shortest_round_trip >= link.base_delay - 2 * link.packet_time - link.margin:
            return None
        attempts = without_delays(self.batch_of_shortest, self.queue.delay)
        better = calibrate(attempts, self.given.base_delay, self.given.policies.cost)
        return better if better.base_delay < link.base_delay - link.packet_time else None

    def needs_deadlines(self) -> bool:
        """Return whether the log has no timeout rows, though packets outlasted a given timeout."""
        counts = self.tally.nodes
        timeout = self.given.policies.timeout
        overdue = (counts["longest_round_trip"] > timeout) | ((counts["unanswered"] > 0) & ~np.isnan(timeout))
        return bool(overdue.any() and not counts["timeouts"].any())

    def result(self) -> FlowFit:
        self._check_base_delay()
        stretch = self.stretch
        given = self.given
        jump_rows = self.reader.jumps()
        timers = np.array(self.tally.timer_quantiles(_TIMER_QUANTILE, 1 - _TIMER_QUANTILE))
        timeout = given.policies.timeout
        timeout = np.where(np.isnan(timeout), np.maximum(timers[0], _LEAST_TIMEOUT), timeout)
        timeout = np.nan_to_num(timeout, nan=np.inf)
        segments = self.segmenter.finish(stretch.end, jumps_of(jump_rows, Event.RATE))
        changes = to_changes(segments, timeout)
        service = self.service.finish()
        queue = self.queue.finish()

        # A node that runs out of data sends less than its policy allows, which is no limit on its rate.
        runs_dry = np.isin(np.arange(len(timeout)), jumps_of(jump_rows, Event.DEMAND).node)
        limit = np.full(len(timeout), np.inf) if given.extras.max_rate is None else given.extras.max_rate
        policy_fit = fit_policies(
            segments,
            changes,
            given=given.policies._replace(timeout=timeout, cost=self.link.cost),
            poisson=self.segmenter.poisson(),
            limit=np.where(np.isinf(limit) & ~runs_dry, np.nan, limit),
            lossy=queue.buffer < np.inf,
        )
        tested_by_replay = runs_dry & ~np.isnan(given.policies.ramp + given.policies.floor)
        policy_fit.misfit[tested_by_replay] = 0.0

        capacity, censoring = with_logged_capacity(service, jump_rows)
        system = FlowSystem(
            start=stretch.start,
            end=stretch.end,
            policies=policy_fit.policies,
            base_delay=self.link.base_delay,
            capacity=capacity,
            start_rate=policy_fit.start_rate,
            jumps=changes.jumps(),
            extras=self._extras(policy_fit, queue),
        )
        opens_period = (changes.kind == ChangeKind.TIMEOUT_START) & changes.crossing
        opened_by_loss = segments["lost"][len(timeout) :][opens_period].sum() / max(opens_period.sum(), 1)
        diagnostics = replace(
            self._diagnostics(policy_fit, service, queue, timers),
            loss_share=float(opened_by_loss) * (1 - queue.explained),
            rate_in_timeouts=rate_in_timeouts(segments),
        )
        totals = self.tally.totals()
        size = np.where(totals.sent > 0, totals.sent / np.maximum(self.tally.nodes["transmissions"], 1), 1.0)
        derived = self.deadlines_until is not None
        chunk_starts, chunk_timeouts = map(np.concatenate, zip(*self.chunks, strict=True))
        no_buffer_seen = queue.buffer == np.inf
        return FlowFit(
            name=stretch.trace.name,
            nodes=stretch.trace.nodes,
            origin=stretch.origin,
            start=stretch.start,
            end=stretch.end,
            path=FlowPath(system, changes, service.busy_start, service.busy_end, self.link.packet_time),
            sources=self._sources(),
            totals=totals,
            timeline=self.tally.timeline,
            diagnostics=diagnostics,
            skipped={**stretch.trace.skipped, **stretch.skipped, **self.reader.skipped()},
            warnings=stretch.trace.warnings + given.warnings + ((_DERIVED,) if derived else ()),
            packets=PacketSettings(size, self.segmenter.poisson(), self.link.burst, self.link.jitter),
            censoring=censoring,
            opening=self.tally.opening,
            unknowns=Unknowns(queue.least_buffer, self.queue.may_drop_expired)
            if no_buffer_seen
            else Unknowns(),
            deadlines_derived=derived,
            sample=self.sample,
            jump_rows=jump_rows,
            chunks=(chunk_starts, chunk_timeouts),
        )

    def _log_states_service(self) -> bool:
        """Return whether the log states how the link serves each node. The gaps then tell nothing more."""
        events = self.reader.jumps().event
        return Event.CAPACITY in events and (self.given.extras.proportional or Event.NODE_CAPACITY in events)

    def _extras(self, policy_fit: PolicyFit, queue: QueueFit) -> Extras:
        return replace(
            self.given.extras,
            delay=self.queue.delay,
            max_rate=policy_fit.max_rate,
            resends=self.resends,
            demand=jumps_of(self.reader.jumps(), Event.DEMAND),
            node_capacity=jumps_of(self.reader.jumps(), Event.NODE_CAPACITY),
            buffer=queue.buffer,
            drops_expired=self.queue.drops_expired,
            slowdown=0.0 if self._log_states_service() else self.queue.slowdown,
        )

    def _sources(self) -> dict[str, tuple[str, ...]]:
        if_timed_out = np.where(self.tally.nodes["timeouts"] > 0, "inferred", "unknown")
        costs_differ = (self.link.cost != 1).any() and np.isnan(self.given.policies.cost).all()
        return self.given.sources_with(
            timeout=if_timed_out,
            ramp="inferred",
            floor=if_timed_out,
            backoff=if_timed_out,
            cost="inferred" if costs_differ else "default",
            base_delay="inferred" if np.isfinite(self.shortest_round_trip) else "unknown",
        )

    def _diagnostics(
        self, policy_fit: PolicyFit, service: LinkService, queue: QueueFit, timers: np.ndarray
    ) -> Diagnostics:
        """Return how well the model fits. `timers` has two rows: a low and a high quantile of each node's
        timers."""
        counts = self.tally.nodes
        attempts = int(counts["transmissions"].sum())
        with np.errstate(all="ignore"):
            spread = np.nan_to_num(np.abs(timers / policy_fit.policies.timeout - 1).max(axis=0), posinf=1.0)
        reordering = queue.reordering
        if self._log_states_service() and self.given.extras.proportional:
            reordering = 0.0
        elif reordering is None:
            reordering = float(counts["overtaken_waiting"].sum() / (counts["waiting"].sum() or 1.0))
        seldom_empty = service.lone_packets < _LEAST_LONE_SHARE * attempts
        return Diagnostics(
            reordering=reordering,
            unexplained_losses=queue.unexplained,
            cross_traffic=CrossTraffic() if self._log_states_service() else self.queue.cross_traffic,
            unanswered_share=float(counts["unanswered"].sum() / attempts),
            unmatched_share=self.reader.skipped().total() / self.stretch.rows,
            answered=bool(np.isfinite(self.shortest_round_trip)),
            queue_never_empty=self.given.base_delay is None and seldom_empty,
            clock_tick=clock_tick(self.batch_of_shortest),
            timer_spread=spread,
            misfit=policy_fit.misfit,
            backoff_error=policy_fit.backoff_error,
            ramp_error=policy_fit.ramp_error,
        )

    def _check_base_delay(self) -> None:
        """Refuse a given base delay that is longer than round trips commonly were."""
        delay = self.given.base_delay
        common = np.nanquantile(np.r_[self.tally.timeline.shortest, np.inf], 0.1, method="lower")
        if delay is not None and delay > _DELAY_TOLERANCE * common + 2 * self.link.packet_time:
            cause = f"{quoted(delay)} s is impossible: round trips of {show_duration(common)} are common"
            raise InputError(self.stretch.trace.name, cause, "base_delay")


def with_deadlines(attempts: Attempts, timeout: np.ndarray, end: float) -> Attempts:
    """Return the attempts with a timeout for each that was unanswered at its deadline, up to `end`."""
    timer = timeout[attempts.node]
    deadline = attempts.sent + timer
    late = ~(attempts.acked <= deadline) & (deadline <= end)
    return attempts._replace(
        fired=frozen(np.where(late, deadline, np.nan)), timer=frozen(np.where(late, timer, np.nan))
    )


def with_logged_capacity(service: LinkService, rows: Rows) -> tuple[Capacity, Censoring]:
    """Return the capacity and its censoring: as recovered up to the first `capacity` row, then as logged."""
    logged = rows.take(rows.event == int(Event.CAPACITY))
    if not len(logged.time):
        return service.capacity, service.censoring
    kept = service.capacity.time < logged.time[0]
    capacity = Capacity(
        np.r_[service.capacity.time[kept], logged.time], np.r_[service.capacity.rate[kept], logged.value]
    )
    return capacity, Censoring(
        *(np.r_[column[kept], np.zeros(len(logged.time), column.dtype)] for column in service.censoring)
    )
