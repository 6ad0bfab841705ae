"""The simulator against queueing theory, and against slow, obvious twins."""

import math

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from analyzer.requests.calls.log import in_flight
from analyzer.requests.estimator.disciplines import DISCIPLINES
from analyzer.requests.estimator.disciplines.discipline import Visits
from analyzer.requests.system.parts import SERVICE_POINTS
from analyzer.support.errors import InputError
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


def test_a_rate_limit_admits_its_rate_and_its_burst():
    server = {"workers": 8, "service": 0.01, "rate_limit": {"rate": 20, "burst": 100}}
    log = log_of(scenario(server, PATIENT | {"attempts": 1}, duration=100))
    assert log.answered[:100].all()
    assert log.answered.sum() == approx(20 * 100 + 100, abs=5)


def test_a_queue_timeout_rejects_what_has_waited_so_long():
    server = {"workers": 1, "service": 0.03, "sigma": 0, "queue_timeout": "200ms"}
    log = log_of(scenario(server, PATIENT | {"attempts": 1}, duration=60))
    assert log.failed.mean() == approx(1 - 1 / (50 * 0.03), abs=0.03)
    assert log.latency[log.failed] == approx(0.2)
    assert log.latency[log.answered].max() <= 0.23 + 1e-9
    with pytest.raises(InputError, match=r"server\.queue_timeout: nothing waits"):
        scenario(server | {"kind": "sliced"})


def test_back_ends_come_and_go_by_their_schedule():
    scaling = [{"at": "40s", "backends": 2}, {"at": "20s", "backends": 3}]
    log = log_of(scenario({"service": 0.01, "scaling": scaling}, PATIENT, duration=60))
    assert [set(log.server[log.start // 20 == third]) for third in range(3)] == [{0}, {0, 1, 2}, {0, 1}]


def test_a_cache_hits_as_often_as_theory_gives_and_is_cold_after_a_flush():
    cache = {"keys": 250, "ttl": "20s", "hit_latency": "2ms", "flush_at": "200s"}
    log = log_of(scenario({"workers": 8, "service": 0.05, "cache": cache}, PATIENT, duration=210))
    hit = np.isclose(log.latency, 0.002)
    lookups_of_a_key = 50 * 20 / 250
    assert hit[log.start < 200].mean() == approx(lookups_of_a_key / (1 + lookups_of_a_key), abs=0.02)
    assert hit[log.start < 5].mean() > 0.7 > 0.2 > hit[log.start // 1 == 200].mean()
