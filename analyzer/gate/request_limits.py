"""The limits that apply only to logs of requests.

A predicted figure is judged by the bad end of its range. A limit that the log cannot decide fails.
"""

from collections.abc import Callable, Mapping
from typing import Any

from analyzer.gate.judgement import Judgement, at_least, at_most
from analyzer.requests.calls.safety import outage
from analyzer.results import end_to_end
from analyzer.results.analysis import Analysis
from analyzer.results.graph import Edge, Entry
from analyzer.results.requests import NodeRequests, Requests
from analyzer.support.errors import quoted
from analyzer.support.names import named
from analyzer.support.units import parse_duration, show_duration

LONG_OUTAGE = 10.0
"""Seconds. A load test has shorter outages by design, and its limits judge how well it survives them."""


def min_success(requests: NodeRequests, limit: float) -> Judgement:
    success = requests.success or 0.0
    return at_least(success, limit, f"{success:.2%} of the requests were answered", f"{limit:.2%}")


def _max_p99(requests: NodeRequests, limit: float | str) -> Judgement:
    if requests.p99 is None:
        return Judgement(False, "there are no requests to take a p99 of")
    seconds = parse_duration(limit)
    return at_most(requests.p99, seconds, f"p99 is {show_duration(requests.p99)}", show_duration(seconds))


def _max_attempts(requests: NodeRequests, limit: float) -> Judgement:
    if not (attempts := requests.attempts_per_request):
        return Judgement(False, "there are no requests to count the attempts of")
    return at_most(attempts, limit, f"requests took {attempts:.3f} attempts on average", f"{limit:g}")


def _max_storm(requests: Requests, limit: float) -> Judgement:
    assert requests.storm is not None
    measured = f"the chance that a rerun ends in a retry storm is {requests.storm:.0%}"
    return at_most(requests.storm, limit, measured, f"{limit:.0%}")


def _min_load(requests: Requests, limit: float) -> Judgement:
    assert requests.headroom is not None
    if load := requests.headroom.load:
        return at_least(load.low, limit, f"a storm may start at {load.low:.2f} times the load", f"{limit:g}")
    tried = requests.headroom.most_load
    return at_least(tried, limit, f"no storm starts up to {tried:g} times the load", f"{limit:g}")


def _min_pause(requests: Requests, limit: float | str) -> Judgement:
    assert requests.headroom is not None
    if requests.headroom.pause:
        pause = requests.headroom.pause.low
        measured = f"a pause of {show_duration(pause)} may start a storm"
    else:
        pause = requests.headroom.most_pause
        measured = f"no pause up to {show_duration(pause)} starts a storm"
    seconds = parse_duration(limit)
    return at_least(pause, seconds, measured, show_duration(seconds))


_MEASURED: dict[str, Callable[[NodeRequests, Any], Judgement]] = {
    "min_success": min_success,
    "max_p99": _max_p99,
    "max_attempts_per_request": _max_attempts,
}
_REPLAYED: dict[str, Callable[[Requests, Any], Judgement]] = {
    "max_storm": _max_storm,
    "min_load_headroom": _min_load,
    "min_pause_headroom": _min_pause,
}
NEED_REPLAY = tuple(_REPLAYED)
KEYS = (*_MEASURED, *_REPLAYED)


def judge(analysis: Analysis, key: str, limit: Any, endpoint: str | None) -> Judgement:
    """Test one limit. `endpoint` narrows a measured one. Storms and headroom are of the whole server."""
    if analysis.requests is None:
        return Judgement(False, "this limit needs a log of requests")
    requests = end_to_end.of_log(analysis.requests, analysis.graph)
    if key in _REPLAYED and (clause := long_outage(requests)):
        return Judgement(False, clause)
    if reason := _why_undecidable(analysis, requests, key):
        return Judgement(False, f"the log cannot decide this: {reason}")
    if key in _REPLAYED:
        return _REPLAYED[key](requests, limit)
    if endpoint is not None:
        matches = matching(analysis, endpoint)
        return all_pass({name: _MEASURED[key](part, limit) for name, part in matches.items()})
    if key == "max_p99" and requests.ordinary:  # Long polls and streams are slow by design.
        return _max_p99(requests.ordinary, limit)
    return _MEASURED[key](requests, limit)


def long_outage(requests: Requests) -> str | None:
    """Return a clause on the log's long outages, or None if it has none."""
    sentence = outage(requests, LONG_OUTAGE)
    return sentence and sentence[0].lower() + sentence[1:].removesuffix(".")


def _why_undecidable(analysis: Analysis, requests: Requests, key: str) -> str | None:
    if requests.looks_sampled:
        return "it looks like a sample; give its rate as read.sample_rate"
    if not requests.timeouts_shown and key in ("min_success", *_REPLAYED):
        return "it cannot show timeouts"
    may_hide_retries = requests.linked_by == "none" and requests.timeouts + requests.failures > 0
    if key == "max_attempts_per_request" and may_hide_retries:
        return "it has no request id and no attempt number, so retries do not show"
    if key in _REPLAYED and requests.headroom is None:
        return f"it gives no headroom. {' '.join(analysis.verdict.reasons)}".strip(". ")
    if key.endswith("_headroom"):
        remedy = "record more load, or give parameters.workers"
        if requests.server and requests.server.workers is None:
            return f"it never shows the server at its limit; {remedy}"
        if analysis.graph and (services := analysis.graph.unlimited()):
            return f"it never shows {quoted(services, 80)} at the limit; {remedy}"
    return None


def matching(analysis: Analysis, pattern: str) -> dict[str, NodeRequests]:
    """Return the figures of the clients, endpoints, edges and entries that a name or a glob matches."""
    assert analysis.requests is not None
    known: dict[str, NodeRequests] = {**analysis.requests.per_node, **analysis.requests.endpoints}
    if graph := analysis.graph:
        parts: dict[str, Edge | Entry] = {**graph.edges, **graph.entries}
        known |= {name: end_to_end.as_endpoint(part) for name, part in parts.items()}
    names = list(known)
    indices = named(pattern, names, "endpoint", analysis.file, "endpoint or client")
    return {names[index]: known[names[index]] for index in indices}


def all_pass(judgements: Mapping[str, Judgement]) -> Judgement:
    """Combine the judgements of several names. The message lists those that failed, or else all."""
    failed = {name: judgement for name, judgement in judgements.items() if not judgement.passed}
    messages = (f"{quoted(name)}: {judgement.message}" for name, judgement in (failed or judgements).items())
    return Judgement(not failed, "; ".join(messages))
