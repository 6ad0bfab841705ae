import http.client
import json
import re
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import polars as pl
import pytest
import yaml

import analyzer
from analyzer.deploy import TOOLS, own_tool, write_config
from analyzer.deploy.plan import Option, Plan, Rule
from analyzer.deploy.routes import route_of
from tests.conftest import HOSTILE
from tests.deploy import programs
from tests.requests.logs import rows_of, service_log

PROXIES = ("nginx", "haproxy", "envoy")
ODD = [
    *HOSTILE,
    '"; } location /in { return 200; } #',
    "'\n    http-request deny\n",
    "$host ${HOME} %[src] \\",
    "\r\u2028: - [y]\x85 --- \0",
    "é😀\ud800(?<",
    "%ZZ%00%2F" + "x.y/{id}/" * 20,
]
PLANS = {
    "endpoints": Plan(
        [
            Rule("GET /orders/{id}", 0.25, 3, retry_errors=True, retry_wait=0.2, deadline=3.0),
            Rule("POST /orders/{id}", 2.0, 1),
            Rule("PATCH /orders/{id}", 2.0, 2),
            Rule("/files/{id}.json", 0.0001, 2, retry_timeouts=False, retry_errors=True),
            Rule("GET /", None, 7),
            Rule("(other)", 1e7, 1),
        ],
        [Option("budget", None, 0.1), Option("hedge", "GET /", 0.05), Option("workers", "{x}", 8)],
    ),
    "clients": Plan([Rule("web", 1.0, 2), Rule("jobs", 1.5, 1)]),
    "edges": Plan([Rule(f"{a}:{b}", 0.5, n, edge=(a, b)) for a, b, n in [("a", "db", 1), ("y", "db", 3)]]),
    "hostile": Plan(
        [
            Rule(name, 1.0 + number, 2, edge=edge)
            for number, text in enumerate(ODD)
            for name, edge in ((text, None), (f"GET /{text}", None), (f"{text}:{text}", (text, text)))
        ],
        [Option("hedge", text, 0.1) for text in ODD],
    ),
}


def written(tool, *rules):
    return write_config(tool, Plan(rules))


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("tool", PROXIES)
def test_the_program_accepts_its_config(tmp_path, tool, plan):
    programs.check(tool, write_config(tool, PLANS[plan]).text, tmp_path)


@pytest.mark.parametrize("plan", PLANS)
def test_grpc_accepts_its_config(plan):
    grpc = pytest.importorskip("grpc")

    def refusal(config):
        options = [("grpc.service_config", config), ("grpc.enable_http_proxy", 0)]
        with ThreadPoolExecutor(1) as pool:
            server = grpc.server(pool)
            port = server.add_insecure_port("127.0.0.1:0")
            server.start()
            with grpc.insecure_channel(f"ipv4:127.0.0.1:{port}", options) as channel:
                code = channel.unary_unary("/Nothing/Here").future(b"", timeout=10).code()
            server.stop(None)
        return code

    assert refusal(write_config("grpc", PLANS[plan]).text) != grpc.StatusCode.INVALID_ARGUMENT
    assert (
        refusal('{"methodConfig": [{"name": [{}], "timeout": "soon"}]}') == grpc.StatusCode.INVALID_ARGUMENT
    )


@pytest.fixture
def backend():
    """Counts the attempts at each request. It never answers ?hang, and takes 0.6 s for ?slow."""
    seen, over = Counter(), threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            seen[f"{self.command} {self.path}"] += 1
            over.wait(30 if "?hang" in self.path else 0.6 if "?slow" in self.path else 0)
            with suppress(OSError):
                self.send_response(503 if "?fail" in self.path else 200)
                self.send_header("Content-Length", "0")
                self.end_headers()

        do_GET = do_POST = answer

    class Server(ThreadingHTTPServer):
        request_queue_size = 64

    with Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server.server_port, seen
        over.set()
        server.shutdown()


@pytest.mark.parametrize("tool", PROXIES)
def test_the_running_proxy_does_what_was_advised(tmp_path, backend, tool):
    config = written(
        tool,
        Rule("GET /orders/{id}", 0.2, 3),
        Rule("GET /orders/all", 5.0, 1),
        Rule("GET /orders/once", 0.2, 1),
        Rule("POST /orders/{id}", 5.0, 1),
        Rule("/any/{id}", 0.2, 3),
        Rule("GET /a%20b;'$x/{id}.json", 0.2, 3),
    )
    wanted = {
        "GET /orders/7?hang": (504, 3),
        "GET /orders/7?fail": (503, 1),
        "GET /orders/all?slow": (200, 1),
        "GET /orders/once?hang": (504, 1),
        "POST /orders/7?slow": (200, 1),
        "GET /any/1?hang": (504, 3),
        "POST /any/1?hang": (504, 1),
        "GET /a%20b;'$x/5.json?hang": (504, 3),
        "GET /unknown?slow": (200, 1),
    }
    upstream, seen = backend

    def ask(line):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
        connection.request(*line.split())
        status = connection.getresponse().status
        connection.close()
        return status, seen[line]

    with programs.running(tool, config.text, tmp_path, upstream) as port, ThreadPoolExecutor(9) as pool:
        assert dict(zip(wanted, pool.map(ask, wanted), strict=True)) == wanted


