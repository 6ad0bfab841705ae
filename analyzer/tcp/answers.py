"""Answers the three questions for a TCP trace."""

from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.common.audit import floats, prediction_fields
from analyzer.common.given import timeouts_alone
from analyzer.common.model import Change, Depth, Goal, Setup, refuse_unless_requests
from analyzer.common.tally import Tally, goodput_of, round_trip_of
from analyzer.common.verdict import Finding, judge, of_input
from analyzer.results.analysis import Analysis
from analyzer.results.audit import TimerPrediction
from analyzer.results.pictures import Pictures
from analyzer.results.prediction import SweepPoint, Tuning, WhatIf
from analyzer.support.errors import InputError
from analyzer.support.threads import prefetch
from analyzer.tcp.advice import advise
from analyzer.tcp.audit import TcpTally
from analyzer.tcp.marks import Marks
from analyzer.tcp.prediction import predict
from analyzer.tcp.verdict import findings
from analyzer.trace.attempts import AttemptReader
from analyzer.trace.causes import Cause
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

_SWEEP = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0)


class TcpModel:
    def __init__(self, trace: Trace, setup: Setup) -> None:
        # A connection may rightly idle for hours before its last segment.
        self._stretch = stretch = Stretch(trace, setup.since, setup.until, judge_gaps=False)
        marks = Marks(stretch)
        reader, auditor, tally = AttemptReader(marks), TcpTally(trace), None
        for attempts in prefetch(iter(reader)):
            tally = tally or Tally(len(trace.nodes), stretch.start)
            tally.add(attempts)
            auditor.add(attempts)
        if tally is None and not marks.control_timeouts(Cause.SYN).count:
            raise InputError(trace.name, "no tx rows lie in the stretch that is analysed")
        self._tally = tally = tally or Tally(len(trace.nodes), stretch.start)
        self.audit = advise(auditor.finish(stretch.start, stretch.end, marks, setup.current_min_timeout))
        fired = np.where(tally.nodes["timeouts"] > 0, floats(self.audit.timer), np.nan)
        self._parameters = timeouts_alone(trace, setup.parameters, fired)
        self._verdict = judge([*findings(self.audit), of_input(reader.skipped().total() / stretch.rows)])
        self._about: dict[str, Any] = stretch.about(reader.skipped()) | {"model": "tcp"}

    def analyze(self, depth: Depth) -> Analysis:
        audit, stretch, totals, timeline = (
            self.audit,
            self._stretch,
            self._tally.totals(),
            self._tally.timeline,
        )
        delivered = floats(audit.delivered_bytes) / audit.duration
        timeouts = audit.evidence.firings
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
            verdict=self._verdict,
            audit=audit,
            _pictures=Pictures(
                whole=series, sweep=self._sweep() if depth.detail and audit.recommendation else ()
            ),
        )

    def what_if(self, change: Change, force: bool) -> WhatIf:
        refuse_unless_requests(self._stretch.trace.name, **vars(change.retries))
        if np.any(np.array(change.timeouts, object)):
            cause = "TCP computes its own timer, so it cannot be set; use --min-timeout or --scale"
            raise InputError(self._stretch.trace.name, cause, "--set")
        shared = self._fields(self._predict(change.min_timeout, change.scale), force)
        return WhatIf(**shared, sweep=self._sweep() if change.sweep and shared["predicted"] else None)

    def tune(self, goal: Goal, force: bool) -> Tuning:
        if goal != Goal():
            cause = "for TCP, tune recommends one minimum timeout, and takes no bounds or other goals"
            raise InputError(self._stretch.trace.name, cause)
        found, advice = self.audit.recommendation, self.audit.advice
        shared = self._fields(found or self._predict(None, 1.0), force)
        return Tuning(**shared | {"notes": advice + shared["notes"]})

    def _predict(self, minimum: float | None, scale: float) -> TimerPrediction:
        return predict(self.audit, min_timeout=minimum, scale=scale)

    def _fields(self, prediction: TimerPrediction, force: bool) -> dict[str, Any]:
        judged = [Finding(self._verdict.level, text) for text in self._verdict.reasons]
        fields = prediction_fields(self.audit, replace(prediction, caveats=()), judged, force)
        return self._about | fields | {"notes": prediction.caveats}

    def _sweep(self) -> tuple[SweepPoint, ...]:
        minimum = self.audit.evidence.minimum
        return tuple(SweepPoint(one, self._predict(one * minimum, 1.0).predicted) for one in _SWEEP)
