"""What other timeouts would do."""

import math

import numpy as np

from analyzer.flow import by_audit, outcomes
from analyzer.flow.rebuild.given import per_node
from analyzer.flow.study import Study, duration, within_limits
from analyzer.results.prediction import WhatIf
from analyzer.support import limits
from analyzer.support.errors import InputError, quoted
from analyzer.support.parameters import PerNode

EFFORT = 4
"""A what-if replays few settings, so it can afford more repeats of each."""


def what_if(
    study: Study,
    timeouts: PerNode,
    scale: float,
    min_timeout: float | str | None,
    *,
    sweep: bool,
    force: bool,
) -> WhatIf:
    rebuilt = study.rebuilt
    if not (math.isfinite(scale) and 0 < scale <= limits.MAGNITUDE):
        raise InputError(rebuilt.name, f"{scale} is impossible: it must be finite and above 0", "--scale")
    minimum = duration(min_timeout, "--min-timeout", rebuilt.name)
    named = per_node(timeouts, "timeout", rebuilt.nodes, rebuilt.name)
    is_named = ~np.isnan(named)
    if rebuilt.tcp and is_named.any():
        cause = (
            "TCP computes its timer from the round trip, so it cannot be set; use --min-timeout or --scale"
        )
        raise InputError(rebuilt.name, cause, "--set")
    if not is_named.any() and by_audit.applies(study) and (rebuilt.tcp or not force):
        return _by_audit(study, minimum, scale, sweep, force)

    setting = np.where(is_named, named, scale * np.maximum(rebuilt.timeouts, minimum or 0.0))
    if (short := (setting <= rebuilt.path.system.base_delay) & (setting != rebuilt.timeouts)).any():
        cause = "that timeout is no longer than the base delay, so all that the node sent would time out"
        raise InputError(rebuilt.name, cause, f"node {quoted(rebuilt.nodes[int(short.argmax())])}")
    doubts = list(outcomes.of_setting(rebuilt, setting))
    forecast = points = None
    if not rebuilt.cycles and not (setting < rebuilt.totals.longest_round_trip).any():
        forecast = outcomes.unchanged(rebuilt)
    elif force or (study.supported and all(doubt.level != "unsupported" for doubt in doubts)):
        with within_limits(rebuilt.name):
            forecaster = study.forecaster(EFFORT)
            (forecast,) = forecaster.forecast([setting])
            if sweep and (study.supported or force):
                points = outcomes.sweep(forecaster, is_named if is_named.any() else ~is_named)
    return WhatIf(
        **outcomes.fields(rebuilt, setting, forecast, [*study.findings, *doubts], force), sweep=points
    )


def _by_audit(study: Study, minimum: float | None, scale: float, sweep: bool, force: bool) -> WhatIf:
    shared = by_audit.fields(study, by_audit.predict(study, minimum, scale), force)
    return WhatIf(**shared, sweep=by_audit.sweep(study) if sweep and shared["predicted"] else None)
