"""The limits that only a log of requests can meet. One that the log cannot decide fails, and says why."""

from collections.abc import Callable, Iterator
from typing import Any

from analyzer.results.analysis import Analysis
from analyzer.results.requests import Requests
from analyzer.support.units import parse_duration, show_duration

Verdict = tuple[bool, str]
NEED_REPLAY = ("max_storm", "min_load_headroom", "min_pause_headroom")


def _min_success(found: Requests, least: float) -> Verdict:
    success = found.success or 0.0
    return success >= least, f"{success:.2%} of the requests were answered, against a least of {least:.2%}"


def _max_p99(found: Requests, most: float | str) -> Verdict:
    limit = parse_duration(most)
    return (
        found.p99 or 0.0
    ) <= limit, f"p99 is {show_duration(found.p99)}, against a most of {show_duration(limit)}"


def _max_attempts(found: Requests, most: float) -> Verdict:
    attempts = found.attempts_per_request or 0.0
    return attempts <= most, f"a request took {attempts:.3f} attempts, against a most of {most:g}"


def _max_storm(found: Requests, most: float) -> Verdict:
    assert found.storm is not None
    return (
        found.storm <= most,
        f"a rerun ends in a storm with a chance of {found.storm:.0%}, against a most of {most:.0%}",
    )


def _min_load(found: Requests, least: float) -> Verdict:
    assert found.headroom is not None
    load, tried = found.headroom.load, found.headroom.most_load
    seen = f"a storm starts at {load.value:.2f}" if load else f"no storm starts up to {tried:g}"
    return (load.value if load else tried) >= least, f"{seen} times the load, against a least of {least:g}"


def _min_pause(found: Requests, least: float | str) -> Verdict:
    assert found.headroom is not None
    pause, tried, limit = found.headroom.pause, found.headroom.most_pause, parse_duration(least)
    seen = (
        f"a pause of {show_duration(pause.value)} starts a storm"
        if pause
        else f"no pause up to {show_duration(tried)} starts a storm"
    )
    return (pause.value if pause else tried) >= limit, f"{seen}, against a least of {show_duration(limit)}"


_LIMITS: dict[str, Callable[[Requests, Any], Verdict]] = {
    "min_success": _min_success,
    "max_p99": _max_p99,
    "max_attempts_per_request": _max_attempts,
    "max_storm": _max_storm,
    "min_load_headroom": _min_load,
    "min_pause_headroom": _min_pause,
}
KEYS = tuple(_LIMITS)


def judge(found: Analysis, key: str, limit: Any) -> Verdict:
    if found.requests is None:
        return False, "this limit needs a log of requests"
    if key in NEED_REPLAY and found.requests.headroom is None:
        return False, f"the log gives no headroom. {' '.join(found.verdict.reasons)}".strip()
    return _LIMITS[key](found.requests, limit)


def regressions(found: Requests, saved: Any, allowed: float) -> Iterator[Verdict]:
    """Against the `requests` of a saved report: success, and headroom if both have it."""
    if isinstance(before := saved.get("success"), int | float):
        passed, message = _min_success(found, before * (1 - allowed))
        yield passed, f"{message} (it was {before:.2%})"
    for name, limit in (("load", _min_load), ("pause", _min_pause)):
        if found.headroom and isinstance(least := saved_headroom(saved, name), int | float) and least >= 0:
            yield limit(found, float(f"{least * (1 - allowed):.3g}"))


def saved_headroom(saved: Any, name: str = "load") -> Any:
    """The low end of its interval, since replays of another run differ by chance."""
    headroom = saved.get("headroom") if isinstance(saved, dict) else None
    if not isinstance(headroom, dict):
        return None
    return one.get("low") if isinstance(one := headroom.get(name), dict) else headroom.get(f"most_{name}")
