"""What-ifs from the timer audit, for packet logs that the flow model does not describe."""

from dataclasses import replace

from analyzer.common import same_load
from analyzer.common.audit import prediction_fields
from analyzer.common.messages import MessageAudit
from analyzer.common.model import Change
from analyzer.common.verdict import unmatched_rows_finding
from analyzer.flow import outcomes
from analyzer.flow.fit.result import FlowFit
from analyzer.flow.model.path import ChangeKind
from analyzer.flow.study import Study
from analyzer.results.audit import TimerPrediction
from analyzer.results.prediction import SweepPoint, WhatIf

_CLEAR_BACKOFF = 0.7
"""Nodes back off if their rate falls below this share of what it was."""


def applies(study: Study) -> bool:
    """Return whether the audit should answer. It holds the load as it was, so it is no guide to nodes that
    back off or resend."""
    path = study.fit.path
    fit = study.fit
    drops = path.changes.kind == ChangeKind.TIMEOUT_START
    backs_off = path.rates.after[drops].sum() < _CLEAR_BACKOFF * path.rates.before[drops].sum()
    backs_off |= fit.diagnostics.rate_in_timeouts < _CLEAR_BACKOFF
    reacts_to_timeouts = backs_off or path.system.resends.any() or fit.sender_path is not None
    return not study.supported and fit.diagnostics.answered and not reacts_to_timeouts


def what_if(fit: FlowFit, audit: MessageAudit, change: Change) -> WhatIf:
    def predict(minimum: float | None, scale: float) -> TimerPrediction:
        prediction = same_load.in_goodput(
            same_load.predict(audit, min_timeout=minimum, scale=scale), fit.goodput
        )
        # If the senders fill the queue themselves, round trips grow with the timers, and nothing is gained.
        outcome = prediction.predicted
        today = prediction.observed.goodput
        return replace(
            prediction, predicted=replace(outcome, low=min(outcome.low, today), high=max(outcome.high, today))
        )

    findings = [unmatched_rows_finding(fit.diagnostics.unmatched_share)]
    shared = prediction_fields(audit, predict(change.min_timeout, change.scale), findings, force=False)
    points = (SweepPoint(scale, predict(None, scale).predicted) for scale in outcomes.SWEEP)
    return WhatIf(
        **outcomes.input_fields(fit),
        **shared,
        sweep=tuple(points) if change.sweep and shared["predicted"] else None,
    )
