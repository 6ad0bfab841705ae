"""Answers `whatif` with the flow model."""

import numpy as np

from analyzer.common.flag_values import per_node
from analyzer.common.model import Change
from analyzer.flow import by_audit, outcomes
from analyzer.flow.model.senders import Timer
from analyzer.flow.study import Study, within_limits
from analyzer.results.prediction import WhatIf
from analyzer.support.errors import InputError, quoted

EFFORT = 4
"""A what-if replays few settings, so it can afford more repeats of each."""


def what_if(study: Study, change: Change, force: bool) -> WhatIf:
    fit = study.fit
    named = per_node(change.timeouts, "timeout", fit.nodes, fit.name)
    is_named = ~np.isnan(named)
    if study.audit and not is_named.any() and not force and by_audit.applies(study):
        return by_audit.what_if(fit, study.audit, change)
    setting = np.where(is_named, named, change.scale * np.maximum(fit.timeouts, change.min_timeout or 0.0))
    senders = fit.path.system.senders
    needs_timely_answers = (senders["timer"] == Timer.FIXED) & ~senders["late_answer_counts"]
    shortened_to_nothing = (setting <= fit.path.system.delays) & (setting != fit.timeouts)
    if (short := needs_timely_answers & shortened_to_nothing).any():
        cause = "that timeout is no longer than the base delay, so all that the node sent would time out"
        raise InputError(fit.name, cause, f"node {quoted(fit.nodes[int(short.argmax())])}")
    findings = list(outcomes.of_setting(fit, setting))
    forecast = points = None
    if not fit.cycles and not (setting < fit.totals.longest_round_trip).any():
        forecast = outcomes.unchanged(fit)
    elif force or (study.supported and all(finding.level != "unsupported" for finding in findings)):
        with within_limits(fit.name):
            forecaster = study.forecaster(EFFORT)
            forecast = forecaster.with_alternatives(*forecaster.forecast([setting]))
            if change.sweep and study.answers(force):
                points = outcomes.sweep(forecaster, is_named if is_named.any() else ~is_named)
    return WhatIf(
        **outcomes.prediction_fields(fit, setting, forecast, [*study.findings, *findings], force),
        sweep=points,
    )
