"""What was changed between two logs, as the later one shows it or the user says, and as a question to ask."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.common.given import per_name
from analyzer.common.model import Change
from analyzer.results.advice import Setting
from analyzer.results.analysis import Analysis
from analyzer.results.comparison import NewSetting
from analyzer.support.parameters import PerNode

SAME_TIMER = 0.05
"""Timers are read from a log to within this share."""
_SAME = {"retry_wait": 0.5, "deadline": 2 * SAME_TIMER, "hedge": 2 * SAME_TIMER}
"""The longest of a few waits with jitter is a rough figure."""
_FEWEST_RAN_OUT = 3
"""Requests. One or two may stop early for other reasons, such as a deadline."""


def settings_of(analysis: Analysis) -> Mapping[str, Setting]:
    return (analysis.requests and analysis.requests.settings) or {}


def differ(old: float | None, new: float | None, share: float = SAME_TIMER) -> bool:
    return new is not None and (old is None or abs(new - old) > share * min(new, old) + 1e-3)


def new_settings(before: Analysis, after: Analysis, stated: Change) -> dict[str, NewSetting]:
    old, shown = settings_of(before), settings_of(after)
    known = [(name,) if name in before.nodes else (*before.nodes, name) for name in old]
    timeouts = per_name(stated.timeouts, "timeout", known, before.file)
    attempts = per_name(stated.retries.attempts, "--attempts", known, before.file)
    found = {}
    for (name, setting), timeout, most in zip(old.items(), timeouts, attempts, strict=True):
        new = _as_shown(setting, shown.get(name), _timeouts_of(before, name), _timeouts_of(after, name))
        if np.isnan(timeout) and setting.timeout and (stated.scale != 1 or stated.min_timeout):
            timeout = max(setting.timeout, stated.min_timeout or 0.0) * stated.scale
        if not np.isnan(timeout):
            new = replace(new, timeout=float(timeout), source="flag")
        if not np.isnan(most):
            new = replace(new, attempts=int(most), old_attempts=setting.attempts)
        found[name] = replace(new, changed=_has_changed(setting, new))
    return found


def _timeouts_of(analysis: Analysis, name: str) -> int:
    assert analysis.requests is not None
    parts = (
        analysis.graph.edges if analysis.graph else analysis.requests.per_node | analysis.requests.endpoints
    )
    return parts[name].timeouts if name in parts else 0


def _as_shown(old: Setting, new: Setting | None, old_timeouts: int, new_timeouts: int) -> NewSetting:
    same = NewSetting(
        timeout=old.timeout,
        attempts=old.attempts,
        old_timeout=old.timeout,
        old_attempts=old.attempts,
        source="before",
        others={},
        changed=False,
    )
    if new is None:
        return same
    if new.timeout is not None:
        same = replace(
            same, timeout=new.timeout if differ(old.timeout, new.timeout) else old.timeout, source="log"
        )
    elif old.timeout and new.longest_answer > old.timeout and differ(old.timeout, new.longest_answer):
        same = replace(same, timeout=new.longest_answer, source="at least")
    others = {
        name: getattr(new, name)
        for name, share in _SAME.items()
        if differ(getattr(old, name), getattr(new, name), share)
    }
    # A log shows the most attempts only where its own requests ran out of them. Else it shows a least number.
    fewer, its_timeouts = (old, old_timeouts) if old.attempts < new.attempts else (new, new_timeouts)
    if fewer.attempts_known and its_timeouts >= _FEWEST_RAN_OUT * fewer.attempts:
        return replace(same, attempts=new.attempts, others=others)
    most = max(old.attempts, new.attempts)
    return replace(same, attempts=most, old_attempts=most, others=others)


def _has_changed(old: Setting, new: NewSetting) -> bool:
    """A timeout, a wait or a deadline that the earlier log does not show may have been there all along."""
    if old.timeout is None and new.source != "flag":
        timeout_changed = new.timeout is not None and new.timeout < old.longest_answer
    else:
        timeout_changed = new.timeout != old.timeout
    others_changed = any(name == "hedge" or getattr(old, name) is not None for name in new.others)
    return timeout_changed or others_changed or new.attempts != new.old_attempts


def as_change(settings: Mapping[str, NewSetting], stated: Change, load: float, beyond: float = 1.0) -> Change:
    """A timeout that is only known to be at least so long is taken to be `beyond` times that."""
    timeouts = {
        name: new.timeout * (beyond if new.source == "at least" else 1.0)
        for name, new in settings.items()
        if new.timeout and new.timeout != new.old_timeout and new.source != "flag"
    }
    attempts = {name: new.attempts for name, new in settings.items() if new.attempts != new.old_attempts}
    others: dict[str, Any] = {
        kind: {name: new.others[kind] for name, new in settings.items() if kind in new.others} or None
        for kind in _SAME
        if getattr(stated.retries, kind) is None
    }
    retries = replace(
        stated.retries,
        attempts=_together(attempts, stated.retries.attempts),
        load=None if round(load, 2) == 1 else load,
        **others,
    )
    return replace(stated, timeouts=_together(timeouts, stated.timeouts), retries=retries)


def _together(read: Mapping[str, float], stated: PerNode) -> PerNode:
    if stated is None or isinstance(stated, Mapping):
        return {**read, **(stated or {})} or None
    return stated
