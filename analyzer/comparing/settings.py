"""Finds the settings that changed between two logs, and turns them into a question for `whatif`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.common.flag_values import per_name
from analyzer.common.model import Change
from analyzer.results.advice import Setting
from analyzer.results.analysis import Analysis
from analyzer.results.comparison import NewSetting
from analyzer.support.parameters import PerNode

_SAME_TIMER = 0.05
"""Timers are read from a log to within this share."""
_TOLERANCES = {"retry_wait": 0.5, "deadline": 2 * _SAME_TIMER, "hedge": 2 * _SAME_TIMER}
"""The same for other settings. The longest of a few waits with jitter is only a rough figure."""
_CLOCK_TICK = 1e-3
"""Many logs round their times to this."""
_FEWEST_RAN_OUT = 3
"""Requests that must use up their attempts to show the limit. One or two may stop for other reasons."""


def settings_of(analysis: Analysis) -> Mapping[str, Setting]:
    return (analysis.requests and analysis.requests.settings) or {}


def _differ(old: float | None, new: float | None, share: float = _SAME_TIMER) -> bool:
    """Whether the later log shows a value that the earlier one lacks, or that is more than `share` off."""
    return new is not None and (old is None or abs(new - old) > share * min(new, old) + _CLOCK_TICK)


def new_settings(before: Analysis, after: Analysis, stated: Change) -> dict[str, NewSetting]:
    """Return what each name of the earlier log ran with later: as the flags state, or the later log shows."""
    old, shown = settings_of(before), settings_of(after)
    known = [(name,) if name in before.nodes else (*before.nodes, name) for name in old]
    timeouts = per_name(stated.timeouts, "timeout", known, before.file)
    attempts = per_name(stated.retries.attempts, "--attempts", known, before.file)
    settings = {}
    for (name, setting), timeout, limit in zip(old.items(), timeouts, attempts, strict=True):
        new = _as_shown(setting, shown.get(name), _timeout_count(before, name), _timeout_count(after, name))
        if np.isnan(timeout) and setting.timeout and (stated.scale != 1 or stated.min_timeout):
            timeout = max(setting.timeout, stated.min_timeout or 0.0) * stated.scale
        if not np.isnan(timeout):
            new = replace(new, timeout=float(timeout), source="flag")
        if not np.isnan(limit):
            new = replace(new, attempts=int(limit), old_attempts=setting.attempts)
        settings[name] = replace(new, changed=_has_changed(setting, new))
    return settings


def _timeout_count(analysis: Analysis, name: str) -> int:
    assert analysis.requests is not None
    parts = (
        analysis.graph.edges if analysis.graph else analysis.requests.per_node | analysis.requests.endpoints
    )
    return parts[name].timeouts if name in parts else 0


def _as_shown(old: Setting, new: Setting | None, old_timeouts: int, new_timeouts: int) -> NewSetting:
    """Return the later setting as the logs show it. What they do not contradict stays as it was."""
    setting = NewSetting(
        timeout=old.timeout,
        attempts=old.attempts,
        old_timeout=old.timeout,
        old_attempts=old.attempts,
        source="before",
        others={},
        changed=False,
    )
    if new is None:
        return setting
    if new.timeout is not None:
        setting = replace(
            setting, timeout=new.timeout if _differ(old.timeout, new.timeout) else old.timeout, source="log"
        )
    elif old.timeout and new.longest_answer > old.timeout and _differ(old.timeout, new.longest_answer):
        setting = replace(setting, timeout=new.longest_answer, source="at least")
    others = {
        name: getattr(new, name)
        for name, share in _TOLERANCES.items()
        if _differ(getattr(old, name), getattr(new, name), share)
    }
    # A log shows the limit on attempts only if requests used them up. Otherwise it shows a lower bound.
    fewer, its_timeouts = (old, old_timeouts) if old.attempts < new.attempts else (new, new_timeouts)
    if fewer.attempts_known and its_timeouts >= _FEWEST_RAN_OUT * fewer.attempts:
        return replace(setting, attempts=new.attempts, others=others)
    most = max(old.attempts, new.attempts)
    return replace(setting, attempts=most, old_attempts=most, others=others)


def _has_changed(old: Setting, new: NewSetting) -> bool:
    """Whether a setting surely changed. One that the earlier log does not show may not be new."""
    if old.timeout is None and new.source != "flag":
        timeout_changed = new.timeout is not None and new.timeout < old.longest_answer
    else:
        timeout_changed = new.timeout != old.timeout
    others_changed = any(name == "hedge" or getattr(old, name) is not None for name in new.others)
    return timeout_changed or others_changed or new.attempts != new.old_attempts


def as_change(
    settings: Mapping[str, NewSetting], stated: Change, load: float, unfired_factor: float = 1.0
) -> Change:
    """Return the question for `whatif`. A timeout with only a lower bound is `unfired_factor` times that."""
    timeouts = {
        name: new.timeout * (unfired_factor if new.source == "at least" else 1.0)
        for name, new in settings.items()
        if new.timeout and new.timeout != new.old_timeout and new.source != "flag"
    }
    attempts = {name: new.attempts for name, new in settings.items() if new.attempts != new.old_attempts}
    others: dict[str, Any] = {
        kind: {name: new.others[kind] for name, new in settings.items() if kind in new.others} or None
        for kind in _TOLERANCES
        if getattr(stated.retries, kind) is None
    }
    retries = replace(
        stated.retries,
        attempts=_merged(attempts, stated.retries.attempts),
        load=None if round(load, 2) == 1 else load,
        **others,
    )
    return replace(stated, timeouts=_merged(timeouts, stated.timeouts), retries=retries)


def _merged(read: Mapping[str, float], stated: PerNode) -> PerNode:
    """Return the values `read` from the log, overridden by those that flags `stated`."""
    if stated is None or isinstance(stated, Mapping):
        return {**read, **(stated or {})} or None
    return stated
