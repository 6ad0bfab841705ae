"""Compares the log after a change with the log before, and with what that one alone predicts."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from analyzer.assess import Reading, fit, open_source
from analyzer.common.model import Change, Depth, Model
from analyzer.comparing import noise
from analyzer.comparing.settings import as_change, new_settings, settings_of
from analyzer.comparing.sides import TOTAL, Ranges, measured, parts_of, ranges_of, side_of
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.comparison import Comparison, Difference, Kind, Measured, NewSetting, Side
from analyzer.support.errors import InputError, quoted
from analyzer.support.units import plural, show_duration

_FAR_BEYOND = 2.0
"""Where a timeout never fired, the range spans its least value and so many times that."""
_OTHER_MIX, _OTHER_LENGTH = 0.1, 2.0
"""A note is due if this share of the requests went to other names, or if one log is so many times as long."""
_MOST_NAMED = 4


def compare(earlier: Any, later: Any, stated: Change, reading: Reading, force: bool) -> Comparison:
    model, before = _read(earlier, reading)
    unstated = replace(reading.parameters, timeout=None, workers=None, drops_expired=None)
    _, after = _read(later, replace(reading, parameters=unstated))
    if (getattr(before, "graph", None) is None) != (getattr(after, "graph", None) is None):
        raise InputError(after.file, "only one of the two files is a call graph, so they do not compare")
    old, new = side_of(before), side_of(after)
    settings = new_settings(before, after, stated)
    load = stated.retries.load or _load(before, after, old, new)
    prediction = model.what_if(as_change(settings, stated, load), force)
    predicted = prediction.predicted
    if predicted and any(setting.source == "at least" for setting in settings.values()):
        longer = model.what_if(as_change(settings, stated, load, _FAR_BEYOND), force).predicted
        predicted = _spanning(predicted, longer)
    reruns, promised = ranges_of(model.what_if(Change(), force).predicted), ranges_of(predicted)

    def difference(name: str | None, kind: Kind, was: Measured | None, now: Measured | None) -> Difference:
        key = TOTAL if list(were) == [name] else name
        rerun, promise = reruns.get(key, Ranges()), promised.get(key, Ranges())
        if not (was and now):
            trends = dict.fromkeys(("success", "p99", "timeouts", "failures"))
            return Difference(kind=kind, before=was, after=now, predicted=promise.success, **trends)
        return Difference(
            kind=kind,
            before=was,
            after=now,
            success=noise.of_success(was, now, rerun, promise),
            p99=noise.of_p99(was, now, rerun, promise),
            timeouts=noise.of_ending("timeouts", was, now, rerun),
            failures=noise.of_ending("failures", was, now, rerun),
            predicted=promise.success,
        )

    were, are = parts_of(before), parts_of(after)
    total = difference(TOTAL, "total", measured(old), measured(new))
    differences = {
        name: difference(name, kind, *(side[name][1] if name in side else None for side in (were, are)))
        for name, (kind, _) in (were | are).items()
    }
    notes = [*_of_settings(settings, bool(settings_of(after))), *_of_demand(old, new, differences)]
    rerun = reruns.get(TOTAL, Ranges()).success
    if (
        rerun
        and total.success != "noise"
        and total.failures != "worse"
        and rerun.low <= (new.success or 0) <= rerun.high
    ):
        notes.append("The earlier settings are at an edge, where a rerun could differ as much by luck alone.")
    if not reruns:
        notes.append(
            "Without a prediction, noise is judged as if requests were lost independently. They are lost in "
            "bunches, so a small difference may still be noise."
        )
    came_true, reason = noise.came_true(old, new, reruns.get(TOTAL, Ranges()), promised.get(TOTAL, Ranges()))
    return Comparison(
        before=old,
        after=new,
        settings=settings,
        load=load,
        total=total,
        differences=differences,
        predicted=predicted,
        came_true=came_true,
        came_true_reason=reason,
        verdict=prediction.verdict,
        notes=tuple(notes),
    )


def _read(source: Any, reading: Reading) -> tuple[Model, Analysis]:
    """Settings can be read from a log that supports no prediction, so its analysis is forced."""
    trace = open_source(source, reading)
    if reading.model not in (None, "requests") or not (trace.of_requests or reading.model):
        cause = "compare takes logs of requests and call graphs; if this is one, pass --model requests"
        raise InputError(trace.name, cause)
    model = fit(trace, replace(reading, model="requests"))
    return model, model.analyze(Depth(replay=False, force=True))


def _load(before: Analysis, after: Analysis, old: Side, new: Side) -> float:
    """Users who wait for their answers send more when those come sooner, which is no more load."""
    clients = [side.requests and side.requests.clients for side in (before, after)]
    users = [sum(side.users) if side and all(side.users) else 0 for side in clients]  # type: ignore[arg-type]
    if all(users):
        return users[1] / users[0]
    return new.rate / old.rate if old.rate and new.rate else 1.0


def _spanning(first: Any, second: Any) -> Any:
    """The first outcome, with each of its ranges widened to hold the second's."""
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


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(quoted(name) for name in names[:_MOST_NAMED]) + more


def _of_settings(settings: Mapping[str, NewSetting], shown: bool) -> Iterator[str]:
    if names := [name for name, new in settings.items() if new.source == "at least"]:
        yield (
            f"No timeout of {_some(names)} fired after the change, so the log shows only that it is over the "
            "longest answer. The predicted ranges span that and twice as much; --set states it."
        )
    if settings and not shown:
        yield "The later log shows no settings, so they count as unchanged. --set and --attempts state them."
    elif names := [name for name, new in settings.items() if new.source == "before" and new.timeout]:
        yield f"The later log does not show the timeout of {_some(names)}, so it is taken to be as before."


def _of_demand(old: Side, new: Side, differences: Mapping[str, Difference]) -> Iterator[str]:
    counts = [
        (row.before.count if row.before else 0, row.after.count if row.after else 0)
        for row in differences.values()
        if row.kind != "edge"
    ]
    if old.count and new.count:
        moved = sum(abs(was / old.count - now / new.count) for was, now in counts) / 2
        if moved > _OTHER_MIX + math.sqrt(len(counts) / min(old.count, new.count)):
            yield f"The mix of requests differs, by {moved:.0%}. The prediction is for the earlier mix."
    if max(old.duration, new.duration) > _OTHER_LENGTH * min(old.duration, new.duration):
        yield (
            f"The logs span {show_duration(old.duration)} and {show_duration(new.duration)}. The ranges "
            "are for a run as long as the earlier."
        )
    if old.incidents != new.incidents:
        yield (
            f"The earlier log has {plural(old.incidents, 'incident')} and the later "
            f"{new.incidents or 'none'}. The prediction is for the earlier log's slow spells and bursts, "
            "which the later may not have met."
        )
