"""Judges whether a service is safe. The answer is "yes" only if the bad end of every range allows it."""

from dataclasses import replace

from analyzer.requests.calls.causes import DEAD_ENDPOINT_SUCCESS
from analyzer.requests.calls.incidents import FEWEST_LOST, OUTAGE_SHARE
from analyzer.results.base import Verdict
from analyzer.results.requests import Requests, RequestsOutcome
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_length, show_percent

_MOST_STORM_CHANCE = 0.05
"""The chance of a storm in a rerun above which today's load is too much."""
_BUSY_DAY_LOAD = 1.5
"""The factor on load that a busy day may bring, to a server that may then work less well than replays do."""
# Any server may pause for so many times its median answer, or for so many of its timeouts.
_PAUSE_ANSWERS = 40
_PAUSE_TIMEOUTS = 2
_MOST_LOST_SHARE = 0.05
"""A share of requests unanswered at which nobody would call a service well."""


def with_safety(requests: Requests, verdict: Verdict) -> Requests:
    """Return the result with `safe` and `safe_reason`."""
    if reason := danger(requests):
        return replace(requests, safe="no", safe_reason=reason)
    if reason := _reason_for_doubt(requests, verdict):
        return replace(requests, safe="unsure", safe_reason=reason)
    reason = "The log has no incident, and replays show room for more load and a pause."
    return replace(requests, safe="yes", safe_reason=reason)


def outage(requests: Requests, shortest: float = 0.0) -> str | None:
    """Return a sentence on the log's outages, if any. One that passed must have lasted `shortest` seconds."""
    outages = [
        incident
        for incident in requests.incidents
        if incident.outage and (incident.ongoing or incident.end - incident.start >= shortest)
    ]
    if not outages:
        return None
    longest = show_length(max(incident.end - incident.start for incident in outages))
    if outages[-1].ongoing:
        return f"The log ends in {'a storm' if outages[-1].storm else 'an outage'}, with most requests lost."
    if len(outages) == 1:
        return f"The log has an outage of {longest}. The next may not end by itself."
    return f"The log has {len(outages):,} outages, of up to {longest}. The next may not end by itself."


def dead_endpoints(requests: Requests) -> list[str]:
    """Return the endpoints that never answer, the busiest first. Here a client error counts as an answer."""
    endpoints = requests.endpoints
    dead = [
        name
        for name, endpoint in endpoints.items()
        if endpoint.count >= FEWEST_LOST
        and not endpoint.aside
        and (endpoint.success or 0.0) + endpoint.client_errors / endpoint.count < DEAD_ENDPOINT_SUCCESS
    ]
    return sorted(dead, key=lambda name: -endpoints[name].count) if len(dead) < len(endpoints) else []


def danger(requests: Requests) -> str | None:
    """Return why the service is not safe, if it surely is not."""
    ordinary = requests.ordinary or requests
    reasons = [outage(requests)]
    if dead := dead_endpoints(requests):
        others = f" and {plural(len(dead) - 1, 'other')}" if len(dead) > 1 else ""
        reasons.append(f"The endpoint {quoted(dead[0], 60)}{others} answered almost nothing.")
    if any(reasons):
        return " ".join(filter(None, reasons))
    if (
        ordinary.success is not None
        and ordinary.success + ordinary.client_errors / ordinary.count < OUTAGE_SHARE
    ):
        return "Most requests went unanswered."
    if requests.dead_backends:
        return f"The back end {quoted(requests.dead_backends[0], 40)} answers almost nothing."
    no_limit = requests.server and requests.server.workers is None
    no_timeout = requests.settings and not any(setting.timeout for setting in requests.settings.values())
    if no_limit or no_timeout:
        return None  # A storm needs both, and replays only guess what the log does not show.
    if (requests.storm or 0.0) > _MOST_STORM_CHANCE:
        return f"A rerun of this demand has a {show_percent(requests.storm)} chance of a retry storm."
    if requests.headroom and requests.headroom.load and requests.headroom.load.low <= 1:
        return "Today's load may be enough to start a retry storm."
    return None


def leaves_trouble(requests: Requests, predicted: RequestsOutcome) -> bool:
    """Return whether advice with this outcome is not enough, so that other options are worth a trial."""
    late = 1 - (predicted.within_deadline or predicted.success).value
    beyond_help = requests.client_errors + sum(
        requests.endpoints[name].count for name in dead_endpoints(requests)
    )
    return (
        late - beyond_help / max(requests.count, 1) > _MOST_LOST_SHARE / 2
        or predicted.storm > 2 * _MOST_STORM_CHANCE
    )


def _reason_for_doubt(requests: Requests, verdict: Verdict) -> str | None:
    ordinary = requests.ordinary or requests
    headroom = requests.headroom
    server = requests.server
    lost = 1 - (ordinary.success or 0.0)
    if ordinary.client_errors > _MOST_LOST_SHARE * ordinary.count:
        share = show_percent(ordinary.client_errors / ordinary.count)
        return f"{share} of the requests got a client error, such as 403 or 404. That is not overload."
    if headroom is None:
        why = "No model fits this log" if verdict.level == "unsupported" else "The log was not replayed"
        return f"{why}, so the distance to a retry storm is unknown."
    if server and server.cache_hits is not None:
        return "Quick answers beside slow ones suggest a cache. If it empties, the load behind it jumps."
    if server and server.workers is None:
        return "The log never shows the server at its limit, so it cannot say how much more it can take."
    if headroom.load and headroom.load.low < _BUSY_DAY_LOAD:
        return "There may be little room for more load."
    if headroom.pause and headroom.pause.low < _ordinary_pause(requests):
        return f"A pause of only {show_duration(headroom.pause.low)} may start a retry storm."
    if requests.sample_rate is not None or requests.looks_sampled:
        return "The log is a sample, so its queues can only be estimated."
    if requests.incidents:
        return f"No storm is near, but the log has {plural(len(requests.incidents), 'incident')}."
    if lost > _MOST_LOST_SHARE:
        return f"No storm is near, but {show_percent(lost)} of the requests went unanswered."
    if (requests.storm or 0.0) > _MOST_STORM_CHANCE:
        return "With a timeout near the slowest answers, a rerun might end in a storm."
    if verdict.level != "trusted":
        return "Replays show room, but the verdict gives reason to doubt them."
    return None


def _ordinary_pause(requests: Requests) -> float:
    """Return the length of a pause that the service should survive."""
    timeouts = [setting.timeout for setting in (requests.settings or {}).values() if setting.timeout]
    answer = (requests.ordinary or requests).answered_median or 0.0
    return max(_PAUSE_ANSWERS * answer, _PAUSE_TIMEOUTS * min(timeouts, default=0.0))
