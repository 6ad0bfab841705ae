"""What `tune --config` prints, pasted into the configs of real programs."""

import http.client
import json
import socket
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import grpc
import numpy as np
import pytest
import yaml

from tests.conftest import HOSTILE
from tests.deploy import programs
from tests.deploy.logs import lossy_log

pytestmark = pytest.mark.usefixtures("fewest_replays")

PROXIES = ("nginx", "haproxy", "envoy")
CARTS = {"/shop.Carts/Get": (0.3, 3), "/shop.Carts/List": (0.3, 3)}


def tuned(cli, log, tool, *flags):
    return json.loads(cli("tune", log, "--config", tool, "--json", *flags).out)


def ask(port, line, headers=None):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as connection:
        connection.request(*line.split(), headers=headers or {})
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


def echo_after(port, idle):
    with socket.create_connection(("127.0.0.1", port), 20) as websocket:
        websocket.sendall(b"GET /ws HTTP/1.1\r\nHost: a\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n")
        websocket.sendall(b"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n")
        assert b" 101 " in websocket.recv(4096)
        time.sleep(idle)
        websocket.sendall(b"ping")
        return websocket.recv(4)


def assert_tried(arrivals, setting):
    """Envoy also waits between tries, at first for up to 25 ms and then for twice as long each time."""
    assert len(arrivals) == setting["attempts"]
    assert setting["timeout"] - 0.03 < np.median(np.diff(arrivals)) < setting["timeout"] + 0.2


@pytest.mark.parametrize("tool", PROXIES)
def test_the_site_works_as_before_and_a_slow_back_end_gets_the_advised_tries(cli, tmp_path, tool):
    result = tuned(
        cli,
        lossy_log(tmp_path / "log.csv"),
        tool,
        "--upper",
        "GET /quick=300ms",
        "--upper",
        "600ms",
        "--deadline",
        "3s",
    )
    whole, quick = result["server_wide"]["setting"], result["settings"]["GET /quick"]
    (own,) = (part["text"] for part in result["config_parts"] if "GET /quick" in part["names"])
    assert (whole["timeout"], quick["timeout"]) == (0.6, 0.3)
    assert min(whole["attempts"], quick["attempts"]) > 1
    slow = ["GET /unseen?hang", "GET /quick?hang", "POST /orders?hang"]
    with (
        programs.backend() as (upstream, arrivals),
        programs.running(tool, tmp_path, upstream, result["config"], own) as port,
        ThreadPoolExecutor(4) as pool,
    ):
        assert ask(port, "GET /admin/users")[0] == 401
        assert ask(port, "GET /admin/users", programs.LOGIN) == (200, "/admin/users")
        assert ask(port, "GET /old/page") == (200, "/new/page")
        assert ask(port, "GET /static/app.js") == (200, "static")
        assert [ask(port, "GET /a?fail")[0], len(arrivals["GET /a?fail"])] == [503, 1]
        echo = pool.submit(echo_after, port, 2 * whole["timeout"])
        assert [status for status, _ in pool.map(lambda line: ask(port, line), slow)] == [504] * 3
        assert echo.result() == b"ping"
    assert_tried(arrivals[slow[0]], whole)
    assert_tried(arrivals[slow[1]], quick)
    assert len(arrivals[slow[2]]) == 1


@pytest.mark.parametrize("tool", ["haproxy", "envoy"])
def test_errors_are_retried_where_the_log_has_them(cli, tmp_path, tool):
    result = tuned(cli, lossy_log(tmp_path / "log.csv", {"GET /a": (0.3, 3)}, lost=0.1, errors=0.3), tool)
    with (
        programs.backend() as (upstream, arrivals),
        programs.running(tool, tmp_path, upstream, result["config"]) as port,
    ):
        assert [ask(port, f"{method} /a?fail")[0] for method in ("GET", "POST")] == [503, 503]
    assert len(arrivals["GET /a?fail"]) == result["server_wide"]["setting"]["attempts"] > 1
    assert len(arrivals["POST /a?fail"]) == 1


