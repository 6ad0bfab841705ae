"""Tests the model of requests. `docs/requests.md` lists each rule with its limits."""

from collections.abc import Iterator, Sequence

import numpy as np

from analyzer.common.verdict import Finding, grade
from analyzer.requests.calls.log import Log, in_flight, rank_correlation
from analyzer.requests.engine.simulator import RUNAWAY_ATTEMPTS
from analyzer.requests.estimator.chance import Doubt
from analyzer.requests.estimator.fitted import Fitted
from analyzer.requests.predict.replay import Forecast, Replayer
from analyzer.requests.system.settings import Settings
from analyzer.support.errors import quoted
from analyzer.support.threads import parallel_map
from analyzer.support.units import plural, show_duration, show_percent
from analyzer.trace.spans import Ending
from analyzer.trace.trace import Trace

FEWEST_ANSWERS = 30
_ENOUGH_ATTEMPTS, _ENOUGH_LATENCIES = 500, 10
_RUNS, _BINS, _MOST_RANKED = 16, 40, 30_000
_MATTERS, _P99_MATTERS = 0.02, 0.4
"""A doubt is named if the share of requests answered hangs on it by this much, or the logarithm of p99."""
_EDGE, _FAR_APART, _IN_REACH = 0.2, 0.3, 0.1
FAR_LOAD = 1.5
_FURTHER, _NEW_TROUBLE = 3.0, 0.01
"""Replays go where the log never was if they lose so many times its share of attempts, and this on top."""
NOT_REPLAYED = Finding("caution", "Without replay, nothing has tested whether the model gives back the log.")


def too_short(log: Log) -> Iterator[Finding]:
    if (answers := int((log.answered | log.denied).sum())) < FEWEST_ANSWERS:
        text = (
            f"The log holds {plural(answers, 'answer')}, too few to show how the server works. Record "
            f"{_ENOUGH_ATTEMPTS} or more."
        )
        yield Finding("unsupported", text)
    elif log.start[-1] <= 0 or not (log.number == 0).any():
        yield Finding("unsupported", "All requests start at one moment, so the log shows no demand.")
    elif log.latency[log.answered | log.denied].max() <= 0:
        yield Finding("unsupported", "No answer took any time by the log's clock. Record finer times.")


def out_of_reach(log: Log, deadline: np.ndarray) -> Finding | None:
    """No timeout makes an answer quicker."""
    if np.mean((log.latency <= deadline[log.edge])[log.answered]) >= _IN_REACH:
        return None
    quickest = show_duration(float(np.quantile(log.latency[log.answered], _IN_REACH)))
    return Finding(
        "unsupported",
        f"No setting can meet a deadline of {show_duration(float(deadline.min()))}: "
        f"even the quickest {show_percent(_IN_REACH)} of the answers took up to {quickest}.",
    )


def guessed_timers(trace: Trace) -> np.ndarray:
    """The clients whose timeouts have no length in the log."""
    return np.isin(trace.nodes, trace.metadata.get("unknown_timers", []))


def of_source(trace: Trace, stated: np.ndarray) -> Iterator[Finding]:
    if (unknown := guessed_timers(trace) & np.isnan(stated)).any():
        yield Finding(
            "unsupported",
            f"The log does not show how long {quoted(trace.nodes[unknown.argmax()])} waited before it timed "
            "out. Give --timeout.",
        )
    if trace.metadata.get("timeouts_shown") is False:
        yield Finding(
            "caution",
            "The log cannot show timeouts. If there were any, the server is worse off than this says.",
        )


def of_fit(fitted: Fitted, nodes: Sequence[str]) -> Iterator[Finding]:
    """`nodes` has a name for each edge."""
    log, policies, server = fitted.log, fitted.policies, fitted.server
    if log.count < _ENOUGH_ATTEMPTS:
        yield Finding(
            "caution",
            f"The log holds only {plural(log.count, 'attempt')}; record {_ENOUGH_ATTEMPTS} or more.",
        )
    elif fitted.demand.duration < _ENOUGH_LATENCIES * np.quantile(
        fitted.seen.log.end - fitted.seen.log.opened, 0.99
    ):
        yield Finding(
            "caution", "The log is short beside its slowest requests, so a storm has little time to show."
        )
    if not fitted.known.linked and not log.answered.all():
        yield Finding(
            "caution",
            "The log has no request id and no attempt number, so each row is taken for a request that is "
            "never retried. If these clients do retry, a storm is nearer than this says.",
        )
    if fitted.blur:
        yield Finding(
            "caution",
            f"The time stamps step by {show_duration(fitted.blur)}, which hides whether attempts queued, so "
            "the server is taken to have no queue. Record milliseconds.",
        )
    timeouts = np.bincount(log.edge[log.timed_out], minlength=len(nodes))
    spread, worst = (
        policies.timer_spread @ timeouts / max(timeouts.sum(), 1),
        (policies.timer_spread * timeouts).argmax(),
    )
    yield Finding(
        grade(spread, 0.15),
        f"Attempts timed out up to {show_percent(spread)} away from their client's timeout, those of "
        f"{quoted(nodes[worst])} most. The model gives each client one timeout.",
    )
    retried = np.r_[
        policies.edges["after_timeout"][(timeouts > 0) & (policies.edges["attempts"] > 1)], 1.0
    ].min()
    if 0 < retried < 0.9:
        yield Finding(
            "caution",
            f"A client retried only {show_percent(retried)} of the timeouts that it could have, as a retry "
            "budget or a deadline would make it. The model keeps that share, whatever the load.",
        )
    if fitted.ensemble.routes.absent:
        yield Finding(
            "caution",
            "Back ends came or went. Replays keep those times, but an autoscaler would act on the new load.",
        )
    if fitted.traffic.sampled:
        yield Finding(
            "caution", "The log is a sample, which hides how attempts queued. Record all of a bad stretch."
        )
        return
    yield Finding(
        grade(abs(server.crowding), 0.2),
        f"The work of an attempt seems to {'grow' if server.crowding > 0 else 'shrink'} with the attempts in "
        f"flight (a rank correlation of {server.crowding:.2f}), which no discipline of the model does.",
    )
    yield from _of_spells(fitted)


