"""Endpoints that take no worker: health checks, long polls and streams."""

import re
from collections.abc import Sequence

import numpy as np

from analyzer.requests.calls.log import Log, groups, in_flight
from analyzer.results.requests import Aside

_HEALTH = re.compile(r"health|\b(ping|ready|readyz|readiness|live|livez|liveness|alive|heartbeat)\b", re.I)
_STREAM = re.compile(r"\b(ws|wss|websockets?|sockets?|sockjs|sse|streams?|streaming|cable|signalr)\b", re.I)
_FEWEST = 5
_HELD, _SURELY_HELD = 50.0, 200.0
"""A held request lasts at least so many times the others' median. No work is expected to take the second."""
_FEWEST_OPEN = 3
"""Each waiting client keeps one request open, so several are open at any time."""
_QUICK = 0.5
"""A health check takes at most this share of the others' median."""
_TROUBLE = 5.0
"""An attempt is held up if it takes so many times its endpoint's median, and the others' too."""
_STEADY = 0.1
"""A prober's gaps lie within this share of their median."""
_SELDOM = 5.0
"""They are at least so many times the others' median latency."""


def find_aside(log: Log, endpoint_of: np.ndarray, names: Sequence[str]) -> list[Aside | None]:
    """For each endpoint, from some stretches of the log. `endpoint_of` gives each edge's."""
    endpoint, latency = endpoint_of[log.edge], log.latency
    own = groups(endpoint, len(names))
    seen = [one for one, places in enumerate(own) if len(places) >= _FEWEST]
    found: list[Aside | None] = [None] * len(names)
    if len(seen) < 2:
        return found
    usual, sizes = np.zeros(len(names) + 1), np.array([len(places) for places in own])
    for one in seen:
        answers = own[one][log.answered[own[one]]]
        usual[one] = np.median(latency[answers if len(answers) >= _FEWEST else own[one]])

    def others(one: int) -> float:
        rest = [other for other in seen if other != one and not found[other]]
        rest = [other for other in rest if not _HEALTH.search(names[other])] or rest
        order = sorted(rest, key=usual.__getitem__)
        so_far = sizes[order].cumsum()
        return float(usual[order[so_far.searchsorted(so_far[-1] / 2)]]) if rest else np.nan

    for one in sorted(seen, key=usual.__getitem__, reverse=True):
        found[one] = _held(log, own[one], names[one], others(one))
    working = ~np.isin(endpoint, [one for one in seen if found[one]])
    for one in seen:
        if not found[one] and usual[one] <= _QUICK * (typical := others(one)):
            held_up = ~log.answered | (latency > _TROUBLE * np.maximum(usual[endpoint], typical))
            rest = np.flatnonzero(working & (endpoint != one))
            probed = _is_steady(log.start[own[one]], _SELDOM * typical) and not _is_steady(
                log.start[rest], 0.0
            )
            if (probed or _HEALTH.search(names[one])) and not _queues(own[one], rest, held_up):
                found[one] = "health check"
    # Some endpoint must be the service's work.
    return found if any(not found[one] for one in seen) else [None] * len(names)


def _held(log: Log, own: np.ndarray, name: str, others: float) -> Aside | None:
    """A report that takes 20 s is work. A long poll shows itself by ending at a fixed limit, or by keeping
    more requests open than all the other endpoints do. Its name only says which word the report uses."""
    latency = log.latency[own]
    typical, answers = float(np.median(latency)), latency[log.answered[own]]
    if not typical >= _HELD * others or len(answers) < _FEWEST:
        return None
    capped = np.mean(answers > 0.98 * np.quantile(answers, 0.95)) > 0.25
    scattered = np.quantile(latency, 0.95) >= 2.5 * typical
    if not capped:
        weight = log.weight[own]
        open_now = np.mean(in_flight(log.start[own], log.end[own], log.start[own]) * weight)
        dominant = open_now >= _FEWEST_OPEN and 2 * latency @ weight >= log.latency @ log.weight
        if not (dominant and typical >= _SURELY_HELD * others):
            return None
    return "stream" if _STREAM.search(name) or (scattered and not capped) else "long poll"


def _is_steady(starts: np.ndarray, least_gap: float) -> bool:
    """Whether they come by a timer, from up to four probers."""
    for probers in range(1, min(5, len(starts) // _FEWEST + 1)):
        gaps = starts[probers:] - starts[:-probers]
        if (usual := np.median(gaps)) >= least_gap and np.mean(np.abs(gaps - usual) < _STEADY * usual) > 0.8:
            return True
    return False


def _queues(own: np.ndarray, others: np.ndarray, held_up: np.ndarray) -> bool:
    """Whether its attempts were held up when their neighbours on both sides were. Then it waits for a worker,
    whatever its name."""
    if len(others) < 2:
        return False
    after = others.searchsorted(own).clip(1, len(others) - 1)
    amid = own[held_up[others[after - 1]] & held_up[others[after]]]
    return len(amid) >= 3 and bool(held_up[amid].mean() > 0.3)
