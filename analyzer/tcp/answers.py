"""Answers `analyze`, `whatif`, `tune` and `events` for a TCP trace."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from analyzer.common.audit import floats, prediction_fields
from analyzer.common.flag_values import parameters_without_ramp, per_node, stated
from analyzer.common.model import AnalysisDepth, Change, Goal, Setup
from analyzer.common.tally import Tally, goodput_of, round_trip_of
from analyzer.common.verdict import Finding, judge, unmatched_rows_finding
from analyzer.results.analysis import Analysis
from analyzer.results.audit import TimerPrediction
from analyzer.results.pictures import Pictures
from analyzer.results.prediction import SweepPoint, Tuning, WhatIf
from analyzer.support.errors import InputError
from analyzer.support.threads import prefetch
from analyzer.tcp.advice import advise
from analyzer.tcp.audit import make_audit
from analyzer.tcp.derivatives import TcpDerivatives, jacobian_note
from analyzer.tcp.gathering import gather_evidence
from analyzer.tcp.minimum import minimum_note
from analyzer.tcp.prediction import predict
from analyzer.tcp.tally import TcpTally
from analyzer.tcp.timer_rows import TimerRows
from analyzer.tcp.verdict import findings
from analyzer.trace.attempts import AttemptReader
from analyzer.trace.causes import Cause
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

if TYPE_CHECKING:
    import polars as pl

_SWEEP_FACTORS = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0)


class TcpModel:
    def __init__(self, trace: Trace, setup: Setup) -> None:
        # A connection may rightly idle for hours before its last segment.
        self._stretch = stretch = Stretch(trace, setup.since, setup.until, judge_gaps=False)
        whole_trace = setup.since is None and setup.until is None
        timer_rows = TimerRows(
            stretch, trace.metadata.get("unopened_syn_timeouts", {}) if whole_trace else {}
        )
        reader = AttemptReader(timer_rows)
        nodes = len(trace.nodes)
        tcp_tally = TcpTally(nodes)
        tally = None  # The stretch knows its start only once it has been read from.
        for attempts in prefetch(iter(reader)):
            tally = tally or Tally(nodes, stretch.start)
            tally.add(attempts)
            tcp_tally.add(attempts)
        if tally is None and not timer_rows.control_timeouts(Cause.SYN).count:
            raise InputError(trace.name, "no tx rows lie in the stretch that is analysed")
        self._tally = tally or Tally(nodes, stretch.start)

        duration = stretch.end - stretch.start
        evidence = gather_evidence(trace, tcp_tally, timer_rows, duration, *_stated_minimums(trace, setup))
        self.audit = advise(make_audit(trace, tcp_tally, timer_rows, evidence))
        parameters = parameters_without_ramp(trace, setup.parameters, floats(self.audit.min_timeout))
        self._parameters = replace(
            parameters,
            timeout=self.audit.min_timeout,
            timer=("added" if evidence.minimum.additive else "adaptive",) * nodes,
            source=parameters.source | {"timeout": tuple(evidence.minimum.source[:nodes].tolist())},
        )
        self._verdict = judge(
            [*findings(self.audit), unmatched_rows_finding(reader.skipped().total() / stretch.rows)]
        )
        self.about: dict[str, Any] = stretch.about(reader.skipped()) | {"model": "tcp"}

    def analyze(self, depth: AnalysisDepth) -> Analysis:
        audit = self.audit
        totals = self._tally.totals()
        delivered = floats(audit.delivered_bytes) / audit.duration
        notes = list(minimum_note(audit.evidence.minimum))
        ipa = slope = None
        if self._verdict.level != "unsupported" or depth.force:
            derivatives = TcpDerivatives(audit, depth)
            ipa = derivatives.by_ipa(self._stretch.start)
            slope = derivatives.by_replay() if depth.replay else None
            notes += jacobian_note(len(audit.nodes), depth)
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
            notes=tuple(notes),
            verdict=self._verdict,
            audit=audit,
            _pictures=self._pictures(depth),
        )

    def what_if(self, change: Change, force: bool) -> WhatIf:
        trace = self._stretch.trace
        named = per_node(change.timeouts, "timeout", trace.nodes, trace.name)
        prediction = predict(self.audit, min_timeout=change.min_timeout, scale=change.scale, named=named)
        fields = self._result_fields(prediction, force)
        return WhatIf(**fields, sweep=self._sweep(named) if change.sweep and fields["predicted"] else None)

    def events(self, force: bool) -> "pl.DataFrame":
        from analyzer.tcp.events import event_frame  # It imports polars, which is slow.

        return event_frame(self.audit, with_derivatives=self._verdict.level != "unsupported" or force)

    def tune(self, goal: Goal, force: bool) -> Tuning:
        if goal != Goal():
            cause = "for TCP, tune recommends one minimum timeout, and takes no bounds or other goals"
            raise InputError(self._stretch.trace.name, cause)
        fields = self._result_fields(self.audit.recommendation or predict(self.audit), force)
        return Tuning(**fields | {"notes": self.audit.advice + fields["notes"]})

    def _result_fields(self, prediction: TimerPrediction, force: bool) -> dict[str, Any]:
        """Return the fields that `WhatIf` and `Tuning` share. A change's caveats do not lower the verdict."""
        reasons = [Finding(self._verdict.level, text) for text in self._verdict.reasons]
        fields = prediction_fields(self.audit, replace(prediction, caveats=()), reasons, force)
        return self.about | fields | {"current_timeout": self.audit.min_timeout, "notes": prediction.caveats}

    def _pictures(self, depth: AnalysisDepth) -> Pictures:
        stretch = self._stretch
        timeline = self._tally.timeline
        firings = self.audit.evidence.firings
        firings = firings.take(np.argsort(firings.armed))
        edges = timeline.edges(stretch.end, stretch.end)
        return Pictures(
            whole=timeline.series(stretch.origin, edges, firings.armed, firings.time),
            sweep=self._sweep() if depth.detail and self.audit.recommendation else (),
        )

    def _sweep(self, named: np.ndarray | None = None) -> tuple[SweepPoint, ...]:
        """Return predictions over factors on the minimums of the nodes that are `named`, or else of all."""
        today = self.audit.evidence.minimum.seconds[: len(self.audit.nodes)]
        swept = np.ones(len(today), bool) if named is None or np.isnan(named).all() else ~np.isnan(named)
        return tuple(
            SweepPoint(factor, predict(self.audit, named=np.where(swept, factor * today, today)).predicted)
            for factor in _SWEEP_FACTORS
        )


def _stated_minimums(trace: Trace, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's minimum as the user or the metadata gave it, or NaN, and which of them did."""
    minimums, source = stated(trace, setup.parameters, "timeout")
    if setup.current_min_timeout is None:
        return minimums, source
    return np.where(source == "flag", minimums, setup.current_min_timeout), np.full(len(source), "flag")
