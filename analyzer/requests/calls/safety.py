"""Whether a service is safe. "Yes" must be earned: it follows the bad end of each range."""

from dataclasses import replace

from analyzer.requests.calls.incidents import MOST
from analyzer.results.base import Verdict
from analyzer.results.requests import Requests, Safe
from analyzer.support.errors import quoted
from analyzer.support.units import plural, show_duration, show_length, show_percent

_STORM = 0.05
"""The chance of a storm in a rerun above which today's load is too much."""
_ROOM = 1.25
"""The factor on load that an ordinary busy day may bring."""
_HICCUP = 1.0
"""Seconds for which any server may pause."""
_LOSSY = 0.05
"""A share of requests unanswered at which nobody would call a service well."""


def with_safety(requests: Requests, verdict: Verdict) -> Requests:
    safe: Safe = "no" if (reason := danger(requests)) else "unsure"
    if not (reason := reason or _doubt(requests, verdict)):
        safe, reason = "yes", "The log has no incident, and replays show room for more load and a pause."
    return replace(requests, safe=safe, safe_reason=reason)


def outage(requests: Requests) -> str | None:
    """A sentence on the log's outages, if it has any."""
    if not (outages := [incident for incident in requests.incidents if incident.outage]):
        return None
    longest = show_length(max(incident.end - incident.start for incident in outages))
    if outages[-1].ongoing:
        return f"The log ends in {'a storm' if outages[-1].storm else 'an outage'}, with most requests lost."
    if len(outages) == 1:
        return f"The log has an outage of {longest}. It passed, but the next may not."
    return f"The log has {plural(len(outages), 'outage')}, of up to {longest}. The next may not pass."


def danger(requests: Requests) -> str | None:
    """Why it is not safe, if it surely is not."""
    load = requests.headroom and requests.headroom.load
    if reason := outage(requests):
        return reason
    if (success := (requests.ordinary or requests).success) is not None and success < MOST:
        return "Most requests went unanswered."
    if requests.dead_backends:
        return f"The back end {quoted(requests.dead_backends[0], 40)} answers almost nothing."
    if (requests.storm or 0.0) > _STORM:
        return f"A rerun of this demand has a {show_percent(requests.storm)} chance of a retry storm."
    if load and load.low <= 1:
        return "Today's load may be enough to start a retry storm."
    return None


def _doubt(requests: Requests, verdict: Verdict) -> str | None:
    headroom, lost = requests.headroom, 1 - ((requests.ordinary or requests).success or 0.0)
    if headroom is None:
        why = "No model fits this log" if verdict.level == "unsupported" else "The log was not replayed"
        return f"{why}, so nothing says how near a retry storm is."
    if headroom.load and headroom.load.low < _ROOM:
        return "There may be little room for more load."
    if headroom.pause and headroom.pause.low < _HICCUP:
        return f"A pause of only {show_duration(headroom.pause.low)} may start a retry storm."
    if requests.server and requests.server.workers is None:
        return "The log never shows the server at its limit, so it cannot say how much more it would bear."
    if requests.sample_rate is not None or requests.looks_sampled:
        return "The log is a sample, so its queues can only be estimated."
    if requests.incidents:
        return f"No storm is near, but the log has {plural(len(requests.incidents), 'incident')}."
    if lost > _LOSSY:
        return f"No storm is near, but {show_percent(lost)} of the requests went unanswered."
    if verdict.level != "trusted":
        return "Replays show room, but the verdict gives reason to doubt them."
    return None
