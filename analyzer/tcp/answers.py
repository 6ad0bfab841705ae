"""Answers the three questions for a TCP trace."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from analyzer.common.audit import floats, prediction_fields
from analyzer.common.given import per_node, stated, timeouts_alone
from analyzer.common.model import Change, Depth, Goal, Setup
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
from analyzer.tcp.derivatives import differentiate, jacobian_note
from analyzer.tcp.marks import Marks
from analyzer.tcp.minimum import describe
from analyzer.tcp.prediction import predict
from analyzer.tcp.verdict import findings
from analyzer.trace.attempts import AttemptReader
from analyzer.trace.causes import Cause
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

if TYPE_CHECKING:
    import polars as pl

_SWEEP = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0)


class TcpModel:
    def __init__(self, trace: Trace, setup: Setup) -> None:
        # A connection may rightly idle for hours before its last segment.
        self._stretch = stretch = Stretch(trace, setup.since, setup.until, judge_gaps=False)
        whole = setup.since is None and setup.until is None
        marks = Marks(stretch, trace.metadata.get("unopened_syn_timeouts", {}) if whole else {})
        reader, auditor, tally = AttemptReader(marks), TcpTally(trace), None
        for attempts in prefetch(iter(reader)):
            tally = tally or Tally(len(trace.nodes), stretch.start)
            tally.add(attempts)
            auditor.add(attempts)
        if tally is None and not marks.control_timeouts(Cause.SYN).count:
            raise InputError(trace.name, "no tx rows lie in the stretch that is analysed")
        self._tally = tally = tally or Tally(len(trace.nodes), stretch.start)
        given, source = stated(trace, setup.parameters, "timeout")
        if setup.current_min_timeout is not None:
            given = np.where(source == "flag", given, setup.current_min_timeout)
            source = np.full(len(given), "flag")
        self.audit = audit = advise(auditor.finish(stretch.start, stretch.end, marks, given, source))
        others = timeouts_alone(trace, setup.parameters, floats(audit.min_timeout))
        sources = others.source | {"timeout": tuple(audit.evidence.minimum.source[: len(given)].tolist())}
        timer = ("added" if audit.evidence.minimum.additive else "adaptive",) * len(given)
        self._parameters = replace(others, timeout=audit.min_timeout, timer=timer, source=sources)
        self._verdict = judge([*findings(self.audit), of_input(reader.skipped().total() / stretch.rows)])
        self.about: dict[str, Any] = stretch.about(reader.skipped()) | {"model": "tcp"}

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
        ipa = slope = None
        if self._verdict.level != "unsupported" or depth.force:
            ipa, slope = differentiate(audit, stretch.start, depth)
        return Analysis(
            **self.about,
            kind="tcp",
            duration=audit.duration,
            parameters=self._parameters,
            counts=totals.counts(audit),
            goodput=goodput_of(np.where(np.isnan(delivered), totals.goodput(audit.duration), delivered)),
            round_trip=round_trip_of(floats(audit.round_trip_max), floats(audit.timer)),
            ipa=ipa,
            slope=slope,
            notes=(
                *describe(audit.evidence.minimum),
                *(jacobian_note(len(audit.nodes), depth) if ipa else ()),
            ),
            verdict=self._verdict,
            audit=audit,
            _pictures=Pictures(
                whole=series, sweep=self._sweep() if depth.detail and audit.recommendation else ()
            ),
        )

    def what_if(self, change: Change, force: bool) -> WhatIf:
        trace = self._stretch.trace
        named = per_node(change.timeouts, "timeout", trace.nodes, trace.name)
        shared = self._fields(
            predict(self.audit, min_timeout=change.min_timeout, scale=change.scale, named=named), force
        )
        return WhatIf(**shared, sweep=self._sweep(named) if change.sweep and shared["predicted"] else None)

    def events(self, force: bool) -> "pl.DataFrame":
        from analyzer.tcp.events import event_frame  # It imports polars, which is slow.

        return event_frame(self.audit, self._verdict.level != "unsupported" or force)

    def tune(self, goal: Goal, force: bool) -> Tuning:
        if goal != Goal():
            cause = "for TCP, tune recommends one minimum timeout, and takes no bounds or other goals"
            raise InputError(self._stretch.trace.name, cause)
        found, advice = self.audit.recommendation, self.audit.advice
        shared = self._fields(found or predict(self.audit), force)
        return Tuning(**shared | {"notes": advice + shared["notes"]})

    def _fields(self, prediction: TimerPrediction, force: bool) -> dict[str, Any]:
        judged = [Finding(self._verdict.level, text) for text in self._verdict.reasons]
        fields = prediction_fields(self.audit, replace(prediction, caveats=()), judged, force)
        return self.about | fields | {"current_timeout": self.audit.min_timeout, "notes": prediction.caveats}

    def _sweep(self, named: np.ndarray | None = None) -> tuple[SweepPoint, ...]:
        """Over factors on the minimums of the nodes that are `named`, or else on all."""
        today = self.audit.evidence.minimum.seconds[: len(self.audit.nodes)]
        swept = np.ones(len(today), bool) if named is None or np.isnan(named).all() else ~np.isnan(named)
        return tuple(
            SweepPoint(factor, predict(self.audit, named=np.where(swept, factor * today, today)).predicted)
            for factor in _SWEEP
        )
