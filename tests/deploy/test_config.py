"""What `tune --config` advises, and what it leaves alone."""

import json
import re

import polars as pl
import pytest
import yaml

import analyzer
from analyzer.common.tools import TOOLS, rpc_of, tool_of_log
from tests.deploy.logs import SITE, lossy_log

pytestmark = pytest.mark.usefixtures("fewest_replays")

ROUTING = re.compile(
    r"\b(location|proxy_pass|server\s+\w+\s+\d|use_backend|path(_reg|_beg)?\b(?<!:path))|"
    r"^\W*(match|route|routes|cluster|destination|hosts?):",
    re.M,
)


def live_lines(config):
    return [line for line in config.splitlines() if line and not line.startswith("#")]


def nginx_log(file, servers):
    """One try of 1 s, which one request in 25 runs out of."""
    lines = []
    for number in range(500):
        status, took = (504, 1.0) if number % 25 == 7 else (200, 0.02 + number * 7 % 30 / 1000)
        lines.append(
            f'127.0.0.1 - - [21/Sep/2026:14:13:20 +0000] "GET /admin/users HTTP/1.1" {status} 2 "-" "-" '
            f"msec={1790000000 + number * 0.37 + took:.3f} rt={took:.3f} "
            f'ua="10.0.0.{number % servers}:80" us="{status}" urt="{took:.3f}"\n'
        )
    file.write_text("".join(lines))
    return file


@pytest.mark.parametrize("tool", TOOLS)
def test_no_part_holds_a_route_and_all_say_whose_retries_they_replace(tmp_path, tool):
    tuned = analyzer.tune(lossy_log(tmp_path / "log.csv"), config=tool)
    assert tuned.config_parts
    assert not [part.text for part in tuned.config_parts if ROUTING.search(part.text)]
    assert re.search("second layer of retries|drop the callers' own retries", " ".join(tuned.config_notes))


@pytest.mark.parametrize("tool", ["envoy", "istio", "grpc"])
def test_each_advised_timeout_of_a_graph_is_in_its_config(cli, samples, tool):
    result = json.loads(
        cli("tune", samples / "shop.otlp.jsonl.gz", "--to", "35s", "--config", tool, "--json").out
    )
    advised = {name: advice["advised"]["timeout"] for name, advice in result["advice"].items()}
    if tool == "grpc":
        channels = [
            each for callees in json.loads(result["config"])["callers"].values() for each in callees.values()
        ]
        written = {name: time for channel in channels for name, time in channel["callDeadlines"].items()}
    else:
        policy, key = ("retry_policy", "per_try_timeout") if tool == "envoy" else ("retries", "perTryTimeout")
        documents = zip(result["config_parts"], yaml.safe_load_all(result["config"]), strict=False)
        written = {part["names"][0]: time for part, each in documents if (time := each[policy].get(key))}
    assert len(written) >= 3
    assert written == {name: f"{timeout:g}s" for name, timeout in advised.items() if timeout}


def test_nginx_with_one_server_is_advised_one_try_by_every_command(cli, tmp_path):
    log = nginx_log(tmp_path / "access.log", servers=1)
    config = cli("tune", log, "--config", "nginx", "--deadline", "3s").out
    assert "# In each location that passes ordinary requests" in config  # A WebSocket inherits nothing.
    assert live_lines(config)[1:] == ["proxy_next_upstream error;"]
    assert analyzer.analyze(log).requests.advice.attempts == analyzer.tune(log).attempts == (1,)


def test_nginx_tries_each_server_once_retries_no_status_and_keeps_its_servers_in_use(tmp_path):
    tuned = analyzer.tune(nginx_log(tmp_path / "access.log", servers=2), deadline=3)
    timeout, causes, tries = live_lines(tuned.config)
    assert (causes, tries) == ("proxy_next_upstream error timeout;", "proxy_next_upstream_tries 2;")
    assert int(re.fullmatch(r"proxy_read_timeout (\d+)ms;", timeout)[1]) >= 1000


def test_nginx_s_methods_of_one_path_share_their_timeout(tmp_path):
    log = lossy_log(tmp_path / "log.csv", {"GET /a": (0.2, 3), "POST /a": (2.0, 1), "GET /b": (0.2, 3)})
    timeouts = {
        name: each.advised.timeout for name, each in analyzer.tune(log, config="nginx").advice.items()
    }
    assert timeouts["GET /a"] == timeouts["POST /a"] >= 2 > timeouts["GET /b"]


def test_haproxy_has_one_count_for_all_that_it_retries(tmp_path):
    log = lossy_log(tmp_path / "log.csv", {"GET /a": (0.2, 5), "GET /b": (0.2, 2), "POST /c": (0.2, 1)})
    attempts = {
        name: each.advised.attempts for name, each in analyzer.tune(log, config="haproxy").advice.items()
    }
    assert attempts["GET /a"] == attempts["GET /b"] > attempts["POST /c"] == 1


def test_a_tool_that_cannot_match_today_s_callers_says_so(tmp_path):
    tuned = analyzer.tune(
        lossy_log(tmp_path / "log.csv", {"GET /a": (0.3, 3)}, servers=1), upper=0.3, config="nginx"
    )
    assert set(tuned.attempts) == {1}
    assert tuned.predicted.requests.success.value == pytest.approx(0.7, abs=0.08)
    assert "worse than theirs on the recorded traffic" in " ".join(tuned.verdict.reasons)
    assert "Verdict: caution" in tuned.config


