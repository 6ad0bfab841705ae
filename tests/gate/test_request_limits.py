"""A change of settings that loses headroom or success fails the gate."""

import json

import pyarrow.parquet as pq
import pytest

import analyzer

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


def test_more_attempts_lose_headroom_before_they_lose_requests(failed):
    assert failed(LIMITS) == set()
    assert {"min_load_headroom", "min_pause_headroom"} & failed(LIMITS, "attempts = 2", "attempts = 6")
    assert len(failed(LIMITS, "workers = 4", "workers = 2")) == 6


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
