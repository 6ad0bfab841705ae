"""What other timeouts would do."""

import numpy as np

from analyzer.common.given import per_node
from analyzer.common.model import Change
from analyzer.flow import by_audit, outcomes
from analyzer.flow.model.senders import Timer
from analyzer.flow.study import Study, within_limits
from analyzer.results.prediction import WhatIf
from analyzer.support.errors import InputError, quoted

EFFORT = 4
"""A what-if replays few settings, so it can afford more repeats of each."""


def what_if(study: Study, change: Change, force: bool) -> WhatIf:
    rebuilt = study.rebuilt
    named = per_node(change.timeouts, "timeout", rebuilt.nodes, rebuilt.name)
    is_named = ~np.isnan(named)
    if study.audit and not is_named.any() and not force and by_audit.applies(study):
        return by_audit.what_if(rebuilt, study.audit, change)
    setting = np.where(
        is_named, named, change.scale * np.maximum(rebuilt.timeouts, change.min_timeout or 0.0)
    )
    senders = rebuilt.path.system.senders
    hopeless = (senders["timer"] == Timer.FIXED) & ~senders["late_answer_counts"]
    if (short := hopeless & (setting <= rebuilt.path.system.delays) & (setting != rebuilt.timeouts)).any():
        cause = "that timeout is no longer than the base delay, so all that the node sent would time out"
        raise InputError(rebuilt.name, cause, f"node {quoted(rebuilt.nodes[int(short.argmax())])}")
    doubts = list(outcomes.of_setting(rebuilt, setting))
    forecast = points = None
    if not rebuilt.cycles and not (setting < rebuilt.totals.longest_round_trip).any():
        forecast = outcomes.unchanged(rebuilt)
    elif force or (study.supported and all(doubt.level != "unsupported" for doubt in doubts)):
        with within_limits(rebuilt.name):
            forecaster = study.forecaster(EFFORT)
            forecast = forecaster.hedged(*forecaster.forecast([setting]))
            if change.sweep and (study.supported or force):
                points = outcomes.sweep(forecaster, is_named if is_named.any() else ~is_named)
    return WhatIf(
        **outcomes.fields(rebuilt, setting, forecast, [*study.findings, *doubts], force), sweep=points
    )
