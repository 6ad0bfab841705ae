"""Tests the model of one hop against its log. `docs/requests.md` lists each test with its limits."""

from collections.abc import Iterator, Sequence

import numpy as np

from analyzer.common.verdict import Finding, grade
from analyzer.requests.calls.log import Log, in_flight, rank_correlation
from analyzer.requests.estimator.fitted import FittedHop
from analyzer.requests.predict.replay import Replayer
from analyzer.support.errors import quoted
from analyzer.support.threads import parallel_map
from analyzer.support.units import plural, show_duration, show_percent
from analyzer.trace.trace import Trace

FEWEST_ANSWERS = 30
_ENOUGH_ATTEMPTS = 500
_ENOUGH_LATENCIES = 10
"""A log should last so many times its p99."""
_IN_REACH = 0.1
"""A deadline is out of reach if under this share of the answers meet it."""
_RUNS = 16
_TIME_BINS = 40
_FEWEST_TIMED = 30
"""The times of fewer timeouts say nothing."""
_MOST_RANKED = 30_000
_PERCENTILES = np.array([0.25, 0.5, 0.9, 0.99])
_SLOW = 0.9
"""A spell at under this share of the usual speed counts."""

# A measure above the first limit earns a caution. Above a second, no model fits.
_TIMER_SPREAD = 0.15
_WORK_WITH_CONCURRENCY = 0.2
_COUNT_MISS = (0.15, 0.6)
_LATENCY_MISS = (0.15, 0.5)
_TIMING_MISS = (0.3, 0.6)
_EVEN_SPACING = (0.05, 0.15)
_LATENCY_WITH_CONCURRENCY = 0.12

NOT_REPLAYED = Finding("caution", "Without replay, nothing has tested whether the model gives back the log.")


def too_short(log: Log) -> Iterator[Finding]:
    answers = log.answered | log.denied
    if answers.sum() < FEWEST_ANSWERS:
        yield Finding(
            "unsupported",
            f"The log holds {plural(int(answers.sum()), 'answer')}, too few to show how the server works. "
            f"Record {_ENOUGH_ATTEMPTS} or more.",
        )
    elif log.start[-1] <= 0 or not (log.number == 0).any():
        yield Finding("unsupported", "All requests start at one moment, so the log shows no demand.")
    elif log.latency[answers].max() <= 0:
        yield Finding("unsupported", "No answer took any time by the log's clock. Record finer times.")


def out_of_reach(log: Log, deadline: np.ndarray) -> Finding | None:
    """Return a finding if hardly any answer meets the deadline, since no timeout makes an answer quicker."""
    if np.mean((log.latency <= deadline[log.edge])[log.answered]) >= _IN_REACH:
        return None
    quickest = show_duration(float(np.quantile(log.latency[log.answered], _IN_REACH)))
    return Finding(
        "unsupported",
        f"No setting can meet a deadline of {show_duration(float(deadline.min()))}: "
        f"even the quickest {show_percent(_IN_REACH)} of the answers took up to {quickest}.",
    )


def guessed_timers(trace: Trace) -> np.ndarray:
    """Return which clients' timeouts have no length in the log."""
    return np.isin(trace.nodes, trace.metadata.get("unknown_timers", []))


def of_source(trace: Trace, stated: np.ndarray) -> Iterator[Finding]:
    """Yield what the log's format cannot show. `stated` is each client's timeout, or NaN."""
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


def of_fit(fitted: FittedHop, names: Sequence[str]) -> Iterator[Finding]:
    """Yield the tests that need no replay. `names` has one for each edge."""
    yield from _of_log(fitted)
    yield from _of_clients(fitted, names)
    if fitted.ensemble.routes.absent:
        yield Finding(
            "caution",
            "Back ends came or went. Replays keep those times, but an autoscaler would act on the new load.",
        )
    if fitted.traffic.sampled:
        text = "The log is a sample, which hides how attempts queued. Record all of a bad stretch."
        yield Finding("caution", text)
        return
    correlation = fitted.server.concurrency_correlation
    yield Finding(
        grade(abs(correlation), _WORK_WITH_CONCURRENCY),
        f"The work of an attempt seems to {'grow' if correlation > 0 else 'shrink'} with the attempts in "
        f"flight (a rank correlation of {correlation:.2f}), which no discipline of the model does.",
    )
    yield from _of_spells(fitted)


