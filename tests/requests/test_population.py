"""The estimator on services from a simulator that shares no code with it."""

from dataclasses import replace

import pytest
from pytest import approx  # noqa: PT013

from analyzer.common.model import AnalysisDepth, Change, RequestChanges
from analyzer.results import end_to_end
from benchmarks.population.judge import Truth, figures, judge, model_of
from benchmarks.population.services import Endpoint, Settings, Stretch, draw

POOL = replace(
    draw(0),
    discipline="pool",
    demand="random",
    trouble="none",
    errors="none",
    dead_work="done",
    form="log",
    rate=30,
    duration=60,
    replicas=1,
    workers=4,
    work=0.07,
    sigma=0.4,
    endpoints=(Endpoint("GET /items", 1, 0.07),),
    today=Settings((1.0,), (2,)),
    retry_wait=0.25,
    bursts=(),
    spells=(),
    size=0.5,
)
BURST = (Stretch(20, 26, 2.6),)


@pytest.fixture(autouse=True)
def _fewer_replays(monkeypatch):
    monkeypatch.setattr("analyzer.requests.predict.replay._MOST_RUNS", 32)


def success(model, settings):
    retries = RequestChanges(attempts=settings.attempts[0], load=settings.load)
    found = model.what_if(Change(settings.timeouts[0], retries=retries), force=False)
    return end_to_end.of_outcome(found.predicted).success


@pytest.mark.long
def test_a_fixed_part_of_the_population():
    found = figures([judge(draw(seed), {}, "analyze") for seed in range(100, 108)])
    assert found["Ranges that hold (%)"] >= 85
    assert found["Width, median (points)"] <= 10
    assert found["Off by, mean (points)"] <= 6
    faults = (
        "without a prediction or advice",
        "that miss by 5 points",
        "falsely",
        "Advice that costs 10 points",
    )
    assert {name: found[name] for name in faults} == dict.fromkeys(faults, 0)


@pytest.mark.parametrize(
    ("traits", "key", "value"),
    [
        ({"discipline": "rate limit", "bursts": BURST}, "rate_limit", approx(42, rel=0.02)),
        ({"discipline": "queue timeout", "bursts": BURST}, "queue_timeout", approx(0.45, rel=0.05)),
        ({"discipline": "bounded", "bursts": BURST}, "queue", approx(14, abs=1)),
        ({"discipline": "cache", "spells": (Stretch(20, 20.7, 0),)}, "cache_hits", approx(0.75, abs=0.05)),
        (
            {"discipline": "autoscaled", "replicas": 2, "workers": 2, "bursts": (Stretch(18, 60, 2.3),)},
            "backends",
            6,
        ),
    ],
    ids=lambda each: each["discipline"] if isinstance(each, dict) else "",
)
def test_each_discipline_is_found_and_bears_more_load_as_the_real_one(traits, key, value):
    service = replace(POOL, **traits)
    model, more = model_of(service), service.today._replace(load=1.3)
    assert getattr(model.analyze(AnalysisDepth(replay=False)).requests.server, key) == value
    found = success(model, more)
    assert found.low <= Truth(service, {}).rerun(more).success <= found.high


def test_time_slicing_shows_in_spans_as_it_does_in_a_log():
    service = replace(POOL, discipline="sliced", spells=(Stretch(20, 20.5, 0),), seed=1)
    harsh = Settings((0.3,), (3,))
    real = Truth(service, {}).rerun(harsh).success
    from_log, from_spans = (
        success(model_of(replace(service, form=form)), harsh) for form in ("log", "spans")
    )
    assert real < 0.5
    assert from_spans.value == approx(real, abs=0.1)
    assert from_spans.high - from_spans.low <= from_log.high - from_log.low + 0.05


def test_a_hint_of_a_cache_withholds_yes():
    found = model_of(replace(POOL, discipline="cache", workers=8)).analyze(AnalysisDepth()).requests
    assert (found.safe, "cache" in found.safe_reason) == ("unsure", True)


def test_an_endpoint_that_never_answers_is_named_and_promised_nothing():
    endpoints = (*POOL.endpoints, Endpoint("GET /report", 0.05, float("inf")))
    model = model_of(replace(POOL, endpoints=endpoints, today=Settings((1.0, 1.0), (2, 2))))
    found = model.analyze(AnalysisDepth(replay=False)).requests
    assert (found.safe, "'GET /report'" in found.safe_reason) == ("no", True)
    assert success(model, Settings((5.0,), (3,))).high == approx(found.success, abs=0.02)


def test_users_who_start_one_by_one_are_a_closed_loop():
    service = replace(POOL, demand="users", size=0.9, rate=70)
    found = model_of(service).analyze(AnalysisDepth(replay=False)).requests.clients
    assert found.users[0] == approx(70 * 11 * POOL.work, rel=0.15)


def test_a_burst_into_a_storm_is_no_closed_loop():
    found = (
        model_of(replace(POOL, bursts=(Stretch(15, 22, 3),))).analyze(AnalysisDepth(replay=False)).requests
    )
    assert found.clients.users == (None,)


def test_a_deep_queue_at_a_wide_pool_is_no_single_thread():
    found = model_of(draw(198)).analyze(AnalysisDepth(replay=False)).requests.server
    assert (found.kind, found.workers) == ("workers", 16)


def test_a_queue_timeout_shows_in_a_pause():
    service = replace(POOL, discipline="queue timeout", spells=(Stretch(20, 22, 0), Stretch(40, 42, 0)))
    assert model_of(service).analyze(AnalysisDepth(replay=False)).requests.server.queue_timeout == approx(
        0.45, rel=0.05
    )


@pytest.mark.parametrize("seed", [190, 203], ids=["spans", "log"])
def test_a_server_that_skips_expired_attempts_is_predicted_through_its_overload(seed):
    assert max(prediction.miss for prediction in judge(draw(seed), {}, None).predictions) < 0.02


def test_no_range_is_trusted_where_few_replays_are_like_the_log():
    assert {prediction.level for prediction in judge(draw(1089), {}, None).predictions} == {"caution"}


def test_more_load_on_a_server_that_slices_its_time_is_not_trusted():
    verdict = model_of(draw(1234)).what_if(Change(retries=RequestChanges(load=1.25)), force=False).verdict
    assert (verdict.level, "1.25 times the recorded load" in " ".join(verdict.reasons)) == ("caution", True)


def test_a_log_that_ends_in_a_storm_is_advised_no_more_retries():
    advice = model_of(draw(6)).analyze(AnalysisDepth()).requests.advice.settings["GET /items"]
    assert advice.advised.attempts <= advice.today.attempts
    assert advice.advised.timeout >= advice.today.timeout


def test_lost_attempts_hold_no_worker():
    service = replace(
        POOL, trouble="lost", share=0.03, workers=1, work=0.02, endpoints=(Endpoint("GET /a", 1, 0.02),)
    )
    found = model_of(service).analyze(AnalysisDepth(replay=False)).requests.server
    assert (found.kind, found.workers, found.service) == ("workers", 1, approx(0.02, rel=0.05))
