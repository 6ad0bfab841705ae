"""The limits that only a log of requests can meet. Each follows the bad end of its range. One that the log
cannot decide fails, and says why."""

from collections.abc import Callable, Iterator, Mapping
from math import sqrt
from typing import Any

from analyzer.common.given import named
from analyzer.requests.calls.safety import outage
from analyzer.results import end_to_end
from analyzer.results.analysis import Analysis
from analyzer.results.base import Interval
from analyzer.results.graph import Edge, Entry
from analyzer.results.requests import Headroom, NodeRequests, Requests
from analyzer.support.errors import quoted
from analyzer.support.units import parse_duration, show_duration

Verdict = tuple[bool, str]
_LONG_OUTAGE = 10.0
"""Seconds. A load test has briefer outages by design, and its limits judge how it bears them."""
_SIGMAS = 2.0
_SWING = 0.25
"""Requests are lost in bursts, whose cost differs from run to run by about this share of itself."""
_HEADROOM_NOISE = {"load": 0.1, "pause": 0.3}
"""The share by which the headroom fitted to one run may fall short of another's, for the same system."""


def _min_success(found: NodeRequests, least: float) -> Verdict:
    success = found.success or 0.0
    return success >= least, f"{success:.2%} of the requests were answered, against a least of {least:.2%}"


def _max_p99(found: NodeRequests, most: float | str) -> Verdict:
    limit = parse_duration(most)
    passed = found.p99 is not None and found.p99 <= limit
    return passed, f"p99 is {show_duration(found.p99)}, against a most of {show_duration(limit)}"


def _max_attempts(found: NodeRequests, most: float) -> Verdict:
    attempts = found.attempts_per_request or 0.0
    return 0 < attempts <= most, f"a request took {attempts:.3f} attempts, against a most of {most:g}"


def _max_storm(found: Requests, most: float) -> Verdict:
    assert found.storm is not None
    message = f"a rerun ends in a storm with a chance of {found.storm:.0%}, against a most of {most:.0%}"
    return found.storm <= most, message


def _min_load(found: Requests, least: float) -> Verdict:
    assert found.headroom is not None
    load, tried = found.headroom.load, found.headroom.most_load
    seen = f"a storm may start at {load.low:.2f}" if load else f"no storm starts up to {tried:g}"
    return (load.low if load else tried) >= least, f"{seen} times the load, against a least of {least:g}"


def _min_pause(found: Requests, least: float | str) -> Verdict:
    assert found.headroom is not None
    pause, tried, limit = found.headroom.pause, found.headroom.most_pause, parse_duration(least)
    seen = (
        f"a pause of {show_duration(pause.low)} may start a storm"
        if pause
        else f"no pause up to {show_duration(tried)} starts a storm"
    )
    return (pause.low if pause else tried) >= limit, f"{seen}, against a least of {show_duration(limit)}"


_MEASURED: dict[str, Callable[[NodeRequests, Any], Verdict]] = {
    "min_success": _min_success,
    "max_p99": _max_p99,
    "max_attempts_per_request": _max_attempts,
}
_REPLAYED: dict[str, Callable[[Requests, Any], Verdict]] = {
    "max_storm": _max_storm,
    "min_load_headroom": _min_load,
    "min_pause_headroom": _min_pause,
}
NEED_REPLAY = tuple(_REPLAYED)
KEYS = (*_MEASURED, *_REPLAYED)


def judge(found: Analysis, key: str, limit: Any, endpoint: str | None) -> Verdict:
    """`endpoint` narrows the limits on what was measured. Storms and headroom are of the whole server."""
    if found.requests is None:
        return False, "this limit needs a log of requests"
    requests = end_to_end.of_log(found.requests, found.graph)
    if key in _REPLAYED and (reason := outage(requests, _LONG_OUTAGE)):
        return False, _clause(reason)
    if reason := _undecided(found, requests, key):
        return False, f"the log cannot decide this: {reason}"
    if key in _REPLAYED:
        return _REPLAYED[key](requests, limit)
    if endpoint is None:
        return _MEASURED[key]((key == "max_p99" and requests.ordinary) or requests, limit)
    return _of_all({name: _MEASURED[key](own, limit) for name, own in _picked(found, endpoint).items()})


def _clause(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:].removesuffix(".")


def _undecided(found: Analysis, requests: Requests, key: str) -> str | None:
    if requests.looks_sampled:
        return "it looks like a sample; give its rate as read.sample_rate"
    if not requests.timeouts_shown and key in ("min_success", *_REPLAYED):
        return "it cannot show timeouts"
    unlinked = requests.linked_by == "none" and requests.timeouts + requests.failures
    if key == "max_attempts_per_request" and unlinked:
        return "it has no request id and no attempt number, so retries do not show"
    if key in _REPLAYED and requests.headroom is None:
        return f"it gives no headroom. {' '.join(found.verdict.reasons)}".strip(". ")
    if key.endswith("_headroom") and requests.server and requests.server.workers is None:
        return "it never shows the server at its limit; record more load, or give parameters.workers"
    if key.endswith("_headroom") and found.graph and (unknown := found.graph.unlimited()):
        return (
            f"it never shows {quoted(unknown, 80)} at the limit; record more load, or give parameters.workers"
        )
    return None


