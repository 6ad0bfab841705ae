"""The path of a packet log, from one pass over its attempts in bounded memory."""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from analyzer.common.tally import Tally
from analyzer.flow.model.path import FlowPath, Kind
from analyzer.flow.model.system import Capacity, Packets, System
from analyzer.flow.rebuild.gaps import Hidden
from analyzer.flow.rebuild.given import Given, jumps_of
from analyzer.flow.rebuild.habits import first_few, without_delays
from analyzer.flow.rebuild.link import Link, calibrate, clock_tick
from analyzer.flow.rebuild.policy import PolicyFit, fit_policies, to_changes
from analyzer.flow.rebuild.queueing import Queue, QueueMeter
from analyzer.flow.rebuild.rebuilt import Evidence, Rebuilt, Unseen
from analyzer.flow.rebuild.resends import find_paced, fit_resends
from analyzer.flow.rebuild.segments import Segmenter, slowing
from analyzer.flow.rebuild.service import Service, ServiceMeter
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


class Observer(Protocol):
    """Something else that wants to see the attempts, without a pass of its own."""

    def add(self, attempts: Attempts) -> None: ...


Watcher = TypeVar("Watcher", bound=Observer)


def rebuild_packets(
    trace: Trace, given: Given, since: float | None, until: float | None, observe: Callable[[], Watcher]
) -> tuple[Rebuilt, Watcher]:
    """The link is calibrated on the first batch. A second pass is needed only if the trace then belies that,
    or if it logs no timeouts although round trips pass a given timeout."""
    done = _Pass(Stretch(trace, since, until, judge_gaps=not trace.tcp), given, observe())
    link, deadlines = done.better_link(), done.needs_deadlines()
    if link or deadlines:
        end = done.stretch.end if deadlines else None
        done = _Pass(Stretch(trace, since, until, judge_gaps=not trace.tcp), given, observe(), link, end)
    return done.result(), done.observer