def _of_spells(fitted: Fitted) -> Iterator[Finding]:
    """Slow spells are replayed at their times, whatever the settings. That is wrong if load brings them
    on."""
    start, duration = fitted.demand.start, fitted.demand.duration
    for host in fitted.server.hosts:
        speed = host.trouble(max(fitted.server.cancels, key=fitted.server.cancels.__getitem__))[1].even
        slow = speed._replace(value=(speed.value < 0.9).astype(float))
        share = float(np.diff(slow.integral(np.array([0.0, duration])))[0] / duration)
        expected, seen = share * len(start), slow.at(start).sum()
        if seen - expected > max(0.3 * expected, 5 * np.sqrt(expected)) and seen > 0.02 * len(start):
            yield Finding(
                "caution",
                f"The server was slow just when demand was high ({seen / expected:.1f} times the usual). If "
                "load slows it, more load or more retries will do more harm than this says.",
            )
            return


def of_replay(fitted: Fitted, replayer: Replayer) -> Iterator[Finding]:
    """Replay at today's settings should give back the log. If it is far off, the plain hypotheses join the
    ensemble, and the ranges are wide instead."""
    places = range(min(len(replayer.samples), _RUNS))
    runs = list(parallel_map(lambda place: replayer.run(place, replayer.today, record=True)[0].log(), places))
    if replayer.observed.storm:
        yield Finding(
            "caution", "The log ends in a storm, and timeouts hide what the server did from its start on."
        )
    yield from with_fallback(list(_of_runs(fitted, runs)), replayer)


def with_fallback(findings: list[Finding], replayer: Replayer) -> Iterator[Finding]:
    """A misfit costs a log its trust, but not its answer."""
    if any(finding.level == "unsupported" for finding in findings):
        replayer.add_plain_hypotheses()
        yield Finding(
            "caution",
            "No model gives back the log, so the ranges also span a server whose latency ignores load, and "
            "one near its limit.",
        )
    for finding in findings:
        yield finding._replace(level="caution") if finding.level == "unsupported" else finding


def _of_runs(fitted: Fitted, runs: list[Log]) -> Iterator[Finding]:
    log, duration = fitted.log, fitted.demand.duration
    for name, noun in (("timed_out", "timeouts"), ("failed", "failures")):
        total, *counts = (int(getattr(one, name).sum()) for one in (log, *runs))
        miss = outside(total, np.array(counts)) / (total + 20 + 0.005 * log.count)
        text = (
            f"Replays at today's settings give {min(counts):,} to {max(counts):,} {noun}, and the log has "
            f"{total:,}."
        )
        yield Finding(grade(miss, 0.15, 0.6), text)

    levels = np.array([0.25, 0.5, 0.9, 0.99])
    levels = levels[(1 - levels) * log.answered.sum() >= 10]
    real, *found = (np.quantile(np.r_[one.latency[one.answered], 0.0], levels) for one in (log, *runs))
    misses = [
        outside(value, column) / max(value, 0.005)
        for value, column in zip(real, np.array(found).T, strict=True)
    ]
    worst = int(np.argmax(misses))
    yield Finding(
        grade(misses[worst], 0.15, 0.5),
        f"In the log {show_percent(levels[worst])} of the answers came within {show_duration(real[worst])}, "
        "but in replays at today's settings within about "
        f"{show_duration(float(np.median(found, axis=0)[worst]))}.",
    )

    if log.timed_out.sum() >= 30:
        real, *found = (
            np.histogram(one.start[one.timed_out], _BINS, (0, duration))[0] for one in (log, *runs)
        )
        # Chance alone sets each replay apart from the others by some share, and the log may have as much.
        astray, *usual = (
            float(
                np.maximum(one - np.max([other for other in found if other is not one], axis=0), 0).sum()
                / max(one.sum(), real.sum())
            )
            for one in (real, *found)
        )
        text = f"{show_percent(astray)} of the log's timeouts came at times when no replay had as many."
        yield Finding(grade(astray - max(usual), 0.3, 0.6), text)
    if not (fitted.blur or fitted.traffic.sampled):
        yield from _of_crowding(log, runs)