def _picked(found: Analysis, pattern: str) -> dict[str, NodeRequests]:
    assert found.requests is not None
    known: dict[str, NodeRequests] = {**found.requests.per_node, **found.requests.endpoints}
    if graph := found.graph:
        parts: dict[str, Edge | Entry] = {**graph.edges, **graph.entries}
        known |= {name: end_to_end.as_endpoint(part) for name, part in parts.items()}
    names = list(known)
    return {
        names[at]: known[names[at]]
        for at in named(pattern, names, "endpoint", found.file, "endpoint or client")
    }


def _of_all(each: Mapping[str, Verdict]) -> Verdict:
    """Names those that failed, or else all."""
    failed = {name: verdict for name, verdict in each.items() if not verdict[0]}
    return not failed, "; ".join(f"{quoted(name)}: {text}" for name, (_, text) in (failed or each).items())


def regressions(found: Analysis, report: Any, allowed: float, endpoint: str | None) -> Iterator[Verdict]:
    """Against a saved report. Each figure may fall by `allowed`, or by what two runs of one
    system differ by, if that is more."""
    assert found.requests is not None
    saved, graph = report["requests"], _table(report, "graph") if found.graph else {}
    requests = end_to_end.of_log(found.requests, found.graph if graph else None)
    if endpoint is not None:
        before = _table(saved, "per_node") | _table(saved, "endpoints")
        before |= _table(graph, "edges") | _table(graph, "entries")
        picked = _picked(found, endpoint).items()
        yield _of_all({name: _kept_success(own, before.get(name), allowed) for name, own in picked})
        return
    if _number(saved, "success") is not None:
        yield _kept_success(requests, graph or saved, allowed)
    incidents = saved.get("incidents")
    calm = isinstance(incidents, list) and not any(
        isinstance(one, dict) and one.get("outage") and _is_long(one) for one in incidents
    )
    if calm and (reason := outage(requests, _LONG_OUTAGE)):
        yield False, f"the baseline has no outage, and {_clause(reason)}"
    if saved_headroom(saved) is not None and requests.headroom is None:
        yield False, "the baseline has a headroom, and this log gives none"
    for name in _HEADROOM_NOISE:
        if requests.headroom and (least := saved_headroom(saved, name)) is not None:
            yield _kept_headroom(requests.headroom, name, least * (1 - max(allowed, _HEADROOM_NOISE[name])))


def _is_long(incident: dict[str, Any]) -> bool:
    length = (_number(incident, "end") or 0.0) - (_number(incident, "start") or 0.0)
    return bool(incident.get("ongoing")) or length >= _LONG_OUTAGE


def _kept_success(found: NodeRequests, saved: Any, allowed: float) -> Verdict:
    """The noise is judged from the baseline's losses, since a regression would excuse itself by its own."""
    if (before := _number(saved, "success")) is None:
        return False, "the baseline does not have it"
    lost, counts = max(1 - before, 0.0), (_number(saved, "count") or found.count, found.count)
    variance = sum((lost + 1 / max(count, 1)) / max(count, 1) + (_SWING * lost) ** 2 for count in counts)
    noise = min(_SIGMAS * sqrt(variance), max(before, 0.0) / 5)
    passed, message = _min_success(found, before - max(allowed * before, noise))
    return passed, f"{message} (it was {before:.2%})"


def _kept_headroom(headroom: Headroom, name: str, least: float) -> Verdict:
    found: Interval | None = getattr(headroom, name)
    value = found.value if found else getattr(headroom, f"most_{name}")
    show = show_duration if name == "pause" else "{:.2f}".format
    # A shorter log is tried with shorter pauses, and has lost nothing if it bears them all.
    return (
        not found or value >= least,
        f"the headroom for {name} is {show(value)}, against a least of {show(least)}",
    )


def saved_headroom(saved: Any, name: str = "load") -> float | None:
    """The low end of its interval, since replays of another run differ by chance."""
    headroom = _table(saved, "headroom")
    return _number(headroom[name], "low") if headroom.get(name) else _number(headroom, f"most_{name}")


def _table(saved: Any, key: str) -> dict[str, Any]:
    return value if isinstance(saved, dict) and isinstance(value := saved.get(key), dict) else {}


def _number(saved: Any, key: str) -> float | None:
    value = saved.get(key) if isinstance(saved, dict) else None
    return float(value) if isinstance(value, int | float) and 0 <= value < 1e18 else None
