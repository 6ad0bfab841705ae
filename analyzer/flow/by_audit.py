"""What-ifs from the timer audit, for packet logs that the flow model does not describe."""

from dataclasses import replace

from analyzer.common import same_load
from analyzer.common.audit import prediction_fields
from analyzer.common.messages import MessageAudit
from analyzer.common.model import Change
from analyzer.common.verdict import of_input
from analyzer.flow import outcomes
from analyzer.flow.model.path import Kind
from analyzer.flow.rebuild.rebuilt import Rebuilt
from analyzer.flow.study import Study
from analyzer.results.audit import TimerPrediction
from analyzer.results.prediction import SweepPoint, WhatIf

_CLEAR_BACKOFF = 0.7


def applies(study: Study) -> bool:
    """The audit of a message log holds the load as it was, so it is no guide to nodes that back off or
    resend."""
    path, rebuilt = study.rebuilt.path, study.rebuilt
    drops = path.changes.kind == Kind.TIMEOUT_START
    backs_off = path.rates.after[drops].sum() < _CLEAR_BACKOFF * path.rates.before[drops].sum()
    backs_off |= rebuilt.evidence.slowing < _CLEAR_BACKOFF
    return (
        not study.supported
        and rebuilt.evidence.answered
        and not backs_off
        and not path.system.resends.any()
        and rebuilt.recording is None
    )


def what_if(rebuilt: Rebuilt, audit: MessageAudit, change: Change) -> WhatIf:
    def predict(minimum: float | None, scale: float) -> TimerPrediction:
        found = same_load.in_goodput(
            same_load.predict(audit, min_timeout=minimum, scale=scale), rebuilt.goodput
        )
        # If the senders fill the queue themselves, round trips grow with the timers, and nothing is gained.
        one, today = found.predicted, found.observed.goodput
        return replace(found, predicted=replace(one, low=min(one.low, today), high=max(one.high, today)))

    findings = [of_input(rebuilt.evidence.unmatched_share)]
    shared = prediction_fields(audit, predict(change.min_timeout, change.scale), findings, force=False)
    points = (SweepPoint(scale, predict(None, scale).predicted) for scale in outcomes.SWEEP)
    return WhatIf(
        **outcomes.about(rebuilt),
        **shared,
        sweep=tuple(points) if change.sweep and shared["predicted"] else None,
    )