def _of_log(fitted: FittedHop) -> Iterator[Finding]:
    log = fitted.log
    served = fitted.server_log.log
    if log.count < _ENOUGH_ATTEMPTS:
        text = f"The log holds only {plural(log.count, 'attempt')}; record {_ENOUGH_ATTEMPTS} or more."
        yield Finding("caution", text)
    elif fitted.demand.duration < _ENOUGH_LATENCIES * np.quantile(served.end - served.opened, 0.99):
        text = "The log is short beside its slowest requests, so a storm has little time to show."
        yield Finding("caution", text)
    if not fitted.facts.linked and not log.answered.all():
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


def _of_clients(fitted: FittedHop, names: Sequence[str]) -> Iterator[Finding]:
    log = fitted.log
    policies = fitted.policies
    timeouts = np.bincount(log.edge[log.timed_out], minlength=len(names))
    weighted = policies.timer_spread * timeouts
    spread = weighted.sum() / max(timeouts.sum(), 1)
    yield Finding(
        grade(spread, _TIMER_SPREAD),
        f"Attempts timed out up to {show_percent(spread)} away from their client's timeout, those of "
        f"{quoted(names[weighted.argmax()])} most. The model gives each client one timeout.",
    )
    could_retry = (timeouts > 0) & (policies.edges["attempts"] > 1)
    retried = policies.edges["after_timeout"][could_retry].min(initial=1.0)
    if 0 < retried < 0.9:
        yield Finding(
            "caution",
            f"A client retried only {show_percent(retried)} of the timeouts that it could have, as a retry "
            "budget or a deadline would make it. The model keeps that share, whatever the load.",
        )


def _of_spells(fitted: FittedHop) -> Iterator[Finding]:
    """Slow spells are replayed at their times, whatever the settings. That is wrong if load brings them
    on."""
    start = fitted.demand.start
    duration = fitted.demand.duration
    cancels = fitted.server.likeliest_cancels(set())
    for host in fitted.server.hosts:
        speed = host.locks_and_speed(cancels)[1].even
        is_slow = speed._replace(value=(speed.value < _SLOW).astype(float))
        slow_seconds = float(np.diff(is_slow.integral(np.array([0.0, duration])))[0])
        expected = slow_seconds / duration * len(start)
        seen = is_slow.at(start).sum()
        is_clearly_more = seen - expected > max(0.3 * expected, 5 * np.sqrt(expected))
        if is_clearly_more and seen > 0.02 * len(start):
            yield Finding(
                "caution",
                f"The server was slow just when demand was high ({seen / expected:.1f} times the usual). If "
                "load slows it, more load or more retries will do more harm than this says.",
            )
            return


def of_replay(fitted: FittedHop, replayer: Replayer) -> Iterator[Finding]:
    """Yield the tests of whether replays at today's settings give back the log."""

    def replayed_log(place: int) -> Log:
        return replayer.run(place, replayer.today, record=True)[0].log()

    runs = list(parallel_map(replayed_log, range(min(len(replayer.samples), _RUNS))))
    if replayer.observed.storm:
        text = "The log ends in a storm, and timeouts hide what the server did from its start on."
        yield Finding("caution", text)
    log = fitted.log
    findings = [*_of_counts(log, runs), _of_latencies(log, runs)]
    if log.timed_out.sum() >= _FEWEST_TIMED:
        findings.append(_of_timing(log, runs, fitted.demand.duration))
    if not (fitted.blur or fitted.traffic.sampled):
        findings += _of_hidden_queue(log, runs)
    yield from with_fallback(findings, replayer)


def with_fallback(findings: list[Finding], replayer: Replayer) -> Iterator[Finding]:
    """Yield the findings as cautions at worst. If one says that no model fits, the plain hypotheses join the
    replays, so the log gets wide ranges and not a refusal."""
    if any(finding.level == "unsupported" for finding in findings):
        replayer.add_plain_hypotheses()
        yield Finding(
            "caution",
            "No model gives back the log, so the ranges also span a server whose latency ignores load, and "
            "one near its limit.",
        )
    elif np.median([draw.miss for draw in replayer.samples]) > 1:
        text = "Few replays at today's settings are like the log, so the model may have missed a cause."
        yield Finding("caution", text)
    for finding in findings:
        yield finding._replace(level="caution") if finding.level == "unsupported" else finding


