"""Answers the three questions for a TCP trace."""

from typing import Any

import numpy as np

from analyzer.common.audit import floats, prediction_fields
from analyzer.common.given import timeouts_alone
from analyzer.common.model import Change, Depth, Goal, Setup, refuse_unless_requests
from analyzer.common.tally import Tally, goodput_of, round_trip_of
from analyzer.common.verdict import NO_TIMEOUT, UNANSWERED, Finding, judge, of_input
from analyzer.results.analysis import Analysis
from analyzer.results.audit import TimerPrediction
from analyzer.results.pictures import Pictures
from analyzer.results.prediction import SweepPoint, Tuning, WhatIf
from analyzer.support.errors import InputError
from analyzer.support.threads import prefetch
from analyzer.tcp.advice import advise
from analyzer.tcp.audit import TcpTally
from analyzer.tcp.evidence import LINUX_MIN_TIMEOUT
from analyzer.tcp.prediction import predict
from analyzer.trace.attempts import AttemptReader
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

_SWEEP = (0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0)
_NOT_FLOW = Finding(
    "unsupported",
    "TCP restarts its timer at each ACK and follows a window, so the flow model does not describe it. The "
    "timer audit does not rely on that model.",
)


class TcpModel:
    def __init__(self, trace: Trace, setup: Setup) -> None:
        self._minimum = LINUX_MIN_TIMEOUT if setup.current_min_timeout is None else setup.current_min_timeout
        # A connection may rightly idle for hours before its last segment.
        self._stretch = stretch = Stretch(trace, setup.since, setup.until, judge_gaps=False)
        reader, auditor, tally = AttemptReader(stretch), TcpTally(trace, self._minimum), None
        for attempts in prefetch(iter(reader)):
            tally = tally or Tally(len(trace.nodes), stretch.start)
            tally.add(attempts)
            auditor.add(attempts)
        if tally is None:
            raise InputError(trace.name, "no tx rows lie in the stretch that is analysed")
        self._tally, self.audit = tally, advise(auditor.finish(stretch.start, stretch.end), self._minimum)
        fired = np.where(tally.nodes["timeouts"] > 0, floats(self.audit.timer), np.nan)
        self._parameters = timeouts_alone(trace, setup.parameters, fired)
        self._input = of_input(reader.skipped().total() / stretch.rows)
        self._about: dict[str, Any] = stretch.about(reader.skipped()) | {"model": "tcp"}

    def analyze(self, depth: Depth) -> Analysis:
        audit, stretch, totals, timeline = (
            self.audit,
            self._stretch,
            self._tally.totals(),
            self._tally.timeline,
        )
        findings = [self._input, _NOT_FLOW if totals.periods.any() else NO_TIMEOUT]
        delivered = floats(audit.delivered_bytes) / audit.duration
        timeouts = audit.evidence.timeouts
        order = np.argsort(timeouts.fired - timeouts.timer)
        waits = (timeouts.fired - timeouts.timer)[order], timeouts.fired[order]
        series = timeline.series(stretch.origin, timeline.edges(stretch.end, stretch.end), *waits)
        return Analysis(
            **self._about,
            kind="tcp",
            duration=audit.duration,
            parameters=self._parameters,
            counts=totals.counts(audit),
            goodput=goodput_of(np.where(np.isnan(delivered), totals.goodput(audit.duration), delivered)),
            round_trip=round_trip_of(floats(audit.round_trip_max), floats(audit.timer)),
            verdict=judge(findings if series.has_round_trips else [UNANSWERED]),
            audit=audit,
            _pictures=Pictures(
                whole=series, sweep=self._sweep() if depth.detail and audit.recommendation else ()
            ),
        )

    def what_if(self, change: Change, force: bool) -> WhatIf:
        refuse_unless_requests(self._stretch.trace.name, **vars(change.retries))
        if change.timeouts:
            cause = "TCP computes its own timer, so it cannot be set; use --min-timeout or --scale"
            raise InputError(self._stretch.trace.name, cause, "--set")
        shared = self._fields(self._predict(change.min_timeout, change.scale), force)
        return WhatIf(**shared, sweep=self._sweep() if change.sweep and shared["predicted"] else None)

    def tune(self, goal: Goal, force: bool) -> Tuning:
        if goal != Goal():
            cause = "for TCP, tune recommends one minimum timeout, and takes no bounds or other goals"
            raise InputError(self._stretch.trace.name, cause)
        found, advice = self.audit.recommendation, self.audit.advice
        obstacles = [] if found else [Finding("unsupported", advice[-1])]
        shared = self._fields(found or self._predict(None, 1.0), force, *obstacles)
        return Tuning(**shared | {"notes": (advice if found else ()) + shared["notes"]})

    def _predict(self, minimum: float | None, scale: float) -> TimerPrediction:
        return predict(self.audit, min_timeout=minimum, scale=scale, current_min_timeout=self._minimum)

    def _fields(self, prediction: TimerPrediction, force: bool, *more: Finding) -> dict[str, Any]:
        return self._about | prediction_fields(self.audit, prediction, [*more, self._input], force)

    def _sweep(self) -> tuple[SweepPoint, ...]:
        return tuple(SweepPoint(one, self._predict(one * self._minimum, 1.0).predicted) for one in _SWEEP)