@pytest.mark.parametrize("tool", ["nginx", "haproxy", "envoy", "istio"])
def test_what_was_left_out_keeps_its_settings(cli, tmp_path, tool):
    done = cli("tune", lossy_log(tmp_path / "log.csv"), "--exclude", "GET /report", "--config", tool)
    assert live_lines(done.out) == []
    assert ("GET /quick" in done.out, "GET /report" in done.out) == (True, False)


def test_the_whole_server_gets_no_shorter_timeout_than_today_s(tmp_path):
    endpoints = SITE | {"GET /quick": SITE["GET /report"]}
    tuned = analyzer.tune(lossy_log(tmp_path / "log.csv", endpoints), upper=0.55, config="envoy")
    assert max(advice.advised.timeout for advice in tuned.advice.values()) <= 0.55
    assert tuned.server_wide.setting.timeout == pytest.approx(0.6)
    assert not tuned.server_wide.is_whole_advice


def test_a_long_poll_is_not_cut_short(tmp_path):
    log = pl.read_csv(lossy_log(tmp_path / "log.csv"))
    polls = log.filter(pl.col("attempt") == 1, pl.col("endpoint") == "GET /quick").with_columns(
        end_s=pl.col("start_s") + 30,
        request_id=pl.col("request_id") + 10_000,
        outcome=pl.lit("ok"),
        endpoint=pl.lit("GET /updates/poll"),
    )
    tuned = analyzer.tune(pl.concat([log, polls]).sort("start_s"), deadline=3, config="envoy")
    assert (tuned.server_wide, live_lines(tuned.config)) == (None, [])
    assert {name for part in tuned.config_parts for name in part.names} == set(SITE)
    assert "answered within 3 s" in tuned.config


def test_istio_retries_nothing_that_reached_a_server_unless_an_entry_is_for_one_method(tmp_path):
    tuned = analyzer.tune(lossy_log(tmp_path / "log.csv", {"GET /a": (0.3, 3)}), config="istio")
    (own,) = (yaml.safe_load(part.text) for part in tuned.config_parts if part.names)
    assert "reset" not in "".join(live_lines(tuned.config))
    assert "reset" in own["retries"]["retryOn"]
    assert own["retries"]["attempts"] == tuned.advice["GET /a"].advised.attempts - 1


def test_the_reference_logs(cli, reference_data):
    harm = reference_data / "harm"
    site = cli("tune", harm / "nginx_site.log.gz", "--config", "nginx").out
    assert live_lines(site) == ["proxy_read_timeout 1000ms;", "proxy_next_upstream error;"]
    flags = "--time-unit", "s", "--config", "envoy", "--json"
    assert (
        live_lines(
            cli("tune", harm / "exclude_catch_all.csv.gz", *flags[:-1], "--exclude", "GET /report").out
        )
        == []
    )
    odd = json.loads(cli("tune", harm / "nginx_paths.csv.gz", *flags).out)
    named = {name for part in odd["config_parts"] for name in part["names"]}
    whole = odd["server_wide"] and odd["server_wide"]["setting"]["timeout"]
    assert {"GET //dbl/x", "GET /s"} <= set(odd["advice"])
    assert all(name in named or odd["settings"][name]["timeout"] == whole for name in odd["advice"])


def test_a_client_named_like_a_key_keeps_its_settings(cli, tmp_path):
    names = ["workers", "deadline", "current_attempts", "format"]
    log = pl.read_csv(lossy_log(tmp_path / "log.csv", dict.fromkeys(names, (0.3, 3)), count=200))
    log.rename({"endpoint": "client"}).write_csv(tmp_path / "log.csv")
    report = json.loads(cli("tune", tmp_path / "log.csv", "--json").out)
    advised = {name: report["advice"][name]["advised"] for name in names}
    assert report["settings"] == {
        name: {"timeout": setting["timeout"], "attempts": setting["attempts"]}
        for name, setting in advised.items()
    }


def test_a_log_names_its_own_tool():
    formats = ("nginx JSON", "HAProxy HTTP log", "Envoy or Istio JSON", "ghz JSON", "k6 JSON", None)
    assert [*map(tool_of_log, formats)] == ["nginx", "haproxy", "envoy", "grpc", None, None]


def test_grpc_s_methods_are_told_from_paths():
    for name in ("POST /shop.Cart/Add", "/shop.Cart/Add", "shop.Cart/Add", "shop.Cart.Add"):
        assert rpc_of(name) == ("shop.Cart", "Add")
    assert not any(map(rpc_of, ("POST /Orders/Create", "GET /shop.Cart/Add", "/static/app.js")))


def test_a_config_needs_requests_and_a_known_tool(samples):
    with pytest.raises(analyzer.InputError, match="--config: it applies only to logs of requests"):
        analyzer.tune(samples / "heavy_tail.parquet", config="nginx")
    with pytest.raises(analyzer.InputError, match="'apache' is none of nginx"):
        analyzer.tune(samples / "checkout.csv.gz", config="apache")
