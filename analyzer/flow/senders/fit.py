"""Fits real senders to a packet log, where the paper's rate does not describe it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from analyzer.common.model import Setup
from analyzer.flow.fit.given import GivenParameters
from analyzer.flow.fit.link import Link, calibrate, without_delays
from analyzer.flow.fit.packets import with_deadlines, with_logged_capacity
from analyzer.flow.fit.result import Diagnostics, FlowFit, Unknowns
from analyzer.flow.fit.service import LinkService, ServiceMeter
from analyzer.flow.model.senders import ENDLESS_RESENDS, SENDER_DEFAULTS, Control
from analyzer.flow.model.system import Extras, FlowSystem, PacketSettings, RatePolicies
from analyzer.flow.senders.demand import read_demand
from analyzer.flow.senders.drops import Drops, find_drops
from analyzer.flow.senders.messages import NONE, MessageLog, join_messages
from analyzer.flow.senders.path import SenderPath
from analyzer.flow.senders.signs import follows_answers, links_resends
from analyzer.flow.senders.stated import StatedSenders, read_stated, says_rate
from analyzer.flow.senders.timers import fit_timers
from analyzer.flow.senders.windows import FITS, WindowFit, fit_windows
from analyzer.support.errors import InputError
from analyzer.support.jit import frozen
from analyzer.trace.attempts import AttemptReader, Attempts
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

_FIRST_PACKETS = 20
"""Among the first so many packets, one meets an empty queue."""
_CROSSED = 0.05
"""The share of timers that must fire after their answer for the sender to count as slow to read."""
_CALM = 0.05
"""If under this share of their bytes timed out, nodes may have a window whose cuts never held them back."""
_MOST_FAST_RESENDS = 200
"""About so many fast resends are looked at, and it takes three to show the rule."""


class SenderFitter:
    """Decides from a log's first packets whether it has real senders, and then fits them to all."""

    def __init__(self, trace: Trace, setup: Setup, given: GivenParameters, as_rate: FlowFit) -> None:
        self._trace = trace
        self._given = given
        self._first = as_rate
        self._stated = read_stated(trace, setup.parameters)
        self._says_rate = says_rate(trace, setup.parameters, self._stated)
        if self._says_rate is False and (trace.fluid or trace.tcp):
            raise InputError(trace.name, "windows and timers are read from a log of messages only", "control")

    @cached_property
    def _sample(self) -> MessageLog:
        assert self._first.sample is not None  # Every packet log has one.
        return _join(self._first.sample, self._stated, self._given)

    @cached_property
    def _sample_windows(self) -> WindowFit:
        return _fit_windows(self._sample, self._stated, self._first.end)

    def applies(self) -> bool:
        """Return whether the senders keep no rate: as stated, or else as the first packets show."""
        trace = self._trace
        if self._says_rate or trace.fluid or trace.tcp or not self._first.diagnostics.answered:
            return False
        if self._says_rate is False or self._stated.known_protocol:
            return True
        follows = follows_answers(self._sample)
        if not (follows or links_resends(self._sample)):
            return False
        return _shows_real_senders(self._sample, self._sample_windows, follows, trace.of_requests)

    def fit(self, as_rate: FlowFit, setup: Setup) -> FlowFit:
        """Return the fit of real senders to the stretch that `as_rate` and `setup` cover."""
        if as_rate is self._first and as_rate.packet_count == len(self._sample.first):
            log = self._sample
            windows = self._sample_windows
        else:
            batches = AttemptReader(Stretch(self._trace, setup.since, setup.until))
            attempts = Attempts(*(frozen(np.concatenate(parts)) for parts in zip(*batches, strict=True)))
            if as_rate.deadlines_derived:
                attempts = with_deadlines(attempts, self._given.policies.timeout, as_rate.end)
            log = _join(attempts, self._stated, self._given)
            windows = _fit_windows(log, self._stated, as_rate.end)
        fit = _fit_all(as_rate, log, windows, self._stated, self._given)
        return replace(fit, timeout_name=self._trace.metadata.get("timer", {}).get("setting"))


def _join(attempts: Attempts, stated: StatedSenders, given: GivenParameters) -> MessageLog:
    is_stated = stated.fixed["late_answer_counts"].all()
    counts = bool(stated.senders["late_answer_counts"].any()) if is_stated else None
    one_way = _of_kind(stated.kinds["one_way"], attempts)
    return join_messages(attempts, one_way, counts, never_resends=bool((given.resends == 0).all()))


