"""Makes the parts of a result that need no replay, from what was read and fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.common.model import Goal
from analyzer.common.timeline import RoundTripTimeline
from analyzer.requests.calls.log import Log, indices_by_key
from analyzer.requests.calls.reading import LogSummary
from analyzer.requests.estimator.chance import Doubt, Stance
from analyzer.requests.estimator.fitted import FittedHop
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.ipa.results import derivatives
from analyzer.requests.naming import HopNaming
from analyzer.requests.predict.advice import by_name
from analyzer.requests.predict.replay import Forecast, Replayer
from analyzer.requests.predict.space import Bounds
from analyzer.requests.system.parts import Cancels
from analyzer.requests.system.settings import Settings
from analyzer.results.advice import Setting
from analyzer.results.pictures import Series
from analyzer.results.requests import Clients, Requests
from analyzer.support.errors import quoted
from analyzer.support.plain import numbers
from analyzer.support.units import plural, show_duration
from analyzer.trace.stretch import Stretch
from analyzer.trace.trace import Trace

_BACKS_OFF = 0.7
"""A sender backs off if its rate after a timeout is under this share of its rate before."""
_MOST_STORM = 0.05
"""The chance of a storm that advice aims to stay under."""


def measured(trace: Trace, reading: LogSummary) -> Requests:
    """Return what was counted in the log."""
    fields = reading.fields()
    metadata = trace.metadata
    linked: Any = metadata.get("retries")
    if linked not in ("id", "number"):
        linked = "id" if fields["attempts"] > fields["count"] else "none"
    return Requests(
        **fields,
        sized=metadata.get("sized", True),
        linked_by=linked,
        timeouts_shown=metadata.get("timeouts_shown", True),
        source_format=metadata.get("source_format"),
        blind_spots=tuple(metadata.get("blind_spots", ())),
    )


def slows_after_timeouts(log: Log, clients: int) -> bool:
    """Whether clients send clearly less just after their first timeout than just before, as flow senders
    do."""
    before = after = 0
    for attempts in indices_by_key(log.edge, clients):
        timed_out = log.timed_out[attempts]
        first_of_run = attempts[np.diff(timed_out, prepend=False) & timed_out]
        fired, window = log.end[first_of_run], log.latency[first_of_run] / 2
        sent_by = log.start[attempts].searchsorted
        before += (sent_by(fired) - sent_by(fired - window)).sum()
        after += (sent_by(fired + window) - sent_by(fired)).sum()
    return bool(after < _BACKS_OFF * before)


def with_fit(
    requests: Requests, fitted: FittedHop, naming: HopNaming, replayer: Replayer | None, trace: Trace
) -> Requests:
    """Return the requests with the fitted server and clients, and the derivatives."""
    policies = fitted.policies
    name = np.where(policies.rate > 0, naming.name, -1)
    return replace(
        requests,
        server=fitted.ensemble.summary(_standing(fitted, replayer)),
        clients=_clients(fitted, naming, len(trace.nodes)),
        settings=by_name(policies, Settings.today(len(name)), naming.names, name),
        ipa=derivatives(fitted, len(trace.nodes), trace.endpoints),
    )


def _clients(fitted: FittedHop, naming: HopNaming, count: int) -> Clients:
    """Return each client's policy, which is that of the busiest of its edges that make the most attempts."""
    policies = fitted.policies
    order = np.lexsort((policies.rate, policies.edges["attempts"] * ~naming.aside, naming.edges.client))
    chosen = order[naming.edges.client[order].searchsorted(range(count), "right") - 1]
    edges = policies.edges[chosen]
    if_retries = np.where(edges["attempts"] > 1, 1.0, np.nan)
    loops = [fitted.demand.loops.get(client) for client in range(count)]
    return Clients(
        attempts=tuple(edges["attempts"].tolist()),
        attempts_known=tuple(policies.attempts_known[chosen].tolist()),
        retry_wait=numbers(edges["wait"] * if_retries),
        retry_growth=numbers(edges["growth"] * if_retries),
        retry_jitter=numbers(edges["jitter"] * if_retries),
        users=tuple(loop.users if loop else None for loop in loops),
        think=tuple(float(loop.think) if loop else None for loop in loops),
    )


