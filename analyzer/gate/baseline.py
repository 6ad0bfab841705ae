"""Compares a trace with a saved report of `analyze --json`, which any release may have written."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from analyzer.common.intervals import BURST_NOISE
from analyzer.gate.judgement import Judgement
from analyzer.gate.request_limits import LONG_OUTAGE, all_pass, long_outage, matching, min_success
from analyzer.results import end_to_end
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.requests import Headroom, NodeRequests
from analyzer.support import documents, limits
from analyzer.support.errors import InputError
from analyzer.support.units import show_duration, show_percent, show_rate

_SIGMAS = 2.0
"""The share answered may fall by this many standard deviations of the noise between two runs."""
_MOST_NOISE = 0.2
"""However few the requests, noise never excuses losing more than this part of the share answered."""
_HEADROOM_NOISE = {"load": 0.1, "pause": 0.3}
"""The share by which the headroom fitted to one run may fall short of another's, for the same system."""

SavedReport = dict[str, Any]


def read(path: Path) -> SavedReport:
    report = documents.parse(documents.read_text(path), "JSON", path)
    try:
        goodput = float(report["goodput"]["total"])
    except (TypeError, KeyError, ValueError, OverflowError):
        goodput = math.nan
    if not math.isfinite(goodput):
        raise InputError(path, "this is not a report of `analyze --json`", "goodput.total")
    return report


def has_headroom(report: SavedReport) -> bool:
    return _saved_headroom(report.get("requests"), "load") is not None


def judge(analysis: Analysis, report: SavedReport, allowed: float, endpoint: str | None) -> Judgement:
    """Test that the trace is worse than the saved report by at most the share `allowed`.

    Logs of requests are compared by success and headroom, and other traces by goodput.
    """
    both_have_requests = (
        analysis.requests and analysis.model != "flow" and isinstance(report.get("requests"), dict)
    )
    if both_have_requests and (parts := list(_judge_requests(analysis, report, allowed, endpoint))):
        return Judgement(all(part.passed for part in parts), "; ".join(part.message for part in parts))
    if endpoint is not None:
        return Judgement(False, "a baseline for an endpoint needs a log of requests, and a report of one")
    before = float(report["goodput"]["total"])
    after = analysis.goodput.total
    change = f" ({show_percent((after - before) / abs(before), sign=True)})" if before else ""
    message = (
        f"goodput went from {show_rate(before)} to {show_rate(after)}{change}; it may fall by "
        f"{show_percent(allowed)}"
    )
    return Judgement(after >= before - allowed * abs(before), message)


def _judge_requests(
    analysis: Analysis, report: SavedReport, allowed: float, endpoint: str | None
) -> Iterator[Judgement]:
    """Yield a judgement of each figure. It may fall by `allowed`, or by its noise if that is more."""
    assert analysis.requests is not None
    saved = report["requests"]
    saved_graph = _table(report, "graph") if analysis.graph else {}
    if endpoint is not None:
        by_name = _table(saved, "per_node") | _table(saved, "endpoints")
        by_name |= _table(saved_graph, "edges") | _table(saved_graph, "entries")
        matches = matching(analysis, endpoint).items()
        yield all_pass({name: _judge_success(part, by_name.get(name), allowed) for name, part in matches})
        return
    requests = end_to_end.of_log(analysis.requests, analysis.graph if saved_graph else None)
    if _number(saved, "success") is not None:
        yield _judge_success(requests, saved_graph or saved, allowed)
    incidents = saved.get("incidents")
    had_no_outage = isinstance(incidents, list) and not any(map(_is_long_outage, incidents))
    if had_no_outage and (clause := long_outage(requests)):
        yield Judgement(False, f"the baseline has no outage, and {clause}")
    if requests.headroom is None:
        if has_headroom(report):
            yield Judgement(False, "the baseline has a headroom, and this log gives none")
        return
    for kind, noise in _HEADROOM_NOISE.items():
        if (before := _saved_headroom(saved, kind)) is not None:
            yield _judge_headroom(requests.headroom, kind, limit=before * (1 - max(allowed, noise)))


def _is_long_outage(incident: Any) -> bool:
    if not (isinstance(incident, dict) and incident.get("outage")):
        return False
    length = (_number(incident, "end") or 0.0) - (_number(incident, "start") or 0.0)
    return bool(incident.get("ongoing")) or length >= LONG_OUTAGE


def _judge_success(requests: NodeRequests, saved: Any, allowed: float) -> Judgement:
    before = _number(saved, "success")
    if before is None:
        return Judgement(False, "the baseline does not have it")
    # Noise is judged from the baseline's losses, since a regression would excuse itself by its own.
    lost = max(1 - before, 0.0)
    counts = (max(count, 1) for count in (_number(saved, "count") or requests.count, requests.count))
    variance = sum((lost + 1 / count) / count + (BURST_NOISE * lost) ** 2 for count in counts)
    noise = min(_SIGMAS * math.sqrt(variance), _MOST_NOISE * before)
    passed, message = min_success(requests, before - max(allowed * before, noise))
    return Judgement(passed, f"{message} (it was {before:.2%})")


def _judge_headroom(headroom: Headroom, kind: str, limit: float) -> Judgement:
    found: Interval | None = getattr(headroom, kind)
    value = found.value if found else getattr(headroom, f"most_{kind}")
    show = show_duration if kind == "pause" else "{:.2f}".format
    # A shorter log is tried with shorter pauses, and has lost nothing if it survives them all.
    passed = found is None or value >= limit
    return Judgement(passed, f"the headroom for {kind} is {show(value)}; the minimum is {show(limit)}")


def _saved_headroom(saved: Any, kind: str) -> float | None:
    """Return the low end of the saved range, or the most that was tried if no storm was found."""
    headroom = _table(saved, "headroom")
    return _number(headroom[kind], "low") if headroom.get(kind) else _number(headroom, f"most_{kind}")


def _table(saved: Any, key: str) -> dict[str, Any]:
    value = saved.get(key) if isinstance(saved, dict) else None
    return value if isinstance(value, dict) else {}


def _number(saved: Any, key: str) -> float | None:
    value = saved.get(key) if isinstance(saved, dict) else None
    return float(value) if isinstance(value, int | float) and 0 <= value < limits.MAGNITUDE else None
