"""A change of settings that loses headroom or success fails the gate."""

import json

import pyarrow.parquet as pq
import pytest

import analyzer
from analyzer.gate.request_limits import judge
from tests.requests.logs import service_log

LIMITS = """
min_success = 0.98
max_p99 = "3s"
max_attempts_per_request = 1.1
max_storm = 0.1
min_load_headroom = 1.2
min_pause_headroom = "2s"
"""


@pytest.fixture
def failed(samples, tmp_path):
    def failed(limits, old="", new=""):
        (tmp_path / "service.toml").write_text((samples / "service.toml").read_text().replace(old, new))
        (tmp_path / "rules.toml").write_text(f'[[rules]]\nscenario = "service.toml"\n{limits}')
        return {check.limit for check in analyzer.check(tmp_path / "rules.toml").checks if not check.passed}

    return failed


@pytest.mark.usefixtures("few_replays")
def test_more_attempts_lose_headroom_before_they_lose_requests(failed):
    assert failed(LIMITS) == set()
    assert {"min_load_headroom", "min_pause_headroom"} & failed(LIMITS, "attempts = 2", "attempts = 6")
    assert len(failed(LIMITS, "workers = 4", "workers = 2")) == 6


@pytest.mark.usefixtures("few_replays")
def test_a_baseline_guards_success_and_headroom(cli, failed, samples, tmp_path):
    analyzer.simulate(samples / "service.toml", tmp_path / "log.parquet")
    assert json.loads(pq.read_metadata(tmp_path / "log.parquet").metadata[b"ipa_analyzer"])["format"] == 2
    (tmp_path / "saved.json").write_text(cli("analyze", tmp_path / "log.parquet", "--json").out)
    assert failed('baseline = "saved.json"') == set()
    assert failed('baseline = "saved.json"', "attempts = 2", "attempts = 6") == {"baseline"}


def test_other_traffic_fails_these_limits_and_says_why(samples, tmp_path):
    (tmp_path / "rules.toml").write_text(
        f'[[rules]]\ntrace = "{samples / "heavy_tail.parquet"}"\nmin_success = 0.5'
    )
    (check,) = analyzer.check(tmp_path / "rules.toml").checks
    assert (check.passed, check.message) == (False, "this limit needs a log of requests")


@pytest.mark.parametrize(
    ("old", "new", "place"),
    [
        ("rate = 30", "rate = 1e12", "nodes[1].rate"),
        ("rate = 30", "", "nodes[1]"),
        ('"40ms"', "0", "server.service"),
        ('"batch"', '"web"', "nodes"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_place(failed, old, new, place):
    with pytest.raises(analyzer.InputError) as refused:
        failed(LIMITS, old, new)
    assert refused.value.place == place


@pytest.fixture
def judged(tmp_path):
    def judged(table, limits):
        table.write_csv(tmp_path / "log.csv")
        (tmp_path / "rules.toml").write_text(f'[[rules]]\ntrace = "log.csv"\n{limits}')
        return {
            one.limit: (one.passed, one.message) for one in analyzer.check(tmp_path / "rules.toml").checks
        }

    return judged


@pytest.mark.usefixtures("fewest_replays")
def test_an_outage_that_passed_fails_every_limit_on_storms(judged):
    limits = "max_storm = 0.9\nmin_load_headroom = 0.1\nmin_pause_headroom = 0\nmin_success = 0.5"
    found = judged(service_log(120, speed=[(30, 15, 0.001)], attempts=1), limits)
    assert found.pop("min_success")[0]
    assert all(not passed and "has an outage" in message for passed, message in found.values())


@pytest.mark.usefixtures("few_replays")
def test_headroom_follows_the_bad_end_of_its_range():
    found = analyzer.analyze(service_log(60))
    load = found.requests.headroom.load
    assert load.low < load.value
    assert judge(found, "min_load_headroom", load.low, None)[0]
    assert not judge(found, "min_load_headroom", load.value, None)[0]


@pytest.mark.usefixtures("fewest_replays")
def test_a_limit_that_the_log_cannot_decide_fails(judged):
    assert (
        "never shows the server"
        in judged(service_log(60, workers=500), "min_load_headroom = 2")["min_load_headroom"][1]
    )
    unlinked = service_log(60, speed=[(20, 3, 0.001)]).drop("request_id", "attempt")
    assert (
        "retries do not show"
        in judged(unlinked, "max_attempts_per_request = 3")["max_attempts_per_request"][1]
    )


def test_limits_for_an_endpoint(judged):
    table = service_log(60)
    assert judged(table, 'endpoint = "/items/*"\nmax_p99 = "300ms"')["max_p99"][0]
    passed, message = judged(table, 'endpoint = "/*"\nmax_p99 = "300ms"')["max_p99"]
    assert (passed, "/search" in message, "/items" in message) == (False, True, False)
    with pytest.raises(analyzer.InputError, match=r"nearest.*/search"):
        judged(table, 'endpoint = "/serch"\nmin_success = 0.5')
    with pytest.raises(analyzer.InputError, match="of the whole trace"):
        judged(table, 'endpoint = "/search"\nmax_storm = 0.5')


def test_a_baseline_allows_for_noise_and_not_for_a_new_outage(judged, tmp_path):
    def run(seed, length=2):
        return service_log(120, speed=[(30, length, 0.001), (70, 2, 0.001)], attempts=1, seed=seed)

    reports = [analyzer.analyze(run(seed), replay=False).to_dict() for seed in range(4)]
    (tmp_path / "saved.json").write_text(json.dumps(max(reports, key=lambda one: one["requests"]["success"])))
    strict = 'baseline = "saved.json"\nmax_regression = 0'
    assert all(judged(run(seed), strict)["baseline"][0] for seed in range(4))
    assert not judged(run(1, 6), strict)["baseline"][0]
    assert not judged(run(1, 6), f'{strict}\nendpoint = "/search"')["baseline"][0]
    assert "no outage" in judged(run(1, 12), 'baseline = "saved.json"\nmax_regression = 1')["baseline"][1]
