"""Whether a service is safe. "Yes" must be earned: it follows the bad end of each range."""

from dataclasses import replace

from analyzer.requests.calls.causes import DEAD_ENDPOINT
from analyzer.requests.calls.incidents import FEWEST_LOST, MOST
from analyzer.results.base import Verdict
from analyzer.results.requests import Requests, RequestsOutcome, Safe
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_length, show_percent

_STORM = 0.05
"""The chance of a storm in a rerun above which today's load is too much."""
_ROOM = 1.5
"""The factor on load that a busy day may bring, to a server that may then work less well than replays do."""
_PAUSE_ANSWERS, _PAUSE_TIMEOUTS = 40, 2
"""Any server may pause for so many times its median answer, or so many of its timeouts."""
_LOSSY = 0.05
"""A share of requests unanswered at which nobody would call a service well."""


def with_safety(requests: Requests, verdict: Verdict) -> Requests:
    safe: Safe = "no" if (reason := danger(requests)) else "unsure"
    if not (reason := reason or _doubt(requests, verdict)):
        safe, reason = "yes", "The log has no incident, and replays show room for more load and a pause."
    return replace(requests, safe=safe, safe_reason=reason)


def outage(requests: Requests, shortest: float = 0.0) -> str | None:
    """A sentence on the log's outages, if it has any. Of those that passed, only the ones of `shortest`
    seconds or more count."""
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
        return f"The log has an outage of {longest}. It passed, but the next may not."
    return f"The log has {plural(len(outages), 'outage')}, of up to {longest}. The next may not pass."


def dead_endpoints(requests: Requests) -> list[str]:
    """Those that never answer, the busiest first. A client error is the answer to a wrong request."""
    endpoints = requests.endpoints
    dead = [
        name
        for name, endpoint in endpoints.items()
        if endpoint.count >= FEWEST_LOST
        and not endpoint.aside
        and (endpoint.success or 0.0) + endpoint.client_errors / endpoint.count < DEAD_ENDPOINT
    ]
    return sorted(dead, key=lambda name: -endpoints[name].count) if len(dead) < len(endpoints) else []


def danger(requests: Requests) -> str | None:
    """Why it is not safe, if it surely is not."""
    ordinary, reasons = requests.ordinary or requests, [outage(requests)]
    if dead := dead_endpoints(requests):
        others = f" and {plural(len(dead) - 1, 'other')}" * (len(dead) > 1)
        reasons.append(f"The endpoint {quoted(dead[0], 60)}{others} answered almost nothing.")
    if any(reasons):
        return " ".join(filter(None, reasons))
    if ordinary.success is not None and ordinary.success + ordinary.client_errors / ordinary.count < MOST:
        return "Most requests went unanswered."
    if requests.dead_backends:
        return f"The back end {quoted(requests.dead_backends[0], 40)} answers almost nothing."
    no_limit = requests.server and requests.server.workers is None
    no_timeout = requests.settings and not any(setting.timeout for setting in requests.settings.values())
    if no_limit or no_timeout:
        return None  # A storm needs both, and replays only guess what the log does not show.
    if (requests.storm or 0.0) > _STORM:
        return f"A rerun of this demand has a {show_percent(requests.storm)} chance of a retry storm."
    if requests.headroom and requests.headroom.load and requests.headroom.load.low <= 1:
        return "Today's load may be enough to start a retry storm."
    return None


def leaves_trouble(requests: Requests, predicted: RequestsOutcome) -> bool:
    """Whether advice with this outcome is not enough, so that other options are worth a trial."""
    late = 1 - (predicted.within_deadline or predicted.success).value
    beyond_help = requests.client_errors + sum(
        requests.endpoints[name].count for name in dead_endpoints(requests)
    )
    return late - beyond_help / max(requests.count, 1) > _LOSSY / 2 or predicted.storm > 2 * _STORM


def _doubt(requests: Requests, verdict: Verdict) -> str | None:
    ordinary, headroom, server = requests.ordinary or requests, requests.headroom, requests.server
    lost = 1 - (ordinary.success or 0.0)
    if ordinary.client_errors > _LOSSY * ordinary.count:
        share = show_percent(ordinary.client_errors / ordinary.count)
        return f"{share} of the requests got a client error, such as 403 or 404. That is no overload."
    if headroom is None:
        why = "No model fits this log" if verdict.level == "unsupported" else "The log was not replayed"
        return f"{why}, so nothing says how near a retry storm is."
    if server and server.cache_hits is not None:
        return "Quick answers beside slow ones suggest a cache. If it runs cold, the load behind it leaps."
    if server and server.workers is None:
        return "The log never shows the server at its limit, so it cannot say how much more it would bear."
    if headroom.load and headroom.load.low < _ROOM:
        return "There may be little room for more load."
    if headroom.pause and headroom.pause.low < _ordinary_pause(requests):
        return f"A pause of only {show_duration(headroom.pause.low)} may start a retry storm."
    if requests.sample_rate is not None or requests.looks_sampled:
        return "The log is a sample, so its queues can only be estimated."
    if requests.incidents:
        return f"No storm is near, but the log has {plural(len(requests.incidents), 'incident')}."
    if lost > _LOSSY:
        return f"No storm is near, but {show_percent(lost)} of the requests went unanswered."
    if (requests.storm or 0.0) > _STORM:
        return "With a timeout near the slowest answers, a rerun might end in a storm."
    if verdict.level != "trusted":
        return "Replays show room, but the verdict gives reason to doubt them."
    return None


def _ordinary_pause(requests: Requests) -> float:
    timeouts = [setting.timeout for setting in (requests.settings or {}).values() if setting.timeout]
    answer = (requests.ordinary or requests).answered_median or 0.0
    return max(_PAUSE_ANSWERS * answer, _PAUSE_TIMEOUTS * min(timeouts, default=0.0))