def _of_crowding(log: Log, runs: list[Log]) -> Iterator[Finding]:
    """A queue in another order can pass for a long tail. But it spaces its answers, and crowds lengthen its
    latencies."""

    def signs(one: Log) -> tuple[float, float]:
        one = one.take(slice(_MOST_RANKED))
        if one.answered.sum() < 3:
            return 0.0, 0.0
        gaps, crowd = np.diff(np.sort(one.end[one.answered])), in_flight(one.start, one.end, one.start)
        return float(np.mean(gaps < np.median(gaps) / 2)), rank_correlation(
            one.latency[~one.failed], crowd[~one.failed]
        )

    (bunched, *usual), (link, *links) = np.array(list(parallel_map(signs, [log, *runs]))).T
    yield Finding(
        grade(min(usual) - bunched, 0.05, 0.15),
        "Answers came more evenly spaced than in any replay, as from a queue that is not served in order of "
        "arrival.",
    )
    yield Finding(
        grade(link - max(links), 0.12),
        "Latency grew with the attempts in flight more than in any replay, so load may do more harm than "
        "this says.",
    )


def outside(value: float, others: np.ndarray) -> float:
    return float(max(others.min() - value, value - others.max(), 0.0))


def doubts_that_matter(forecast: Forecast, hedged: bool = False) -> list[Doubt]:
    """What the log leaves open, where the answer hangs on it. A hedge is there for p99, so then that counts
    too."""
    figures = [(forecast.column("within_deadline"), _MATTERS)]
    figures += [(np.log(forecast.column("p99") + 1e-9), _P99_MATTERS)] * hedged
    return [
        doubt
        for doubt in Doubt
        for taken in [np.array([str(choices.get(doubt)) for choices in forecast.choices])]
        if any(_hangs_on(taken, *figure) for figure in figures)
    ]


def _hangs_on(taken: np.ndarray, values: np.ndarray, least: float) -> bool:
    parts = sorted((part for one in np.unique(taken) if len(part := values[taken == one]) >= 3), key=np.mean)
    if len(parts) < 2:
        return False
    variance = sum(part.var() * len(part) for part in parts) / len(values)
    noise = np.sqrt(variance * (1 / len(parts[0]) + 1 / len(parts[-1])))
    return bool(parts[-1].mean() - parts[0].mean() > max(least, 3.5 * noise))


def beyond_log(replayer: Replayer, forecast: Forecast, settings: Settings) -> Iterator[Finding]:
    """Trust does not reach past the log."""
    observed = replayer.model.observed
    endings = np.array([run.inner["endings"].sum(axis=0) for run in forecast.runs if run.inner is not None])
    most = np.quantile(endings / np.maximum(endings.sum(axis=1, keepdims=True), 1), 0.975, axis=0)
    troubles = {
        "time out": (most[Ending.TIMED_OUT], observed.timeouts / observed.attempts),
        "fail": (most[Ending.FAILED], (observed.unanswered - observed.timeouts) / observed.attempts),
    }
    if new := [verb for verb, (worst, seen) in troubles.items() if worst > _FURTHER * seen + _NEW_TROUBLE]:
        worst, seen = map(show_percent, troubles[new[0]])
        yield Finding(
            "caution",
            f"In some replays {worst} of the attempts {new[0]}, against {seen} in the log. It does not show "
            "how the server bears that.",
        )
    elif settings.load > FAR_LOAD or (settings.load > 1 and not replayer.model.shows_limits):
        yield Finding(
            "caution", f"{settings.load:g} times the recorded load may meet limits that the log never showed."
        )


def of_forecast(replayer: Replayer, forecast: Forecast, settings: Settings) -> Iterator[Finding]:
    yield from beyond_log(replayer, forecast, settings)
    for doubt in doubts_that_matter(forecast, bool((settings.hedge >= 0).any())):
        yield Finding("caution", f"The range spans what the log cannot tell: {doubt.value}.")
    if _EDGE < (storm := forecast.mean("storm")) < 1 - _EDGE:
        yield Finding(
            "caution",
            f"These settings are at the edge: {show_percent(storm)} of the replays ended in a storm, and the "
            "others recovered. Go by the range.",
        )
    elif (spread := np.ptp(np.quantile(forecast.column("success"), (0.025, 0.975)))) > _FAR_APART:
        yield Finding(
            "caution",
            f"Luck matters at these settings: the replays lie up to {100 * spread:.0f} points apart in the "
            "share answered. Go by the range.",
        )
    if forecast.mean("cut"):
        yield Finding(
            "caution",
            f"In some replays retries ran away, and were cut to {RUNAWAY_ATTEMPTS} attempts. The attempts "
            "and p99 may be higher still.",
        )
