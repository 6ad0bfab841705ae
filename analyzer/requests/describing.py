"""From what was read and fitted to the parts of a result that need no replay."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.common.model import Goal
from analyzer.common.timeline import Timeline
from analyzer.requests.calls.log import Log, groups
from analyzer.requests.calls.reading import Reading
from analyzer.requests.estimator.chance import Doubt, Stance
from analyzer.requests.estimator.fitted import Fitted
from analyzer.requests.estimator.policies import Policies
from analyzer.requests.ipa.results import derivatives
from analyzer.requests.naming import HopNaming
from analyzer.requests.predict.advice import by_name
from analyzer.requests.predict.drills import MOST_STORM
from analyzer.requests.predict.replay import Forecast, Replayer
from analyzer.requests.predict.tuning import Bounds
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

_SLOWS = 0.7


def measured(trace: Trace, reading: Reading) -> Requests:
    fields, metadata = reading.fields(), trace.metadata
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
    for own in groups(log.edge, clients):
        opens = own[np.diff(log.timed_out[own], prepend=False) & log.timed_out[own]]
        places = [
            log.start[own].searchsorted(log.end[opens] + side * log.latency[opens] / 2).sum()
            for side in (-1, 0, 1)
        ]
        before, after = before + places[1] - places[0], after + places[2] - places[1]
    return bool(after < _SLOWS * before)


def with_fit(
    requests: Requests, fitted: Fitted, naming: HopNaming, replayer: Replayer | None, trace: Trace
) -> Requests:
    policies, loops, nodes = fitted.policies, fitted.demand.loops, range(len(trace.nodes))
    # A client is described by the busiest of its edges that make the most attempts.
    order = np.lexsort((policies.rate, policies.edges["attempts"] * ~naming.aside, naming.edges.client))
    own = order[naming.edges.client[order].searchsorted(nodes, "right") - 1]
    edges = policies.edges[own]
    retries = np.where(edges["attempts"] > 1, 1.0, np.nan)
    clients = Clients(
        attempts=tuple(edges["attempts"].tolist()),
        attempts_known=tuple(policies.attempts_known[own].tolist()),
        retry_wait=numbers(edges["wait"] * retries),
        retry_growth=numbers(edges["growth"] * retries),
        retry_jitter=numbers(edges["jitter"] * retries),
        users=tuple(loops[one].users if one in loops else None for one in nodes),
        think=tuple(float(loops[one].think) if one in loops else None for one in nodes),
    )
    busy = np.where(policies.rate > 0, naming.name, -1)
    return replace(
        requests,
        server=fitted.ensemble.summary(_standing(fitted, replayer)),
        clients=clients,
        settings=by_name(policies, Settings.today(len(busy)), naming.names, busy),
        ipa=derivatives(fitted, len(nodes), trace.endpoints),
    )


def changes(
    policies: Policies, settings: Settings, names: Sequence[Sequence[str]]
) -> dict[str, tuple[Setting, Setting]]:
    """By endpoint or by client, whichever the change treats alike, or else by both. `names` has each
    edge's, but for those of a graph's sources, which come last."""
    count = len(names)
    asked = list(map(tuple, np.nan_to_num(np.c_[settings.timeout, settings.attempts][:count]).tolist()))
    last, first, both = zip(*((own[-1], own[0], ": ".join(own)) for own in names), strict=True)
    ways = (last, first) if len(set(last)) > 1 or len(set(first)) == 1 else (first,)
    texts = next((one for one in ways if len(set(zip(one, asked, strict=True))) == len(set(one))), both)
    known, place = np.unique(texts, return_inverse=True)
    place = np.pad(
        np.where(policies.rate[:count] > 0, place, -1), (0, len(policies.rate) - count), constant_values=-1
    )
    today, new = (
        by_name(policies, one, known.tolist(), place) for one in (Settings.today(len(place)), settings)
    )
    return {name: (today[name], new[name]) for name in today}


def _standing(fitted: Fitted, replayer: Replayer | None) -> set[Cancels]:
    """The ways to treat dead work that the log allows. Replay rules out those that do not give it back."""
    if replayer is None:
        return set(fitted.server.cancels)
    return {sample.cancels for sample in replayer.samples if sample.stance == Stance.LIKELY}


def open_questions(fitted: Fitted, replayer: Replayer, of_advice: list[Doubt]) -> Iterator[str]:
    """What the headroom and the advice hang on."""
    server, policies = fitted.server.summary(_standing(fitted, replayer)), fitted.policies
    busy = (policies.rate > 0) & ~fitted.known.aside
    hypotheses, cached = [each for each, _ in fitted.ensemble.hypotheses], bool(fitted.server.cache)
    doubts = {
        Doubt.DROPS: server.drops_expired is None and server.kind == "workers",
        Doubt.LIMIT: server.workers is None,
        Doubt.WORKERS: any(len(host.backend.plausible_workers) > 1 for host in fitted.server.hosts),
        Doubt.KIND: len({each.discipline.name for each in hypotheses if bool(each.cache) == cached}) > 1,
        Doubt.CACHE: fitted.ensemble.cache is not None and not cached,
        Doubt.TIMEOUT: np.isnan(policies.edges["timeout"][busy]).any(),
        Doubt.ATTEMPTS: not policies.attempts_known[busy].all(),
    }
    doubts |= dict.fromkeys(of_advice, True)
    yield from (f"The log cannot tell {doubt.value}." for doubt, is_open in doubts.items() if is_open)


def of_parts(reading: Reading) -> list[str]:
    if reading.whole:
        return []
    return [
        f"The counts are of the whole log. Replays are of {len(reading.parts)} stretches of it, which are "
        "weighted to stand for all of it."
    ]


def warnings(reading: Reading) -> tuple[str, ...]:
    text = f"{plural(reading.overdue, 'answer')} came after the stated timeout, and count as timed out."
    return (text,) if reading.overdue else ()


def of_tuning(goal: Goal, bounds: Bounds, names: Sequence[str], forecast: Forecast) -> Iterator[str]:
    tuned = bounds.name >= 0
    if goal.deadline is None:
        least, most = (show_duration(float(end(bounds.deadline[tuned]))) for end in (np.min, np.max))
        yield (
            f"With no --deadline, a request counts if it is answered within the longest that it may take "
            f"today: {least if least == most else f'{least} to {most}'}."
        )
    elif slow := [names[one] for one in np.unique(bounds.name[tuned & (bounds.usual > bounds.deadline)])]:
        yield f"Even when all is well, some answers of {quoted(slow, 200)} take longer than the deadline."
    if forecast.mean("storm") > MOST_STORM:
        yield (
            "No setting that was tried keeps clear of a storm. The server needs more capacity, or less load."
        )


def series(timeline: Timeline, stretch: Stretch, mean_size: float) -> Series:
    """Its sending rate is in attempts."""
    drawn = timeline.series(
        stretch.origin, timeline.edges(stretch.end, stretch.end), np.empty(0), np.empty(0)
    )
    return replace(drawn, sending_rate=drawn.sending_rate / (mean_size or 1.0))
