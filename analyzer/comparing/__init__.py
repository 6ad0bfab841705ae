"""Compares the log after a change with the log before, and with what the earlier log predicts."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from analyzer.assess import Reading, fit, open_source
from analyzer.common.model import AnalysisDepth, Change, Model
from analyzer.comparing import noise, notes
from analyzer.comparing.measures import TOTAL, PredictedRanges, measured, parts_of, ranges_of, side_of
from analyzer.comparing.settings import as_change, new_settings, settings_of
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.comparison import Comparison, Difference, Kind, Measured, Side
from analyzer.support.errors import InputError

_UNFIRED_TIMEOUT_FACTOR = 2.0
"""Where a timeout never fired, the ranges cover its lowest possible value and this many times that."""
_NO_RANGES = PredictedRanges()

_RangesByName = Mapping[str | None, PredictedRanges]


def compare(earlier: Any, later: Any, stated: Change, reading: Reading, force: bool) -> Comparison:
    """Return the comparison of two sources. `stated` has the later one's settings, where flags give them."""
    model, before = _read(earlier, reading)
    later_parameters = replace(reading.parameters, timeout=None, workers=None, drops_expired=None)
    _, after = _read(later, replace(reading, parameters=later_parameters))
    if (before.graph is None) != (after.graph is None):
        raise InputError(after.file, "only one of the two files is a call graph, so they do not compare")
    old, new = side_of(before), side_of(after)
    settings = new_settings(before, after, stated)
    load = stated.retries.load or _load_factor(before, after, old, new)

    prediction = model.what_if(as_change(settings, stated, load), force)
    outcome = prediction.predicted
    if outcome and any(setting.source == "at least" for setting in settings.values()):
        longer = as_change(settings, stated, load, _UNFIRED_TIMEOUT_FACTOR)
        outcome = _spanning(outcome, model.what_if(longer, force).predicted)
    predicted = ranges_of(outcome)
    reruns = ranges_of(model.what_if(Change(), force).predicted)

    total_rerun = reruns.get(TOTAL, _NO_RANGES)
    total_predicted = predicted.get(TOTAL, _NO_RANGES)
    total = _difference("total", measured(old), measured(new), total_rerun, total_predicted)
    differences = _differences(before, after, reruns, predicted)
    came_true, reason = noise.came_true(old, new, total_rerun, total_predicted)
    return Comparison(
        before=old,
        after=new,
        settings=settings,
        load=load,
        total=total,
        differences=differences,
        predicted=outcome,
        came_true=came_true,
        came_true_reason=reason,
        verdict=prediction.verdict,
        notes=(
            *notes.on_settings(settings, are_shown=bool(settings_of(after))),
            *notes.on_demand(old, new, differences),
            *notes.on_noise(total, total_rerun.success),
        ),
    )


def _read(source: Any, reading: Reading) -> tuple[Model, Analysis]:
    """Return a log's model and its analysis, which is forced: even an unsupported log shows its settings."""
    trace = open_source(source, reading)
    is_of_requests = trace.of_requests if reading.model is None else reading.model == "requests"
    if not is_of_requests:
        cause = "compare takes logs of requests and call graphs; if this is one, pass --model requests"
        raise InputError(trace.name, cause)
    model = fit(trace, replace(reading, model="requests"))
    return model, model.analyze(AnalysisDepth(replay=False, force=True))


def _differences(
    before: Analysis, after: Analysis, reruns: _RangesByName, predicted: _RangesByName
) -> dict[str, Difference]:
    """Return the difference for each name that either log has."""
    old_parts, new_parts = parts_of(before), parts_of(after)
    differences = {}
    for name, (kind, _) in (old_parts | new_parts).items():
        old, new = (parts[name][1] if name in parts else None for parts in (old_parts, new_parts))
        key = TOTAL if list(old_parts) == [name] else name  # An only client has no ranges but the total's.
        differences[name] = _difference(
            kind, old, new, reruns.get(key, _NO_RANGES), predicted.get(key, _NO_RANGES)
        )
    return differences


def _difference(
    kind: Kind, old: Measured | None, new: Measured | None, rerun: PredictedRanges, predicted: PredictedRanges
) -> Difference:
    return Difference(
        kind=kind,
        before=old,
        after=new,
        success=noise.success_trend(old, new, rerun, predicted) if old and new else None,
        p99=noise.p99_trend(old, new, rerun, predicted) if old and new else None,
        timeouts=noise.attempts_trend("timeouts", old, new, rerun) if old and new else None,
        failures=noise.attempts_trend("failures", old, new, rerun) if old and new else None,
        predicted=predicted.success,
    )


def _load_factor(before: Analysis, after: Analysis, old: Side, new: Side) -> float:
    """Return the later demand divided by the earlier.

    In a closed loop, demand is the number of users: they send more when answers come sooner.
    """
    old_users, new_users = _users(before), _users(after)
    if old_users and new_users:
        return new_users / old_users
    return new.rate / old.rate if old.rate and new.rate else 1.0


def _users(analysis: Analysis) -> int:
    """Return the number of users, or 0 unless every client is a closed loop."""
    clients = analysis.requests and analysis.requests.clients
    return sum(filter(None, clients.users)) if clients and all(clients.users) else 0


def _spanning(first: Any, second: Any) -> Any:
    """Return the first outcome, with each of its ranges widened to hold the second's."""
    if second is None:
        return first
    if isinstance(first, Interval):
        return Interval(first.value, min(first.low, second.low), max(first.high, second.high))
    if isinstance(first, dict):
        return {name: _spanning(part, second.get(name)) for name, part in first.items()}
    if is_dataclass(first) and not isinstance(first, type):
        names = (field.name for field in fields(first))
        return replace(
            first, **{name: _spanning(getattr(first, name), getattr(second, name)) for name in names}
        )
    return first