class _Pass(Generic[Watcher]):
    def __init__(
        self,
        stretch: Stretch,
        given: Given,
        observer: Watcher,
        link: Link | None = None,
        end: float | None = None,
    ) -> None:
        """With `end`, an attempt that the given timeout finds unanswered by then counts as timed out."""
        self.stretch, self.given, self.observer, self.derived = stretch, given, observer, end is not None
        self.reader = AttemptReader(stretch)
        self.quickest: Attempts | None = None
        self.least_round_trip = np.inf
        nodes = len(stretch.trace.nodes)
        for attempts, jumps in prefetch((batch, self.reader.jumps()) for batch in self.reader):
            if end is not None:
                attempts = with_deadlines(attempts, given.policies.timeout, end)
            if self.quickest is None:
                self.queue = QueueMeter(attempts, given, link)
                self.link = self.queue.link
                self.resends = given.extras.resends
                self.at_once = max(self.link.packet_time / 4, clock_tick(attempts))
                if np.isnan(given.resends).any() and end is None:
                    self.resends = fit_resends(first_few(attempts), given.resends, self.at_once)
                self.tally, self.segmenter = Tally(nodes, stretch.start), Segmenter(nodes, stretch.start)
                self.meter = ServiceMeter(self.link, stretch.start)
                self.quickest = attempts
                self.sample = first_few(attempts)
            self.tally.add(attempts)
            if (least := np.fmin.reduce(self.tally.timeline.shortest)) < self.least_round_trip:
                self.least_round_trip, self.quickest = float(least), attempts
            self.segmenter.add(
                attempts, jumps_of(jumps, Event.RATE), find_paced(attempts, self.resends, self.at_once)
            )
            self.meter.add(self.queue.add(attempts))
            observer.add(attempts)
        if self.quickest is None:
            raise InputError(stretch.trace.name, "no tx rows lie in the stretch that is analysed")

    def better_link(self) -> Link | None:
        link, given = self.link, self.given
        if (
            self.quickest is None
            or self.least_round_trip >= link.base_delay - 2 * link.packet_time - link.margin
        ):
            return None
        better = calibrate(
            without_delays(self.quickest, self.queue.delay), given.base_delay, given.policies.cost
        )
        return better if better.base_delay < link.base_delay - link.packet_time else None

    def needs_deadlines(self) -> bool:
        nodes, timeout = self.tally.nodes, self.given.policies.timeout
        overdue = (nodes["longest_round_trip"] > timeout) | ((nodes["unanswered"] > 0) & ~np.isnan(timeout))
        return bool(overdue.any() and not nodes["timeouts"].any())

    def result(self) -> Rebuilt:
        stretch, trace, given, link = self.stretch, self.stretch.trace, self.given, self.link
        counted, outside = self.tally.nodes, self.reader.jumps()
        timers = np.array(self.tally.timer_quantiles(_TIMER_QUANTILE, 1 - _TIMER_QUANTILE))
        shortest = np.maximum(timers[0], _LEAST_TIMEOUT)
        timeout = np.where(np.isnan(given.policies.timeout), shortest, given.policies.timeout)
        timeout = np.nan_to_num(timeout, nan=np.inf)
        self._check_base_delay()
        segments = self.segmenter.finish(stretch.end, jumps_of(outside, Event.RATE))
        poisson, changes = self.segmenter.poisson(), to_changes(segments, timeout)
        demand = jumps_of(outside, Event.DEMAND)
        # A node that runs out of data sends less than its policy allows, which is no limit on its rate.
        runs_dry = np.isin(np.arange(len(timeout)), demand.node)
        limit = np.full(len(timeout), np.inf) if given.extras.max_rate is None else given.extras.max_rate
        limit = np.where(np.isinf(limit) & ~runs_dry, np.nan, limit)
        service, queue = self.meter.finish(), self.queue.finish()
        fit = fit_policies(
            segments,
            changes,
            given.policies._replace(timeout=timeout, cost=link.cost),
            poisson,
            limit,
            queue.buffer < np.inf,
        )
        fit.misfit[runs_dry & ~np.isnan(given.policies.ramp + given.policies.floor)] = (
            0.0  # Replay tests those.
        )
        capacity, hidden = with_logged_capacity(service, outside)
        own_capacity = jumps_of(outside, Event.NODE_CAPACITY)
        # Where the log states how the link serves each node, the gaps between ACKs tell nothing more.
        stated_link = Event.CAPACITY in outside.event and (
            given.extras.proportional or len(own_capacity.time)
        )
        extras = replace(
            given.extras,
            delay=self.queue.delay,
            max_rate=fit.max_rate,
            resends=self.resends,
            demand=demand,
            node_capacity=own_capacity,
            buffer=queue.buffer,
            drops_expired=self.queue.drops_expired,
            slowdown=0.0 if stated_link else self.queue.slowdown,
        )
        system = System(
            stretch.start,
            stretch.end,
            fit.policies,
            link.base_delay,
            capacity,
            fit.start_rate,
            changes.jumps(),
            extras,
        )
        path = FlowPath(system, changes, service.busy_start, service.busy_end, link.packet_time)
        opened = (changes.kind == Kind.TIMEOUT_START) & changes.crossing
        lost = segments["lost"][len(counted) :][opened].sum() / max(opened.sum(), 1)
        evidence = replace(
            self._evidence(fit, service, queue, timers, float(lost)), slowing=slowing(segments)
        )
        if stated_link:
            evidence = replace(
                evidence, foreign_share=0.0, disorder=evidence.disorder * (not extras.proportional)
            )
        totals = self.tally.totals()
        seen = np.where(counted["timeouts"] > 0, "inferred", "unknown")
        costed = "inferred" if (link.cost != 1).any() and np.isnan(given.policies.cost).all() else "default"
        delay = "inferred" if evidence.answered else "unknown"
        size = np.where(totals.sent > 0, totals.sent / np.maximum(counted["transmissions"], 1), 1.0)
        derived = ("The log has no timeout rows, so packets count as timed out by the given timeouts.",)
        return Rebuilt(
            trace.name,
            trace.nodes,
            stretch.origin,
            stretch.start,
            stretch.end,
            path,
            given.sources_with(
                timeout=seen, ramp="inferred", floor=seen, backoff=seen, cost=costed, base_delay=delay
            ),
            totals,
            self.tally.timeline,
            evidence,
            {**trace.skipped, **stretch.skipped, **self.reader.skipped()},
            trace.warnings + given.warnings + derived * self.derived,
            Packets(size, poisson, link.burst, link.jitter),
            hidden,
            self.tally.opening,
            Unseen(queue.least_buffer, self.queue.may_drop_expired) if queue.buffer == np.inf else Unseen(),
            self.derived,
            self.sample,
            outside,
        )

    def _evidence(
        self, fit: PolicyFit, service: Service, queue: Queue, timers: np.ndarray, lost: float
    ) -> Evidence:
        """`timers` are each node's short and long ones, and `lost` is the share of timeout periods that a
        lost packet opened."""
        assert self.quickest is not None
        counted, attempts = self.tally.nodes, int(self.tally.nodes["transmissions"].sum())
        with np.errstate(all="ignore"):
            spread = np.nan_to_num(np.abs(timers / fit.policies.timeout - 1).max(axis=0), posinf=1.0)
        disorder = float(counted["overtaken_waiting"].sum() / (counted["waiting"].sum() or 1.0))
        return Evidence(
            disorder=disorder if queue.disorder is None else queue.disorder,
            loss_share=lost * (1 - queue.explained),
            stray_losses=queue.unexplained,
            foreign_share=self.queue.foreign_share,
            unanswered_share=float(counted["unanswered"].sum() / attempts),
            unmatched_share=self.reader.skipped().total() / self.stretch.rows,
            answered=bool(np.isfinite(self.least_round_trip)),
            queue_never_empty=self.given.base_delay is None and service.lone_packets < 0.005 * attempts,
            clock_tick=clock_tick(self.quickest),
            timer_spread=spread,
            misfit=fit.misfit,
            backoff_doubt=fit.backoff_doubt,
            ramp_error=fit.ramp_error,
        )

    def _check_base_delay(self) -> None:
        given, typical = (
            self.given.base_delay,
            np.nanquantile(np.r_[self.tally.timeline.shortest, np.inf], 0.1, method="lower"),
        )
        if given is not None and given > 1.1 * typical + 2 * self.link.packet_time:
            cause = f"{quoted(given)} s is impossible: round trips of {show_duration(typical)} are common"
            raise InputError(self.stretch.trace.name, cause, "base_delay")


def with_deadlines(attempts: Attempts, timeout: np.ndarray, end: float) -> Attempts:
    timer = timeout[attempts.node]
    deadline = attempts.sent + timer
    late = ~(attempts.acked <= deadline) & (deadline <= end)
    return attempts._replace(
        fired=frozen(np.where(late, deadline, np.nan)), timer=frozen(np.where(late, timer, np.nan))
    )


def with_logged_capacity(service: Service, rows: Rows) -> tuple[Capacity, Hidden]:
    """From the first `capacity` row on, the log's word replaces what was recovered."""
    logged = rows.take(rows.event == int(Event.CAPACITY))
    if not len(logged.time):
        return service.capacity, service.hidden
    kept = service.capacity.time < logged.time[0]
    capacity = Capacity(
        np.r_[service.capacity.time[kept], logged.time], np.r_[service.capacity.rate[kept], logged.value]
    )
    return capacity, Hidden(
        *(np.r_[column[kept], np.zeros(len(logged.time), column.dtype)] for column in service.hidden)
    )
