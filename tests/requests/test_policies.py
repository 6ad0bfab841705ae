"""Hedges, deadlines, breakers, pools, cancellation and locks: in the engine, and as a log shows them."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import analyzer
from analyzer.assess import Reading, fit
from analyzer.common.model import Change, RequestChanges
from analyzer.requests.calls.log import in_flight
from analyzer.trace.spans import Ending
from tests.requests.systems import BURSTS, SPELLS, log_of, rerun, scenario

SLOW = {"kind": "no_queue", "service": 1.0, "sigma": 0}
RARE = {"rate": 0.2, "retry_wait": 0}
POOL = {"workers": 4, "service": 0.06, "spells": SPELLS}


def test_a_hedge_goes_out_beside_the_first_attempt_and_loses_to_it():
    log = log_of(scenario(SLOW, RARE | {"timeout": 5, "hedge": 0.3}))
    hedges = log.number == 1
    assert 2 * hedges.sum() == log.count
    assert (log.start - log.opened)[hedges] == approx(0.3)
    assert log.end - log.opened == approx(1.0)
    assert (log.ending == np.where(hedges, Ending.CANCELLED, Ending.ANSWERED)).all()


def test_a_deadline_cuts_the_last_attempt_short():
    log = log_of(scenario(SLOW, RARE | {"timeout": 0.4, "attempts": 9, "deadline": 1.0}))
    assert log.latency == approx(np.array([0.4, 0.4, 0.2])[log.number])


def test_an_open_breaker_lets_one_attempt_through_after_each_rest():
    breaker = {"failures": 5, "rest": 2}
    log = log_of(scenario(SLOW, {"timeout": 0.1, "attempts": 1, "breaker": breaker}))
    probes = log.start[log.timed_out & (log.start > 2)]
    assert np.diff(probes).min() >= 2.1
    assert len(probes) == approx(88 / (2.1 + 1 / 30), abs=1)
    assert not log.latency[log.failed].any()


def test_a_clients_pool_bounds_what_is_answered():
    log = log_of(scenario(SLOW, {"timeout": 1000, "rate": 5, "pool": 3}, duration=20))
    assert np.sort(log.end)[3:] - np.sort(log.end)[:-3] == approx(1.0, abs=0.7)
    assert in_flight(np.sort(log.end) - 1 + 1e-9, log.end, log.end).max() == 3


def test_work_that_is_aborted_frees_its_worker_at_the_timeout():
    server = {"service": 0.01, "sigma": 0, "slow_share": 0.02, "slow": [50, 50]}
    answered = [
        log_of(scenario(server | {"cancels": each}, {"timeout": 0.2})).answered.mean()
        for each in (False, True)
    ]
    assert answered[0] < 0.1 < 0.9 < answered[1]


def fitted(made):
    return analyzer.analyze(made.trace(), replay=False).requests


@pytest.mark.parametrize(
    ("node", "key", "value"),
    [
        ({"attempts": 3, "deadline": 1.2, "retry_wait": 0.1}, "deadline", approx(1.2, rel=0.02)),
        ({"breaker": {"failures": 8, "rest": 2}}, "breaker", 8),
        ({"hedge": 0.3}, "hedge", approx(0.3, rel=0.02)),
        ({"retry_on": ["error"]}, "retry_timeouts", False),
    ],
)
def test_a_policy_is_read_from_the_log(node, key, value):
    found = fitted(scenario(POOL | {"drops_expired": True, "failure_share": 0.02}, node))
    assert getattr(found.settings["api"], key) == value


def test_a_single_thread_and_locks_are_told_from_a_slow_pool():
    pauses = {"gap": [4, 10], "length": [0.3, 1.0]}
    thread = scenario({"kind": "single_thread", "service": 0.05, "turn": 0.002, "spells": pauses})
    locks = {"workers": 8, "service": 0.04, "cancels": True, "locks": SPELLS | {"share": 0.2}}
    del locks["locks"]["factor"]
    assert fitted(thread).server.kind == "single_thread"
    assert [fitted(scenario(server)).server.locks >= 3 for server in (locks, POOL)] == [True, False]


def test_each_endpoint_has_its_own_timeout_and_a_post_is_not_retried():
    endpoints = [
        {"name": "GET /items", "share": 6, "service": 0.02, "timeout": 0.4},
        {"name": "GET /search", "share": 3, "service": 0.1, "timeout": 0.8},
        {"name": "POST /orders", "share": 1, "service": 0.15, "timeout": 0.6, "attempts": 1},
    ]
    found = fitted(
        scenario(POOL | {"spells": SPELLS | {"factor": 6}, "drops_expired": True}, endpoints=endpoints)
    )
    assert {name: (one.timeout, one.attempts) for name, one in found.settings.items()} == {
        one["name"]: (approx(one["timeout"]), one.get("attempts", 2)) for one in endpoints
    }
    assert found.server.workers == 4


TAIL = {"kind": "no_queue", "service": 0.03, "slow_share": 0.05, "slow": [0.5, 2]}
BUSY = {"workers": 3, "service": 0.05}


@pytest.mark.parametrize(
    ("server", "change", "then"),
    [
        (TAIL, {"hedge": 0.1}, ({}, {"hedge": 0.1})),
        (BUSY, {"hedge": 0.1}, ({}, {"hedge": 0.1})),
        (BUSY, {"deadline": 0.4}, ({}, {"deadline": 0.4})),
        (BUSY, {"set_workers": 2}, ({"workers": 2}, {})),
        (BUSY, {"cancel": True, "load": 1.3}, ({"cancels": True}, {"rate": 39})),
    ],
    ids=["a hedge that helps", "a hedge that harms", "deadline", "workers", "cancel"],
)
def test_each_option_is_predicted(server, change, then):
    bursts = BURSTS | {"factor": 2.3}
    real = rerun(scenario(server | then[0], then[1], bursts=bursts))
    model = fit(
        scenario(server, bursts=bursts).trace(),
        Reading(analyzer.Parameters(timeout=0.7, drops_expired=False)),
    )
    found = model.what_if(
        Change(None, retries=RequestChanges(attempts=2, **change)), False
    ).predicted.requests
    assert (found.storm >= 0.5, found.success.value) == (real.storm, approx(real.success, abs=0.04))
    assert found.p99.value == approx(real.p99, rel=0.3)


def test_a_hedge_is_not_trusted_where_no_retry_shows_whether_a_slow_request_stays_slow():
    found = analyzer.whatif(scenario(TAIL, {"timeout": 5}).trace(), hedge=0.1)
    assert found.predicted.requests.p99.low < 0.2 < 1 < found.predicted.requests.p99.high
    assert "whether the retry of a slow attempt is slow too" in " ".join(found.verdict.reasons)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_longer_timeout_behind_a_breaker_lies_in_its_range(seed):
    node = {"rate": 40, "breaker": {"failures": 10, "rest": 3}}
    today, then = (scenario(POOL, node | {"timeout": timeout}, seed=seed) for timeout in (0.6, 1.2))
    found = analyzer.whatif(today.trace(), scale=2).predicted.requests.success
    assert found.low <= rerun(then).success <= found.high


def test_a_derivative_is_possible_or_says_why_there_is_none():
    for seed in range(4):
        found = fitted(scenario(POOL | {"service": 0.075}, {"attempts": 3}, seed=seed))
        (slope,) = found.ipa.timeouts
        assert found.ipa.fails if slope is None else -0.1 * 0.7 * slope <= found.timeouts