def test_hostile_names_stay_comments(cli, tmp_path):
    names = [
        *HOSTILE,
        '"; } return 200; #',
        "'\n http-request deny\n",
        "$host ${HOME} \\",
        "\r\u2028: - [y] é",
    ]
    endpoints = {f"GET /{name}": (0.2 + 0.1 * number, 2) for number, name in enumerate(names)}
    log = lossy_log(tmp_path / "log.csv", endpoints)
    for tool in PROXIES:
        config = cli("tune", log, "--config", tool).out
        assert config.isascii()
        assert "http-request deny" in " ".join(config.replace("#", "").split())
        with programs.backend() as (upstream, _), programs.running(tool, tmp_path, upstream, config) as port:
            assert ask(port, "GET /page") == (200, "/page")


@contextmanager
def grpc_backend():
    """Its port, and the times of the calls by method and message. The message says to hang or to fail."""
    arrivals = defaultdict(list)

    class Service(grpc.GenericRpcHandler):
        def service(self, details):
            def serve(message, context):
                arrivals[details.method, message].append(time.monotonic())
                while message == b"hang" and context.is_active():
                    time.sleep(0.01)
                if message == b"fail":
                    context.abort(grpc.StatusCode.UNAVAILABLE, "busy")
                return message

            return grpc.unary_unary_rpc_method_handler(serve)

    with ThreadPoolExecutor(8) as pool:
        server = grpc.server(pool, [Service()])
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield port, arrivals
        finally:
            server.stop(None).wait()


def call(port, method, message, config="{}", timeout=10):
    options = [("grpc.service_config", config), ("grpc.enable_http_proxy", 0)]
    with grpc.insecure_channel(f"ipv4:127.0.0.1:{port}", options) as channel:
        grpc.channel_ready_future(channel).result(20)
        return channel.unary_unary(method).future(message, timeout=timeout).code().name


def test_python_s_grpc_works_with_its_config_and_makes_the_advised_tries(cli, tmp_path):
    result, method = tuned(cli, lossy_log(tmp_path / "log.csv", CARTS, errors=0.3), "grpc"), "/shop.Carts/Get"
    config, advised = result["config"], result["advice"][method]["advised"]
    deadline = float(json.loads(config)["callDeadlines"][method].removesuffix("s"))
    assert (deadline, advised["retry_timeouts"]) == (advised["timeout"], False)
    with grpc_backend() as (port, arrivals):
        codes = [call(port, method, message, config, deadline) for message in (b"ok", b"hang")]
        codes += [call(port, each, b"fail", config) for each in (method, "/shop.Carts/Charge")]
    assert codes == ["OK", "DEADLINE_EXCEEDED", "UNAVAILABLE", "UNAVAILABLE"]
    assert len(arrivals[method, b"fail"]) == advised["attempts"] > 1
    assert len(arrivals[method, b"hang"]) == len(arrivals["/shop.Carts/Charge", b"fail"]) == 1


def test_envoy_retries_the_grpc_methods_of_the_log_and_no_others(cli, tmp_path):
    result, method = tuned(cli, lossy_log(tmp_path / "log.csv", CARTS), "envoy"), "/shop.Carts/Get"
    whole = result["server_wide"]["setting"]
    with (
        grpc_backend() as (upstream, arrivals),
        programs.running("envoy", tmp_path, upstream, result["config"]) as port,
    ):
        assert call(port, method, b"ok") == "OK"
        for each, message in [(method, b"hang"), (method, b"fail"), ("/shop.Carts/Charge", b"fail")]:
            assert call(port, each, message) == "UNAVAILABLE"
    assert_tried(arrivals[method, b"hang"], whole)
    assert len(arrivals[method, b"fail"]) == whole["attempts"] > 1
    assert len(arrivals["/shop.Carts/Charge", b"fail"]) == 1


def test_envoy_carries_out_each_edge_of_a_graph(cli, samples, tmp_path):
    result = tuned(cli, samples / "shop.otlp.jsonl.gz", "envoy", "--upper", "400ms", "--to", "35s")
    timed = [advice for advice in result["advice"].values() if advice["advised"]["timeout"]]
    assert len(list(yaml.safe_load_all(result["config"]))) == len(timed) >= 3
    part = next(part for part in result["config_parts"] if part["names"] == ["web:storefront"])
    with (
        programs.backend() as (upstream, arrivals),
        programs.running("envoy", tmp_path, upstream, "", part["text"]) as port,
    ):
        assert ask(port, "GET /quick?hang")[0] == 504
    assert len(arrivals["GET /quick?hang"]) == result["settings"]["web:storefront"]["attempts"]
