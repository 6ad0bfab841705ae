"""Predictions from the timer audit, for traces that the flow model does not describe."""

from typing import Any

import numpy as np

from analyzer import tcp as timers
from analyzer.flow import outcomes, verdict
from analyzer.flow.model.path import Kind
from analyzer.flow.study import Study
from analyzer.flow.verdict import Finding
from analyzer.results.analysis import Interval
from analyzer.results.base import shares
from analyzer.results.prediction import Outcome, SweepPoint
from analyzer.support.plain import numbers

_CLEAR_BACKOFF = 0.7
_MINIMUM_SWEEP = (0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0)


def applies(study: Study) -> bool:
    """The audit of a message log holds the load as it was, so it is no guide to nodes that back off."""
    if study.audit is None or study.rebuilt.tcp:
        return study.audit is not None
    path, rebuilt = study.rebuilt.path, study.rebuilt
    drops = path.changes.kind == Kind.TIMEOUT_START
    fitted = rebuilt.evidence.misfit @ rebuilt.totals.sent <= verdict.OTHER_POLICY * rebuilt.totals.sent.sum()
    backs_off = path.rates.after[drops].sum() < _CLEAR_BACKOFF * path.rates.before[drops].sum()
    return not study.supported and rebuilt.evidence.answered and not (fitted and backs_off)


def predict(study: Study, min_timeout: float | None, scale: float) -> timers.TimerPrediction:
    assert study.audit is not None
    return timers.predict(
        study.audit, min_timeout=min_timeout, scale=scale, current_min_timeout=study.current_min_timeout
    )


def outcome(study: Study, prediction: timers.TimerPrediction, which: timers.TimerOutcome) -> Outcome:
    per_node, bounds = np.array(which.per_node, np.float64), np.array([which.goodput, which.low, which.high])
    if not study.rebuilt.tcp:  # A byte that is answered in time after all is no longer charged twice.
        before = prediction.observed
        per_node = study.rebuilt.goodput + 2 * np.nan_to_num(per_node - np.array(before.per_node, np.float64))
        bounds = study.rebuilt.goodput.sum() + 2 * (bounds - before.goodput)
    goodput, low, high = bounds.tolist()
    return Outcome(
        goodput,
        low,
        high,
        numbers(per_node),
        shares(np.nan_to_num(per_node)),
        which.timeouts,
        which.delivered_bytes,
    )


def fields(study: Study, prediction: timers.TimerPrediction, force: bool, *more: Finding) -> dict[str, Any]:
    """The fields that `WhatIf` and `Tuning` share."""
    assert study.audit is not None
    findings = [*more, *verdict.of_input(study.rebuilt)]
    if prediction.level != "trusted":
        findings += [Finding(prediction.level, text) for text in prediction.caveats]
    judged = verdict.judge(findings)
    before, after = (outcome(study, prediction, one) for one in (prediction.observed, prediction.predicted))
    shown = judged.level != "unsupported" or force
    gain = Interval(after.goodput - before.goodput, after.low - before.goodput, after.high - before.goodput)
    return outcomes.about(study.rebuilt) | {
        "method": "audit",
        "current_timeout": study.audit.timer,
        "timeout": prediction.timer,
        "current_min_timeout": study.audit.current_min_timeout,
        "min_timeout": prediction.min_timeout,
        "observed": before,
        "predicted": after if shown else None,
        "gain": gain if shown else None,
        "verdict": judged,
        "notes": prediction.caveats if prediction.level == "trusted" else (),
    }


def sweep(study: Study) -> tuple[SweepPoint, ...]:
    if study.rebuilt.tcp:
        found = {factor: predict(study, factor * study.current_min_timeout, 1.0) for factor in _MINIMUM_SWEEP}
    else:
        found = {factor: predict(study, None, factor) for factor in outcomes.SWEEP}
    return tuple(SweepPoint(factor, outcome(study, one, one.predicted)) for factor, one in found.items())
