"""From what was read and fitted to the parts of a result that need no replay."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from analyzer.common.model import Goal
from analyzer.common.timeline import Timeline
from analyzer.requests.calls.log import Log, groups
from analyzer.requests.calls.reading import Reading
from analyzer.requests.fit.chance import Doubt
from analyzer.requests.fit.fitted import Fitted
from analyzer.requests.ipa.hop import differentiate
from analyzer.requests.predict.replay import Forecast
from analyzer.requests.predict.tuning import MOST_STORM
from analyzer.results.pictures import Series
from analyzer.results.requests import Clients, Requests, RequestsIpa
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


def with_fit(requests: Requests, fitted: Fitted, notes: list[str]) -> Requests:
    policies, loops = fitted.policies, fitted.demand.loops
    clients, everyone = policies.clients, range(len(policies.clients))
    retries = np.where(clients["attempts"] > 1, 1.0, np.nan)
    described = Clients(
        attempts=tuple(clients["attempts"].tolist()),
        attempts_known=tuple(policies.attempts_known.tolist()),
        retry_wait=numbers(clients["wait"] * retries),
        retry_growth=numbers(clients["growth"] * retries),
        retry_jitter=numbers(clients["jitter"] * retries),
        users=tuple(loops[one].users if one in loops else None for one in everyone),
        think=tuple(float(loops[one].think) if one in loops else None for one in everyone),
    )
    return replace(
        requests, server=fitted.server.summary(), clients=described, ipa=_ipa(requests, fitted, notes)
    )


def _ipa(requests: Requests, fitted: Fitted, notes: list[str]) -> RequestsIpa | None:
    found, log = differentiate(fitted), fitted.log
    # From the stretch that was modelled to the whole log, in proportion to their timeouts.
    scale = requests.timeouts / log.timed_out.sum() if log.timed_out.any() else requests.attempts / log.count
    lost, attempts = (one * scale / max(requests.count, 1) for one in (found.lost, found.attempts))
    return RequestsIpa(numbers(-lost), numbers(attempts), numbers(found.timeouts * scale))


def open_questions(fitted: Fitted, of_advice: list[Doubt]) -> Iterator[str]:
    """What the headroom and the advice hang on."""
    server, policies = fitted.server, fitted.policies
    doubts = {
        Doubt.DROPS: 0 < server.drops_chance < 1,
        Doubt.WORKERS: server.summary().workers is None
        or any(len(one.plausible_workers) > 1 for one in server.backends),
        Doubt.KIND: len(fitted.servers) > 1,
        Doubt.TIMEOUT: np.isnan(policies.clients["timeout"][policies.rate > 0]).any(),
        Doubt.ATTEMPTS: not policies.attempts_known.all(),
    }
    doubts |= dict.fromkeys(of_advice, True)
    yield from (f"The log cannot tell {doubt.value}." for doubt, is_open in doubts.items() if is_open)


def of_stretch(reading: Reading) -> list[str]:
    if reading.whole:
        return []
    since = reading.worst.start - reading.stretch.origin
    return [
        f"The counts are of the whole log. The model is of its worst stretch, from {since:,.1f} s to "
        f"{since + reading.log.start[-1]:,.1f} s; --from and --to pick another."
    ]


def warnings(reading: Reading) -> tuple[str, ...]:
    text = f"{plural(reading.overdue, 'answer')} came after the stated timeout, and count as timed out."
    return (text,) if reading.overdue else ()


def of_tuning(goal: Goal, deadline: np.ndarray, forecast: Forecast) -> Iterator[str]:
    if goal.deadline is None:
        least, most = show_duration(float(deadline.min())), show_duration(float(deadline.max()))
        yield (
            f"With no --deadline, each client's is the longest that one of its requests may take today: "
            f"{least if least == most else f'{least} to {most}'}."
        )
    if forecast.mean("storm") > MOST_STORM:
        yield (
            "No setting that was tried keeps clear of a storm. The server needs more capacity, or less load."
        )
    if goal.min_share is not None or goal.selfish:
        yield "--min-share and --selfish apply only to senders that ramp and back off, so they were not used."


def series(timeline: Timeline, stretch: Stretch, mean_size: float) -> Series:
    """Its sending rate is in attempts."""
    drawn = timeline.series(
        stretch.origin, timeline.edges(stretch.end, stretch.end), np.empty(0), np.empty(0)
    )
    return replace(drawn, sending_rate=drawn.sending_rate / (mean_size or 1.0))
