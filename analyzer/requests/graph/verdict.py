"""Tests the model of a graph, service by service. `docs/graphs.md` lists each rule with its limits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from analyzer.common.verdict import Finding, grade, judge
from analyzer.requests.calls.log import Log, groups
from analyzer.requests.graph.calls import ANSWERED, TIMED_OUT, Graph
from analyzer.requests.graph.fitted import Fitted
from analyzer.requests.predict.replay import Replayer
from analyzer.requests.predict.verdict import FEWEST_ANSWERS, outside, with_fallback
from analyzer.results.base import Verdict
from analyzer.support.errors import quoted
from analyzer.support.threads import parallel_map
from analyzer.support.units import plural, show_duration, show_percent
from analyzer.trace.spans import Shown

_ENOUGH_REQUESTS, _ENOUGH_LATENCIES = 300, 10
_RUNS, _LEVELS = 12, np.array([0.5, 0.9, 0.99])
_MOST_NAMED = 3
_PASSED_ON = Verdict("caution", ("It calls a service that does not fit.",))


def too_short(requests: Log) -> Iterator[Finding]:
    if (answers := int(requests.answered.sum())) < FEWEST_ANSWERS:
        text = (
            f"The traces hold {plural(answers, 'answered request')}, too few to show how the services work. "
            f"Record {_ENOUGH_REQUESTS} or more."
        )
        yield Finding("unsupported", text)
    elif requests.start[-1] <= requests.start[0]:
        yield Finding("unsupported", "All requests start at one moment, so the traces show no demand.")
    elif requests.latency[requests.answered].max() <= 0:
        yield Finding("unsupported", "No request took any time by the spans' clock. Record finer times.")


def of_fit(fitted: Fitted) -> Iterator[Finding]:
    graph, visits = fitted.graph, fitted.graph.visits
    latency = (visits.end - visits.start)[visits.entry]
    if len(latency) < _ENOUGH_REQUESTS:
        yield Finding(
            "caution", f"Only {plural(len(latency), 'trace')} could be replayed, so ranges are rough."
        )
    elif fitted.demand.duration < _ENOUGH_LATENCIES * np.quantile(latency, 0.99):
        text = "The recording is short beside its slowest requests, so a storm has little time to show."
        yield Finding("caution", text)
    if fitted.traffic.sampled:
        yield Finding(
            "caution",
            "The traces are a sample, which hides how many workers each service has. State them with "
            "--workers, or record all of a bad stretch.",
        )
    for name, service in zip(graph.spans.services, fitted.services.each, strict=True):
        if service.workers_shown and abs(service.workers - service.workers_shown) > 1:
            yield Finding(
                "caution",
                f"The spans of {quoted(name, 60)} show {plural(service.workers_shown, 'worker')}, and not "
                f"the {service.workers:,} that replays take.",
            )
    fragments = np.count_nonzero(~visits.entry & (visits.attempt < 0)) / len(latency)
    yield Finding(
        grade(fragments, 0.05),
        f"For every 100 traces, {100 * fragments:.0f} pieces have lost their parent. They are replayed as "
        "load, but no retry above them makes more of them.",
    )
    guessed = np.isnan(fitted.policies.edges["timeout"][: len(graph.names)]) & (
        graph.per_edge(graph.attempts.ending == TIMED_OUT) > graph.per_edge(fitted.handling.with_caller) + 10
    )
    if guessed.any():
        yield Finding(
            "caution",
            f"Attempts over {quoted(graph.names[guessed.argmax()])} timed out after no one length. They are "
            "replayed as errors. State its timeout with --timeout.",
        )


class _CallerView(NamedTuple):
    """What the callers of each service saw."""

    unanswered: np.ndarray
    latencies: np.ndarray
    """Of answers, at `_LEVELS`."""


def _caller_view(
    callee: np.ndarray, length: np.ndarray, ending: np.ndarray, weight: np.ndarray, count: int
) -> _CallerView:
    answered, latencies = ending == ANSWERED, np.zeros((count, len(_LEVELS)))
    length, weights = length[answered], weight[answered]
    for service, own in enumerate(groups(callee[answered].astype(np.int16), count)):
        if len(own):
            how = {"weights": weights[own], "method": "inverted_cdf"} if np.ptp(weights[own]) else {}
            latencies[service] = np.quantile(length[own], _LEVELS, **how)
    return _CallerView(np.bincount(callee, weight * ~answered, count), latencies)


def by_service(fitted: Fitted, replayer: Replayer) -> dict[str, Verdict]:
    """Replays at today's settings must give back what each service's callers saw. A service that calls one
    which fails that test is not blamed for it."""
    graph, count = fitted.graph, len(fitted.graph.spans.services)

    def replayed(place: int) -> _CallerView:
        rows = replayer.run(place, replayer.today, record=True)[0].attempts
        rows = rows[rows["edge"] < len(graph.names)]
        length = rows["end"] - rows["start"]
        return _caller_view(graph.callee[rows["edge"]], length, rows["ending"], np.ones(len(rows)), count)

    own = graph.attempts.shown != Shown.DETACHED
    callee, weight = graph.callee[graph.edge[own]], graph.visits.weight[graph.attempts.visit[own]]
    real = _caller_view(callee, graph.length[own], graph.attempts.ending[own], weight, count)
    runs = list(parallel_map(replayed, range(min(len(replayer.samples), _RUNS))))
    rows, sent, found = np.bincount(callee, minlength=count), np.bincount(callee, weight, count), {}
    for service in np.flatnonzero(rows >= FEWEST_ANSWERS):
        each = (_CallerView(*(column[service] for column in seen)) for seen in (real, *runs))
        found[service] = judge(_of_service(int(rows[service]), float(sent[service]), *each))
    misfits = _deepest(graph, [int(service) for service, each in found.items() if each.level != "trusted"])
    return {
        graph.spans.services[service]: each if each.level == "trusted" or service in misfits else _PASSED_ON
        for service, each in found.items()
    }


def _of_service(rows: int, sent: float, real: _CallerView, *runs: _CallerView) -> Iterator[Finding]:
    lost, counts = float(real.unanswered), np.array([run.unanswered for run in runs])
    miss = outside(lost, counts) / (lost + 20 * sent / rows + 0.005 * sent)
    yield Finding(
        grade(miss, 0.15, 0.6),
        f"{lost:,.0f} of the attempts at it went unanswered, but in replays at today's settings "
        f"{counts.min():,.0f} to {counts.max():,.0f}.",
    )
    levels = np.flatnonzero((1 - _LEVELS) * rows * (1 - lost / sent) >= 10)
    found = np.array([run.latencies for run in runs]).T
    misses = {at: outside(real.latencies[at], found[at]) / max(real.latencies[at], 0.005) for at in levels}
    if misses:
        worst = max(misses, key=misses.__getitem__)
        yield Finding(
            grade(misses[worst], 0.2, 0.6),
            f"{show_percent(_LEVELS[worst])} of its answers came within "
            f"{show_duration(real.latencies[worst])}, but in replays at today's settings within about "
            f"{show_duration(np.median(found[worst]))}.",
        )


def _deepest(graph: Graph, misfits: list[int]) -> list[int]:
    """Those that call none of the others. In a circle, all."""
    inner = np.isin(graph.callee, misfits) & (graph.callee != graph.caller)
    return [service for service in misfits if service not in graph.caller[inner]] or misfits


def of_replay(fitted: Fitted, replayer: Replayer, services: dict[str, Verdict]) -> Iterator[Finding]:
    """A service that does not fit is named, and the rest is still answered. If one is far off, or the whole
    is, the plain hypotheses join the ensemble."""
    return with_fallback(list(_of_replay(fitted, replayer, services)), replayer)


def _of_replay(fitted: Fitted, replayer: Replayer, services: dict[str, Verdict]) -> Iterator[Finding]:
    seen = replayer.observed
    places = range(min(len(replayer.samples), _RUNS))
    shares = np.array(
        list(parallel_map(lambda place: replayer.measures(place, replayer.today)[0].success, places))
    )
    if seen.storm:
        yield Finding(
            "caution", "The traces end in a storm, which hides what the services did from its start on."
        )
    own = {name: each for name, each in services.items() if each.reasons and each is not _PASSED_ON}
    for name in sorted(own, key=lambda name: own[name].level != "unsupported")[:_MOST_NAMED]:
        yield Finding(own[name].level, f"The service {quoted(name, 60)} does not fit: {own[name].reasons[0]}")
    miss = outside(seen.success, shares) / (
        min(seen.success, 1 - seen.success) + 0.01 + 10 / max(seen.requests, 1)
    )
    yield Finding(
        grade(miss, 0.15, 0.6),
        f"Replays at today's settings answer {show_percent(shares.min())} to {show_percent(shares.max())} of "
        f"the requests, and the traces {show_percent(seen.success)}.",
    )
