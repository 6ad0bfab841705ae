"""Tests the model of a graph, service by service. `docs/graphs.md` lists each rule with its limits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from analyzer.common.verdict import Finding, grade, judge
from analyzer.requests.calls.log import Log, indices_by_key
from analyzer.requests.graph.calls import ANSWERED, TIMED_OUT, Graph
from analyzer.requests.graph.fitted import FittedGraph
from analyzer.requests.graph.measured import weighted_quantiles
from analyzer.requests.predict.replay import Replayer
from analyzer.requests.predict.verdict import FEWEST_ANSWERS, outside, with_fallback
from analyzer.results.base import Verdict
from analyzer.support.errors import quoted
from analyzer.support.threads import parallel_map
from analyzer.support.units import plural, show_duration, show_percent

_ENOUGH_REQUESTS = 300
_ENOUGH_LATENCIES = 10
"""A recording is short if it lasts under this many times the p99 of its requests."""
_MOST_FRAGMENTS = 0.05
"""The fragments with a missing parent that are allowed for each trace."""
_MOST_UNEXPLAINED_TIMEOUTS = 10
"""An edge whose timer is unknown may have this many timeouts without a caution."""
_RUNS = 12
_QUANTILES = (0.5, 0.9, 0.99)
_FEWEST_ABOVE_QUANTILE = 10
"""A quantile is compared only if this many answers lie above it."""
_LOSS_LIMITS = (0.15, 0.6)
"""The relative misses of the unanswered attempts or requests above which the verdict is caution, and no
fit."""
_LATENCY_LIMITS = (0.2, 0.6)
"""The same for a quantile of latency."""
_SPARE_ATTEMPTS = 20
"""A miss is relative to the unanswered attempts plus this many, so that a few more count for little."""
_SPARE_ATTEMPT_SHARE = 0.005
"""This share of all attempts is added too."""
_SPARE_REQUESTS = 10
"""Like `_SPARE_ATTEMPTS`, for the requests end to end."""
_SPARE_REQUEST_SHARE = 0.01
"""Like `_SPARE_ATTEMPT_SHARE`, for the requests end to end."""
_LEAST_LATENCY = 0.005
"""A miss of latency is relative to at least this many seconds."""
_MOST_NAMED = 3
_NAME_WIDTH = 60
_CALLS_A_MISFIT = Verdict("caution", ("It calls a service that the model does not fit.",))


class _CallerView(NamedTuple):
    """What the callers of one service saw."""

    unanswered: float
    latencies: list[float]
    """The `_QUANTILES` of its answers."""


def too_short(requests: Log) -> Iterator[Finding]:
    """Yield a finding if the requests are too few, or too coarsely timed, to fit anything."""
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


def check_fit(fitted: FittedGraph) -> Iterator[Finding]:
    """Yield the findings that need no replay."""
    graph = fitted.graph
    visits = graph.visits
    latency = (visits.end - visits.start)[visits.entry]
    if len(latency) < _ENOUGH_REQUESTS:
        text = f"Only {plural(len(latency), 'trace')} could be replayed, so ranges are rough."
        yield Finding("caution", text)
    elif fitted.demand.duration < _ENOUGH_LATENCIES * np.quantile(latency, 0.99):
        text = (
            "The recording is short compared with its slowest requests, so a storm has little time to show."
        )
        yield Finding("caution", text)
    if fitted.traffic.sampled:
        text = (
            "The traces are a sample, which hides how many workers each service has. State them with "
            "--workers, or record every trace during an incident."
        )
        yield Finding("caution", text)
    for name, service in zip(graph.spans.services, fitted.services.fits, strict=True):
        if service.workers_shown and abs(service.workers - service.workers_shown) > 1:
            text = (
                f"The spans of {quoted(name, _NAME_WIDTH)} show {plural(service.workers_shown, 'worker')}, "
                f"and not the {service.workers:,} that replays assume."
            )
            yield Finding("caution", text)
    fragments_per_trace = np.count_nonzero(~visits.entry & (visits.attempt < 0)) / len(latency)
    yield Finding(
        grade(fragments_per_trace, _MOST_FRAGMENTS),
        f"For every 100 traces, {100 * fragments_per_trace:.0f} spans have a parent that is missing. They "
        "are replayed as fixed load, which does not grow when their callers retry.",
    )
    timeouts = graph.per_edge(graph.attempts.ending == TIMED_OUT) - graph.per_edge(
        fitted.handling.with_caller
    )
    has_no_timer = np.isnan(fitted.policies.edges["timeout"][: len(graph.names)])
    unexplained = has_no_timer & (timeouts > _MOST_UNEXPLAINED_TIMEOUTS)
    if unexplained.any():
        text = (
            f"Attempts over {quoted(graph.names[unexplained.argmax()])} timed out after varying times, so "
            "they are replayed as errors. State that edge's timeout with --timeout."
        )
        yield Finding("caution", text)


def judge_services(fitted: FittedGraph, replayer: Replayer) -> dict[str, Verdict]:
    """Return for each service whether replays at today's settings reproduce what its callers saw.

    A service that calls one which fails that test is not blamed for it.
    """
    graph = fitted.graph
    names = graph.spans.services

    def replayed_views(run: int) -> list[_CallerView]:
        attempts = replayer.run(run, replayer.today, record=True)[0].attempts
        attempts = attempts[attempts["edge"] < len(graph.names)]
        return _caller_views(
            graph.callee[attempts["edge"]],
            len(names),
            latency=attempts["end"] - attempts["start"],
            answered=attempts["ending"] == ANSWERED,
            weight=np.ones(len(attempts)),
        )

    awaited = graph.waited_for
    callee = graph.callee[graph.edge[awaited]]
    weight = graph.visits.weight[graph.attempts.visit[awaited]]
    answered = graph.attempts.ending[awaited] == ANSWERED
    observed = _caller_views(
        callee, len(names), latency=graph.length[awaited], answered=answered, weight=weight
    )
    runs = list(parallel_map(replayed_views, range(min(len(replayer.samples), _RUNS))))
    recorded = np.bincount(callee, minlength=len(names))
    sent = np.bincount(callee, weight, len(names))
    verdicts = {}
    for service in np.flatnonzero(recorded >= FEWEST_ANSWERS).tolist():
        replayed = [views[service] for views in runs]
        findings = _compare(
            observed[service], replayed, recorded=int(recorded[service]), sent=float(sent[service])
        )
        verdicts[service] = judge(findings)
    misfits = [service for service, verdict in verdicts.items() if verdict.level != "trusted"]
    for service in set(misfits) - set(_deepest(graph, misfits)):
        verdicts[service] = _CALLS_A_MISFIT
    return {names[service]: verdict for service, verdict in verdicts.items()}


def check_replays(replayer: Replayer, services: dict[str, Verdict]) -> Iterator[Finding]:
    """Return the findings of replays at today's settings, which name the services that do not fit.

    If one of those is far off, or the whole graph is, the plain hypotheses join the replays.
    """
    observed = replayer.observed
    findings = []
    if observed.storm:
        text = "The traces end in a storm, and timeouts hide what the services did once it had begun."
        findings.append(Finding("caution", text))
    misfits = [
        name for name, verdict in services.items() if verdict.reasons and verdict is not _CALLS_A_MISFIT
    ]
    for name in sorted(misfits, key=lambda name: services[name].level != "unsupported")[:_MOST_NAMED]:
        text = f"The service {quoted(name, _NAME_WIDTH)} does not fit the model. {services[name].reasons[0]}"
        findings.append(Finding(services[name].level, text))

    runs = range(min(len(replayer.samples), _RUNS))
    success = np.array(
        list(parallel_map(lambda run: replayer.measures(run, replayer.today)[0].success, runs))
    )
    rarer_share = min(observed.success, 1 - observed.success)
    scale = rarer_share + _SPARE_REQUEST_SHARE + _SPARE_REQUESTS / max(observed.requests, 1)
    text = (
        f"Replays at today's settings answer {show_percent(success.min())} to {show_percent(success.max())} "
        f"of the requests, but the traces show {show_percent(observed.success)}."
    )
    findings.append(Finding(grade(outside(observed.success, success) / scale, *_LOSS_LIMITS), text))
    return with_fallback(findings, replayer)


def _caller_views(
    callee: np.ndarray, services: int, *, latency: np.ndarray, answered: np.ndarray, weight: np.ndarray
) -> list[_CallerView]:
    """Return what the callers of each service saw in these attempts."""
    unanswered = np.bincount(callee, weight * ~answered, services)
    views = []
    # Sorting 16-bit keys is much quicker, and there are at most 2,000 services.
    for service, rows in enumerate(indices_by_key(np.where(answered, callee, -1).astype(np.int16), services)):
        latencies = [0.0] * len(_QUANTILES)
        if len(rows):
            latencies = weighted_quantiles(latency[rows], weight[rows], _QUANTILES)
        views.append(_CallerView(float(unanswered[service]), latencies))
    return views


def _compare(
    observed: _CallerView, runs: list[_CallerView], *, recorded: int, sent: float
) -> Iterator[Finding]:
    """Yield how far one service's replays are from the traces. Its `recorded` attempts stand for `sent`."""
    lost = observed.unanswered
    replayed_lost = np.array([run.unanswered for run in runs])
    scale = lost + _SPARE_ATTEMPTS * sent / recorded + _SPARE_ATTEMPT_SHARE * sent
    yield Finding(
        grade(outside(lost, replayed_lost) / scale, *_LOSS_LIMITS),
        f"In the traces {lost:,.0f} attempts to it went unanswered, but in replays at today's settings "
        f"{replayed_lost.min():,.0f} to {replayed_lost.max():,.0f} did.",
    )
    replayed_latencies = np.array([run.latencies for run in runs]).T
    misses = {
        index: outside(latency, replayed_latencies[index]) / max(latency, _LEAST_LATENCY)
        for index, latency in enumerate(observed.latencies)
        if (1 - _QUANTILES[index]) * recorded * (1 - lost / sent) >= _FEWEST_ABOVE_QUANTILE
    }
    if misses:
        worst = max(misses, key=misses.__getitem__)
        yield Finding(
            grade(misses[worst], *_LATENCY_LIMITS),
            f"In the traces {show_percent(_QUANTILES[worst])} of its answers came within "
            f"{show_duration(observed.latencies[worst])}, but in replays at today's settings within about "
            f"{show_duration(np.median(replayed_latencies[worst]))}.",
        )


def _deepest(graph: Graph, misfits: list[int]) -> list[int]:
    """Return the `misfits` that call none of the others, or all of them if they call each other in a
    cycle."""
    calls_misfit = np.isin(graph.callee, misfits) & (graph.callee != graph.caller)
    return [service for service in misfits if service not in graph.caller[calls_misfit]] or misfits