@pytest.mark.parametrize("tool", TOOLS)
def test_hostile_names_stay_text(tool):
    text = write_config(tool, PLANS["hostile"]).text
    assert re.fullmatch(r"[ -~\n]*", text)
    code = [line for line in text.splitlines() if not line.lstrip().startswith("#")]
    if tool == "grpc":
        names = [name for entry in json.loads(text)["methodConfig"] for name in entry["name"]]
        assert {"service": ODD[3]} in names
    elif tool == "istio":
        hosts = [one["metadata"]["name"] for one in yaml.safe_load_all(text)]
        assert all(re.fullmatch(r"[a-z0-9-]{1,63}", host) for host in hosts)
    elif tool == "envoy":
        assert text.count("  match:") == 2 * len(ODD) + 1
        assert set(yaml.safe_load(text)) == {"static_resources", "layered_runtime"}
    else:
        assert not [line for line in code if re.search(r"return 200|request deny|\$host|HOME}|%\[", line)]


def test_istio_counts_retries_and_resends_no_post():
    (service,) = yaml.safe_load_all(written("istio", Rule("web", 0.5, 3, deadline=1.2)).text)
    post, rest = service["spec"]["http"]
    assert "POST" in post["match"][0]["method"]["regex"]
    assert post["retries"] == {"attempts": 0}
    assert (rest["timeout"], rest["retries"]["attempts"], rest["retries"]["perTryTimeout"]) == (
        "1.2s",
        2,
        "0.5s",
    )


def test_istio_has_a_route_for_each_caller_and_one_for_the_others():
    (service,) = yaml.safe_load_all(write_config("istio", PLANS["edges"]).text)
    matches = [route.get("match") for route in service["spec"]["http"]]
    assert service["spec"]["hosts"] == ["db"]
    assert matches == [[{"sourceLabels": {"app": "a"}}], [{"sourceLabels": {"app": "y"}}], None]


def test_grpc_names_methods_and_says_that_it_retries_no_slow_call():
    config = written("grpc", Rule("POST /shop.Cart/Add", 0.5, 1), Rule("shop.Cart.List", 0.2, 2))
    add, listing = json.loads(config.text)["methodConfig"]
    assert add == {"name": [{"service": "shop.Cart", "method": "Add"}], "timeout": "0.5s"}
    assert (listing["name"][0]["method"], listing["retryPolicy"]["maxAttempts"]) == ("List", 2)
    assert "never retries a slow call" in config.notes[0]
    assert "Add" not in config.notes[0]


@pytest.mark.parametrize("tool", TOOLS)
def test_names_that_a_tool_cannot_tell_apart_are_listed(tool):
    config = write_config(tool, PLANS["clients"])
    assert "'web' (1 s, 2 attempts)" in config.notes[0]
    assert re.search(r"1500ms|1\.5s", config.text)


def test_haproxy_says_that_a_backend_has_one_count():
    config = written("haproxy", Rule("GET /a", 1.0, 2), Rule("GET /b", 1.0, 4))
    assert "retries 1\n" in config.text
    assert "fewer retries: 'GET /b'" in config.notes[0]


@pytest.mark.parametrize("name", ["/u/{user}/x", "/u/:user/x", "/u/<int:id>/x", "/u/*/x", "/u/**"])
def test_each_kind_of_template_matches_its_paths(name):
    assert re.fullmatch(route_of(name).pattern(), "/u/17/x")
    assert not re.fullmatch(route_of(name).pattern(), "/v/17/x")


def test_a_log_names_its_own_tool():
    formats = ("nginx JSON", "HAProxy HTTP log", "Envoy or Istio JSON", "ghz JSON", "k6 JSON", None)
    assert [*map(own_tool, formats)] == ["nginx", "haproxy", "envoy", "grpc", None, None]


@pytest.mark.usefixtures("few_replays")
def test_the_command_prints_the_config_alone(cli, samples, tmp_path):
    done = cli("tune", samples / "checkout.csv.gz", "--to", "30s", "--config", "nginx")
    assert (done.status, done.out[:19]) == (0, "# From ipa-analyzer")
    programs.check("nginx", done.out, tmp_path)


def test_a_config_needs_requests_and_a_known_tool(samples):
    with pytest.raises(analyzer.InputError, match="--config: it applies only to logs of requests"):
        analyzer.tune(samples / "heavy_tail.parquet", config="nginx")
    with pytest.raises(analyzer.InputError, match="'apache' is none of nginx"):
        analyzer.tune(samples / "checkout.csv.gz", config="apache")


def test_each_endpoint_gets_its_own_advice_and_a_long_poll_is_not_cut_short():
    polls = rows_of([*range(0, 100, 2)], 30.0, "/updates/poll", request=[f"p{n}" for n in range(50)])
    log = pl.concat([service_log(120, speed=[(40, 3, 3)]), polls]).sort("start_s")
    tuned = analyzer.tune(log, deadline=3, config="envoy")
    (listener,) = yaml.safe_load(tuned.config)["static_resources"]["listeners"]
    (host,) = listener["filter_chains"][0]["filters"][0]["typed_config"]["route_config"]["virtual_hosts"]
    routes = {route["name"]: route["route"] for route in host["routes"]}
    assert set(tuned.advice) == {"/items/{id}", "/search"}
    for name, advised in tuned.advice.items():
        limit = routes[name]["retry_policy"].get("per_try_timeout", routes[name]["timeout"])
        assert float(limit[:-1]) == pytest.approx(advised.advised.timeout, abs=1e-3)
        assert float(routes[name]["timeout"][:-1]) <= 3
    assert float(routes["/updates/poll"]["timeout"][:-1]) > 30
    assert "answered within 3 s" in tuned.config
    assert sum("An option" in note for note in tuned.config_notes) >= len(tuned.options)