def changes(
    policies: Policies, settings: Settings, names: Sequence[Sequence[str]]
) -> dict[str, tuple[Setting, Setting]]:
    """Return the settings before and after a change. `names` has each edge's client and endpoint, but for the
    sources of a graph, which come last."""
    count = len(names)
    labels, label = np.unique(_labels(settings, names), return_inverse=True)
    name = np.full(len(policies.rate), -1)
    name[:count] = np.where(policies.rate[:count] > 0, label, -1)
    today = by_name(policies, Settings.today(len(name)), labels.tolist(), name)
    new = by_name(policies, settings, labels.tolist(), name)
    return {text: (today[text], new[text]) for text in today}


def _labels(settings: Settings, names: Sequence[Sequence[str]]) -> list[str]:
    """Return each edge's endpoint or its client, whichever the settings treat alike, or else both."""
    asked = np.nan_to_num(np.c_[settings.timeout, settings.attempts][: len(names)])
    clients = [edge[0] for edge in names]
    endpoints = [edge[-1] for edge in names]
    only_clients_differ = len(set(endpoints)) == 1 and len(set(clients)) > 1
    for labels in (clients,) if only_clients_differ else (endpoints, clients):
        if len(set(zip(labels, map(tuple, asked), strict=True))) == len(set(labels)):
            return labels
    return [": ".join(edge) for edge in names]


def _standing(fitted: FittedHop, replayer: Replayer | None) -> set[Cancels]:
    """Return the ways to treat dead work that the log allows. Replays rule out those unlike the log."""
    if replayer is None:
        return set(fitted.server.cancels)
    return {draw.cancels for draw in replayer.samples if draw.stance == Stance.LIKELY}


def open_questions(fitted: FittedHop, replayer: Replayer, of_advice: list[Doubt]) -> Iterator[str]:
    """Yield a sentence on each open question that the headroom and the advice hang on."""
    server = fitted.server.summary(_standing(fitted, replayer))
    policies = fitted.policies
    busy = (policies.rate > 0) & ~fitted.facts.aside
    cached = bool(fitted.server.cache)
    hypotheses = [
        hypothesis for hypothesis, _ in fitted.ensemble.hypotheses if bool(hypothesis.cache) == cached
    ]
    doubts = {
        Doubt.DROPS: server.drops_expired is None and server.kind == "workers",
        Doubt.LIMIT: server.workers is None,
        Doubt.WORKERS: any(len(host.backend.plausible_workers) > 1 for host in fitted.server.hosts),
        Doubt.KIND: len({hypothesis.discipline.name for hypothesis in hypotheses}) > 1,
        Doubt.CACHE: fitted.ensemble.cache is not None and not cached,
        Doubt.TIMEOUT: np.isnan(policies.edges["timeout"][busy]).any(),
        Doubt.ATTEMPTS: not policies.attempts_known[busy].all(),
    }
    doubts |= dict.fromkeys(of_advice, True)
    yield from (f"The log cannot tell {doubt.value}." for doubt, is_open in doubts.items() if is_open)


def notes_on_stretches(reading: LogSummary) -> list[str]:
    if reading.whole:
        return []
    return [
        f"The counts are of the whole log. Replays are of {len(reading.parts)} stretches of it, which are "
        "weighted to stand for all of it."
    ]


def warnings(reading: LogSummary) -> tuple[str, ...]:
    text = f"{plural(reading.overdue, 'answer')} came after the stated timeout, and count as timed out."
    return (text,) if reading.overdue else ()


def notes_on_tuning(goal: Goal, bounds: Bounds, names: Sequence[str], forecast: Forecast) -> Iterator[str]:
    tuned = bounds.name >= 0
    if goal.deadline is None:
        least = show_duration(float(bounds.deadline[tuned].min()))
        most = show_duration(float(bounds.deadline[tuned].max()))
        yield (
            f"With no --deadline, a request counts if it is answered within the longest that it may take "
            f"today: {least if least == most else f'{least} to {most}'}."
        )
    elif slow := [names[name] for name in np.unique(bounds.name[tuned & (bounds.usual > bounds.deadline)])]:
        yield f"Even when all is well, some answers of {quoted(slow, 200)} take longer than the deadline."
    if forecast.mean("storm") > _MOST_STORM:
        yield (
            "No setting that was tried keeps clear of a storm. The server needs more capacity, or less load."
        )


def series(timeline: RoundTripTimeline, stretch: Stretch, mean_size: float) -> Series:
    """Return the timeline to draw, with its sending rate in attempts."""
    drawn = timeline.series(
        stretch.origin, timeline.edges(stretch.end, stretch.end), np.empty(0), np.empty(0)
    )
    return replace(drawn, sending_rate=drawn.sending_rate / (mean_size or 1.0))