def _of_counts(log: Log, runs: list[Log]) -> Iterator[Finding]:
    for name, noun in (("timed_out", "timeouts"), ("failed", "failures")):
        seen = int(getattr(log, name).sum())
        replayed = np.array([getattr(run, name).sum() for run in runs])
        allowance = 20 + 0.005 * log.count  # So that a few more count for little.
        yield Finding(
            grade(outside(seen, replayed) / (seen + allowance), *_COUNT_MISS),
            f"Replays at today's settings give {replayed.min():,} to {replayed.max():,} {noun}, and the log "
            f"has {seen:,}.",
        )


def _of_latencies(log: Log, runs: list[Log]) -> Finding:
    levels = _PERCENTILES[(1 - _PERCENTILES) * log.answered.sum() >= 10]

    def percentiles(attempts: Log) -> np.ndarray:
        return np.quantile(np.r_[attempts.latency[attempts.answered], 0.0], levels)

    seen = percentiles(log)
    replayed = np.array([percentiles(run) for run in runs]).T
    misses = [
        outside(value, others) / max(value, 0.005) for value, others in zip(seen, replayed, strict=True)
    ]
    worst = int(np.argmax(misses))
    usual = float(np.median(replayed[worst]))
    return Finding(
        grade(misses[worst], *_LATENCY_MISS),
        f"In the log {show_percent(levels[worst])} of the answers came within {show_duration(seen[worst])}, "
        f"but in replays at today's settings within about {show_duration(usual)}.",
    )


def _of_timing(log: Log, runs: list[Log], duration: float) -> Finding:
    def over_time(attempts: Log) -> np.ndarray:
        return np.histogram(attempts.start[attempts.timed_out], _TIME_BINS, (0, duration))[0]

    seen = over_time(log)
    replayed = [over_time(run) for run in runs]

    def unmatched(counts: np.ndarray) -> float:
        """Return the share of these timeouts that came at times when no other replay had as many."""
        most = np.max([other for other in replayed if other is not counts], axis=0)
        return float(np.maximum(counts - most, 0).sum() / max(counts.sum(), seen.sum()))

    # Chance alone sets each replay apart from the others by some share, and the log may have as much.
    by_chance = max(map(unmatched, replayed))
    text = f"{show_percent(unmatched(seen))} of the log's timeouts came at times when no replay had as many."
    return Finding(grade(unmatched(seen) - by_chance, *_TIMING_MISS), text)


def _of_hidden_queue(log: Log, runs: list[Log]) -> Iterator[Finding]:
    """A queue that is served in another order can pass for a long tail. But it spaces its answers evenly, and
    its latencies grow with the attempts in flight."""
    bunching, correlation = np.array(list(parallel_map(_signs_of_a_queue, [log, *runs]))).T
    yield Finding(
        grade(bunching[1:].min() - bunching[0], *_EVEN_SPACING),
        "Answers came more evenly spaced than in any replay, as from a queue that is not served in order of "
        "arrival.",
    )
    yield Finding(
        grade(correlation[0] - correlation[1:].max(), _LATENCY_WITH_CONCURRENCY),
        "Latency grew with the attempts in flight more than in any replay, so load may do more harm than "
        "this says.",
    )


def _signs_of_a_queue(log: Log) -> tuple[float, float]:
    """Return the share of short gaps between answers, and the rank correlation of latency with
    concurrency."""
    log = log.take(slice(_MOST_RANKED))
    if log.answered.sum() < 3:
        return 0.0, 0.0
    gaps = np.diff(np.sort(log.end[log.answered]))
    concurrency = in_flight(log.start, log.end, log.start)
    correlation = rank_correlation(log.latency[~log.failed], concurrency[~log.failed])
    return float(np.mean(gaps < np.median(gaps) / 2)), correlation


def outside(value: float, others: np.ndarray) -> float:
    """Return how far the value lies outside the range of the others."""
    return float(max(others.min() - value, value - others.max(), 0.0))
