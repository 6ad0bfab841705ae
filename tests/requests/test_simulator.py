"""The simulator against queueing theory, and against slow, obvious twins."""

import math

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from analyzer.requests.calls.log import in_flight
from analyzer.requests.estimator.disciplines import DISCIPLINES
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.system.parts import SERVICE_POINTS
from tests.requests.systems import PAUSES, log_of, scenario

PATIENT = {"timeout": 1000, "rate": 50}


def exponential(server, mean, node=PATIENT):
    made = scenario(server | {"service": mean}, node, duration=2000)
    made.system.work.stages["work"] = -mean * np.log(1 - (np.arange(SERVICE_POINTS) + 0.5) / SERVICE_POINTS)
    return log_of(made)


@pytest.mark.parametrize("workers", [1, 4])
def test_the_mean_latency_of_a_pool_is_erlangs(workers):
    load, mean = 0.6 * workers, 0.6 * workers / 50
    full = load**workers / math.factorial(workers) / 0.4
    waits = full / (full + sum(load**count / math.factorial(count) for count in range(workers)))
    assert exponential({"workers": workers}, mean).latency.mean() == approx(
        mean + waits * mean / (0.4 * workers), rel=0.03
    )


def test_time_slicing_has_the_same_mean_latency_for_any_distribution():
    for sigma in (0, 1):
        log = log_of(scenario({"kind": "sliced", "service": 0.012, "sigma": sigma}, PATIENT, duration=2000))
        assert log.latency.mean() == approx(0.012 / 0.4, rel=0.04)


def test_a_bounded_queue_rejects_the_share_that_theory_gives():
    log = exponential({"workers": 1, "queue": 3}, 0.018, PATIENT | {"attempts": 1})
    assert log.failed.mean() == approx(0.9**4 * 0.1 / (1 - 0.9**5), rel=0.04)


def test_users_obey_littles_law():
    log = log_of(
        scenario({"workers": 2, "service": 0.05}, {"users": 20, "think": 0.5, "timeout": 100}, duration=500)
    )
    assert log.count / 500 * (0.5 + log.latency.mean()) == approx(20, rel=0.02)
    assert in_flight(log.start, log.end, log.start).max() < 20


@pytest.mark.parametrize("drops", [False, True])
def test_a_pool_with_retries_equals_a_plain_loop(drops):
    server = {"workers": 2, "service": 0.06, "sigma": 0, "drops_expired": drops}
    log, free = (
        log_of(scenario(server, {"timeout": 0.2, "attempts": 3, "retry_jitter": 0}, duration=20)),
        [0.0, 0.0],
    )
    assert 0.05 < log.timed_out.mean() < 0.95
    for start, end in zip(log.start, log.end, strict=True):
        begins = max(start, min(free))
        if not (drops and begins >= start + 0.2):
            free[free.index(min(free))] = begins + 0.06
        assert end == approx(min(begins + 0.06, start + 0.2))
    retries = np.flatnonzero(log.previous >= 0)
    assert log.start[retries] - log.end[log.previous[retries]] == approx(
        0.5 * 2.0 ** (log.number[retries] - 1)
    )
    assert (log.last == (log.answered | (log.number == 2))).all()


@pytest.mark.parametrize("kind", ["workers", "sliced"])
def test_each_kind_reads_back_the_service_times_that_it_simulated(kind):
    log = log_of(
        scenario(
            {"kind": kind, "workers": 3, "service": 0.05, "sigma": 0, "delay": 0.01}, PATIENT, duration=20
        )
    )
    served = DISCIPLINES[kind].serve(
        Visits(log.start, log.end, log.timed_out, log.number == 0, np.ones(log.count), log.end), 3, 0.01
    )
    assert served.waited.mean() > 0.3
    assert served.service == approx(0.05)


@pytest.mark.parametrize("kind", list(DISCIPLINES))
def test_nothing_is_answered_in_a_pause(kind):
    made = scenario({"kind": kind, "service": 0.01, "spells": PAUSES}, PATIENT)
    assert (made.system.conditions[0].speed.value == 0).sum() >= 3
    assert made.system.conditions[0].speed.at(log_of(made).end - 1e-9).all()


def test_a_budget_bounds_the_retries():
    log = log_of(
        scenario({"service": 0.01, "failure_share": 0.5}, {"retry_budget": 0.1, "attempts": 5}, duration=300)
    )
    assert (log.number > 0).sum() / (log.number == 0).sum() == approx(0.1 * 310 / 300, rel=0.02)
