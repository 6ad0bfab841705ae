"""nginx and Envoy in front of the recorded servers, and their logs as rows of attempts."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from clients import Row
from plan import Table
from running import start

NGINX = """daemon off; pid {folder}/pid; error_log /dev/null; events {{ worker_connections 4096; }}
http {{ log_format tries '$msec|$http_x_request|$upstream_addr|$upstream_status|$upstream_response_time';
log_format timed '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
'"$http_referer" "$http_user_agent" msec=$msec rt=$request_time ua="$upstream_addr" us="$upstream_status" '
'urt="$upstream_response_time"';
access_log {folder}/tries tries; access_log {folder}/access timed; upstream app {{ {servers} }}
server {{ listen 127.0.0.1:{port} backlog=4096;
{config}
location / {{ proxy_pass http://app; }} }} }}"""
NGINX_TODAY = """proxy_read_timeout {timeout}ms;
proxy_next_upstream error timeout; proxy_next_upstream_tries {attempts};"""
SAME_MOMENT = 0.002
"""Envoy logs whole milliseconds, so an attempt that ends so near the winner was cancelled by it."""
TYPE = "type.googleapis.com/envoy.extensions."
ACCESS = {
    "start_time": "%START_TIME%",
    "method": "%REQ(:METHOD)%",
    "path": "%REQ(:PATH)%",
    "protocol": "%PROTOCOL%",
    "request_id": "%REQ(X-REQUEST)%",
} | {
    name: f"%{name.upper()}%"
    for name in (
        *("duration", "response_code", "response_code_details", "response_flags", "bytes_sent"),
        *("bytes_received", "upstream_cluster", "upstream_host", "upstream_request_attempt_count"),
    )
}


def start_nginx(stack: ExitStack, folder: Path, port: int, ports: list[int], settings: Table) -> None:
    timeout = round(1000 * max(settings["timeouts"].values()))
    config = settings.get("config") or NGINX_TODAY.format(timeout=timeout, attempts=settings["max_attempts"])
    servers = "".join(f"server 127.0.0.1:{backend} max_fails=0;" for backend in ports)
    (folder / "conf").write_text(NGINX.format(folder=folder, port=port, servers=servers, config=config))
    start(stack, ["nginx", "-c", folder / "conf"], port)


def rows_of_nginx(folder: Path, client: str) -> Iterator[Row]:
    for line in (folder / "tries").read_text().splitlines():
        end, request, *columns = line.split("|")
        tries = list(zip(*(column.split(", ") for column in columns), strict=True))
        began = float(end) - sum(float(took) for _, _, took in tries)
        for number, (server, status, took) in enumerate(tries, 1):
            outcome = {"200": "ok", "504": "timeout"}.get(status, "error")
            yield Row(began, began + float(took), client, request, number, outcome, server[-5:])
            began += float(took)


def envoy_today(settings: Table) -> Table:
    timeout = max(settings.get("hedge", {}).get("delay", settings["timeouts"]).values())
    retries = {
        "retry_on": "5xx,reset",
        "num_retries": settings["max_attempts"] - 1,
        "per_try_timeout": f"{timeout}s",
    }
    hedge = {"hedge_on_per_try_timeout": "hedge" in settings}
    return {"timeout": f"{settings['deadline']}s", "retry_policy": retries, "hedge_policy": hedge}


def envoy_bootstrap(folder: Path, port: int, ports: list[int], config: Table) -> Table:
    """`config` holds the route's timeout and the host's policies, and may hold the cluster's breakers."""

    def address(port: int) -> Table:
        return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}

    def typed(name: str, kind: str, **fields: object) -> Table:
        return {"name": name, "typed_config": {"@type": TYPE + kind, **fields}}

    def log(name: str, fields: Table) -> list[Table]:
        kind = "access_loggers.file.v3.FileAccessLog"
        return [typed("file", kind, path=str(folder / name), log_format={"json_format": fields})]

    tries = log("tries", ACCESS | {"start_time": "%START_TIME(%s.%6f)%"})
    route = {"match": {"prefix": "/"}, "route": {"cluster": "app", "timeout": config["timeout"]}}
    policies = {key: value for key, value in config.items() if key.endswith("_policy")}
    manager = typed(
        "manager",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="app",
        access_log=log("access", ACCESS),
        route_config={"virtual_hosts": [{"name": "app", "domains": ["*"], "routes": [route], **policies}]},
        http_filters=[typed("router", "filters.http.router.v3.Router", upstream_log=tries)],
    )
    hosts = [{"lb_endpoints": [{"endpoint": address(backend)} for backend in ports]}]
    cluster = {
        "name": "app",
        "lb_policy": "LEAST_REQUEST",
        "circuit_breakers": config.get("circuit_breakers", {"thresholds": [{"max_retries": 1000}]}),
        "load_assignment": {"cluster_name": "app", "endpoints": hosts},
    }
    listener = address(port) | {"filter_chains": [{"filters": [manager]}]}
    return {"static_resources": {"listeners": [listener], "clusters": [cluster]}}


def start_envoy(stack: ExitStack, folder: Path, port: int, ports: list[int], settings: Table) -> None:
    bootstrap = envoy_bootstrap(folder, port, ports, settings.get("config") or envoy_today(settings))
    (folder / "envoy.json").write_text(json.dumps(bootstrap))
    options = ["--concurrency", 1, "--disable-hot-restart", "--file-flush-interval-msec", 200]
    start(stack, ["envoy", "-c", folder / "envoy.json", *options], port)


def rows_of_envoy(folder: Path, client: str) -> Iterator[Row]:
    requests: dict[str, list[Table]] = {}
    for line in map(json.loads, (folder / "tries").read_text().splitlines()):
        began = float(line["start_time"])
        requests.setdefault(line["request_id"], []).append(
            line | {"start": began, "end": began + line["duration"] / 1000}
        )
    for request, tries in requests.items():
        winner = next((attempt for attempt in tries if attempt["response_code"] == 200), None)
        for number, attempt in enumerate(sorted(tries, key=lambda attempt: attempt["start"]), 1):
            outcome = "ok" if attempt is winner else "error" if attempt["response_code"] else "timeout"
            if winner and attempt is not winner and attempt["end"] >= winner["end"] - SAME_MOMENT:
                outcome = "cancelled"
            server = (attempt["upstream_host"] or "")[-5:]
            yield Row(attempt["start"], attempt["end"], client, request, number, outcome, server)


class Proxy(NamedTuple):
    start: Callable[[ExitStack, Path, int, list[int], Table], None]
    rows: Callable[[Path, str], Iterator[Row]]


PROXIES = {"nginx": Proxy(start_nginx, rows_of_nginx), "envoy": Proxy(start_envoy, rows_of_envoy)}