def _fit_windows(log: MessageLog, stated: StatedSenders, end: float) -> WindowFit:
    senders = stated.senders.copy()
    fixed = stated.fixed
    for name, value in (("late_answer_counts", log.late_answer_counts), ("fast_resend", _fast_resend(log))):
        senders[name] = np.where(fixed[name], senders[name], value)
    return fit_windows(log, senders, fixed, end)


def _of_kind(flags: np.ndarray, attempts: Attempts) -> np.ndarray:
    """Return the flag of each packet's kind. A packet of no kind has index -1, and gets False."""
    return np.r_[flags, False][attempts.endpoint]


def _fast_resend(log: MessageLog) -> int:
    """Return how many later packets of a node are answered before it resends with no timeout; 0 if it never
    does."""
    attempts = log.attempts
    copies = np.flatnonzero((log.previous != NONE) & ~log.fired[log.previous])
    skips = []
    for copy in copies[:: len(copies) // _MOST_FAST_RESENDS + 1].tolist():
        between = slice(log.previous[copy] + 1, copy)
        of_node = attempts.node[between] == attempts.node[copy]
        skips.append(np.count_nonzero(of_node & (attempts.acked[between] <= attempts.sent[copy])))
    return int(np.quantile(skips, 0.25, method="lower")) if len(skips) >= 3 else 0


def _shows_real_senders(log: MessageLog, windows: WindowFit, follows: bool, of_requests: bool) -> bool:
    """Return whether most packets come from windows that fit, or from nodes that resend and never slow down.

    A log of requests has a model of its own for all but growing windows.
    """
    control = windows.senders["control"]
    # The paper's sawtooth is much like a growing window, but it ignores answers, late ones above all.
    reacts = follows or (log.late_answer_counts and not of_requests)
    real = np.where(control == Control.NONE, links_resends(log), reacts & (windows.misfit <= 2 * FITS))
    if of_requests:
        real &= (control == Control.GROWING) & (windows.misfit <= FITS)
    return bool(real[log.attempts.node].mean() > 0.5)


def _fit_all(
    as_rate: FlowFit, log: MessageLog, windows: WindowFit, stated: StatedSenders, given: GivenParameters
) -> FlowFit:
    assert as_rate.packets is not None
    assert as_rate.jump_rows is not None
    count = len(as_rate.nodes)
    rate_system = as_rate.path.system
    timers = fit_timers(log, windows.senders, stated.fixed, given.policies.timeout)
    cost = np.nan_to_num(given.policies.cost, nan=1.0)
    link, drops, service, left = _fit_link(log, stated, given, rate_system.extras.delay, cost, as_rate.start)
    capacity, censoring = with_logged_capacity(service, as_rate.jump_rows)
    most_resends = log.most_resends()
    resends = most_resends if most_resends is not None else stated.usual_resends or ENDLESS_RESENDS
    arrivals, kinds = read_demand(log, timers, stated.kinds)
    extras = Extras(
        delay=rate_system.extras.delay,
        resends=np.nan_to_num(given.resends, nan=resends).astype(np.int64),
        buffer=drops.buffer,
        drops_expired=given.extras.drops_expired,
        senders=timers.senders,
        arrivals=arrivals,
        message_kinds=kinds,
    )
    zeros = np.zeros(count)
    system = FlowSystem(
        start=as_rate.start,
        end=as_rate.end,
        policies=RatePolicies(timeout=timers.timeout, ramp=zeros, floor=zeros, backoff=zeros, cost=cost),
        base_delay=link.base_delay,
        capacity=capacity,
        start_rate=zeros,
        jumps=windows.limits,
        extras=extras,
    )
    diagnostics = Diagnostics(
        reordering=as_rate.diagnostics.reordering,
        unmatched_share=as_rate.diagnostics.unmatched_share,
        clock_tick=as_rate.diagnostics.clock_tick,
        timer_spread=timers.misfit,
        misfit=windows.misfit,
        minimum_unreached=timers.is_upper_bound,
    )
    return replace(
        as_rate,
        path=replace(
            as_rate.path,
            system=system,
            busy_start=service.busy_start,
            busy_end=service.busy_end,
            packet_time=link.packet_time,
        ),
        sources=_sources(as_rate, stated, given, log, most_resends is not None),
        diagnostics=diagnostics,
        packets=PacketSettings(
            size=as_rate.packets.size,
            poisson=np.zeros(count, bool),
            burst=link.burst,
            jitter=link.jitter + _reading_lag(log, timers.senders),
            loss=drops.loss,
        ),
        censoring=censoring,
        unknowns=Unknowns(
            least_buffer=drops.longest_backlog if drops.buffer == np.inf else None,
            may_adapt=timers.may_adapt,
            least_window=windows.most_in_flight if _may_hide_window(as_rate, windows, stated) else None,
        ),
        sender_path=SenderPath(log, system, drops.served, left, timers.estimates),
    )


def _may_hide_window(as_rate: FlowFit, windows: WindowFit, stated: StatedSenders) -> bool:
    """Return whether nodes that were found to have no window could have one that they seldom fill."""
    inferred = (windows.senders["control"] == Control.NONE) & ~stated.fixed["control"]
    is_calm = as_rate.totals.late @ inferred < _CALM * (as_rate.totals.sent @ inferred)
    return bool(is_calm) and not stated.known_protocol


def _fit_link(
    log: MessageLog,
    stated: StatedSenders,
    given: GivenParameters,
    delay: np.ndarray | None,
    cost: np.ndarray,
    start: float,
) -> tuple[Link, Drops, LinkService, np.ndarray]:
    """Return the link, its drops, its service, and when each packet left the queue or would have."""
    attempts = without_delays(log.attempts, delay)
    link = calibrate(attempts, given.base_delay, cost)
    shortest = _shortest_round_trip(log, attempts) if given.base_delay is None else link.base_delay
    if abs(shortest - link.base_delay) > 2 * link.packet_time:
        link = link._replace(base_delay=shortest, burst=0.0, clocks_lone_packets=False)
    if not link.clocks_lone_packets:  # The base delay then holds a lone packet's service.
        link = link._replace(burst=max(link.burst, float(attempts.size.mean())))
    left = np.fmin(attempts.acked, attempts.next_ack) - link.base_delay - link.jitter / 2
    work = attempts.size * cost[attempts.node]
    tolerance = work.mean() * (2 + link.jitter / (link.packet_time or np.inf))
    drops = find_drops(
        log, left, work, _of_kind(stated.ignores_repeat, attempts), given.extras.buffer, tolerance
    )
    # The meter would take a served packet with a timeout and no answer for a lost one.
    served = attempts._replace(fired=np.where(np.isnan(attempts.acked), np.nan, attempts.fired))
    meter = ServiceMeter(link, start)
    meter.add(Attempts(*(frozen(column[drops.served]) for column in served)))
    answered = ~np.isnan(attempts.acked)
    served_work = np.cumsum(work * drops.served)
    # Past the last answer, the link goes on at its usual pace.
    tail = np.maximum(served_work - served_work[answered][-1], 0.0) * link.packet_time / (work.mean() or 1.0)
    left = np.interp(served_work, served_work[answered], left[answered]) + tail
    return link, drops, meter.finish(), np.maximum(left, attempts.sent)


def _reading_lag(log: MessageLog, senders: np.ndarray) -> float:
    """Return the longest that an answer waits until its sender reads it.

    If timers often fire after their answer has come, the sender reads no more often than it looks at its
    timers.
    """
    crossed = np.count_nonzero(log.attempts.fired > log.answered)
    return float(senders["tick"].mean()) if crossed > _CROSSED * log.fired.sum() else 0.0


def _shortest_round_trip(log: MessageLog, attempts: Attempts) -> float:
    """Return the base delay that the shortest round trips show.

    Windows may keep a queue from their first packets on, so those count however few they are. Messages with
    several copies do not, since an answer may have been matched to the wrong one.
    """
    round_trips = (attempts.acked - attempts.sent)[log.single & ~np.isnan(attempts.acked)]
    if not len(round_trips):
        return float(np.nanmin(attempts.acked - attempts.sent))
    return float(min(round_trips[:_FIRST_PACKETS].min(), np.quantile(round_trips, 0.01)))


def _sources(
    as_rate: FlowFit, stated: StatedSenders, given: GivenParameters, log: MessageLog, shows_resends: bool
) -> dict[str, tuple[str, ...]]:
    def sources(known: np.ndarray, shown: bool) -> tuple[str, ...]:
        return tuple(np.where(known == "", "inferred" if shown else "default", known).tolist())

    shown = dict.fromkeys(SENDER_DEFAULTS, True)
    shown |= dict.fromkeys(("timer", "random_factor", "late_answer_counts"), bool(log.fired.any()))
    shown["timer_backoff"] = bool((log.fired & (log.round > 0)).any())
    unknown = ("unknown",) * len(as_rate.nodes)
    return {
        **as_rate.sources,
        "timeout": tuple(
            "default" if source == "unknown" and log.fired.any() else source
            for source in as_rate.sources["timeout"]
        ),
        **{name: sources(known, shown[name]) for name, known in stated.sources.items()},
        "resends": sources(np.where(np.isnan(given.resends), "", "metadata"), shows_resends),
        "cost": sources(given.sources["cost"], False),
        "ramp": unknown,
        "floor": unknown,
        "backoff": unknown,
    }
