"""Records real servers on loopback: a log of each, and reruns of its demand with other settings.

python benchmarks/recording/record.py FOLDER [SYSTEM...]

It needs gunicorn, grpcio and aiohttp, and nginx on the path. `requests_accuracy.py` reads the folder.
"""

import asyncio
import csv
import gzip
import json
import os
import random
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
SYSTEMS = tomllib.loads((HERE / "systems.toml").read_text())
DURATION, START_UP, AT_ONCE = 90.0, 5.0, 5
COLUMNS = ("start", "end", "client", "request_id", "attempt", "outcome", "server")
NGINX = """daemon off; pid {folder}/pid; error_log /dev/null; events {{ worker_connections 4096; }}
http {{ log_format tries '$msec|$uri|$upstream_addr|$upstream_status|$upstream_response_time';
access_log {folder}/log tries; upstream pool {{ {servers} }}
server {{ listen 127.0.0.1:{port} backlog=4096; location / {{ proxy_pass http://pool;
proxy_read_timeout {timeout}ms; proxy_next_upstream timeout; proxy_next_upstream_tries {attempts}; }} }} }}"""

Table = dict[str, Any]
Row = tuple[float, float, str, str, int, str, str]


def reruns(system: Table) -> Iterator[tuple[str, Table]]:
    timeouts = {name: client["timeout"] for name, client in system["clients"].items()}
    base = {"timeouts": timeouts, "max_attempts": system["attempts"], "load": 1.0}
    yield from (("base", base), ("base_repeat", base), ("load_x1.3", base | {"load": 1.3}))
    for factor in (0.5, 2):
        yield (
            f"timeout_x{factor}",
            base | {"timeouts": {name: one * factor for name, one in timeouts.items()}},
        )
    yield "attempts", base | {"max_attempts": system["other_attempts"]}


def episodes(table: Table | None, seed: str) -> list[tuple[float, float, float]]:
    """Slow spells or bursts. A spell with a factor of 0 is a pause."""
    generator, found, now = random.Random(seed), [], 0.0
    while table and (now := now + generator.uniform(*table["gap"])) < 0.8 * DURATION:
        found.append((now, now := now + generator.uniform(*table["length"]), table["factor"]))
    return found


def arrivals(rate: float, bursts: list[tuple[float, float, float]], seed: str) -> Iterator[float]:
    generator, now, top = random.Random(seed), 0.0, max([1.0, *(factor for _, _, factor in bursts)])
    while (now := now + generator.expovariate(rate * top)) < DURATION:
        if generator.random() * top < next(
            (factor for start, end, factor in bursts if start <= now < end), 1
        ):
            yield now


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def start(stack: ExitStack, command: list[str], **environment: str) -> int:
    quiet = subprocess.DEVNULL
    child = subprocess.Popen(
        command, cwd=HERE, env=os.environ | environment, stderr=quiet, start_new_session=True
    )
    stack.callback(child.wait)
    stack.callback(os.killpg, child.pid, signal.SIGKILL)
    return child.pid


def start_server(stack: ExitStack, server: Table) -> int:
    command = [sys.executable, "servers.py"]
    if server["program"] == "gunicorn":
        size = ["--threads" if server.get("threads") else "--workers", str(server["workers"])]
        command = [
            sys.executable,
            "-m",
            "gunicorn",
            *size,
            "--bind",
            f"127.0.0.1:{server['port']}",
            "servers",
        ]
    return start(stack, command, SERVER=json.dumps(server))


async def over_http(port: int, request: str, timeout: float) -> str:
    try:
        async with asyncio.timeout(timeout):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            try:
                writer.write(f"GET /{request} HTTP/1.0\r\n\r\n".encode())
                return "ok" if b" 200 " in await reader.readline() else "rejected"
            finally:
                writer.close()
    except TimeoutError:
        return "timeout"
    except OSError:
        return "error"


def over_grpc(port: int) -> Callable[[int, str, float], Awaitable[str]]:
    import grpc

    method = grpc.aio.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]).unary_unary(
        "/Work/Do"
    )

    async def call(_: int, request: str, timeout: float) -> str:
        try:
            await method(request.encode(), timeout=timeout)
        except grpc.aio.AioRpcError as error:
            return "timeout" if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED else "error"
        return "ok"

    return call


async def drive(
    name: str, settings: Table, port: int, zero: float, pauses: list[tuple[int, float, float]]
) -> list[Row]:
    system, rows = SYSTEMS[name], []
    send = over_grpc(port) if system["server"]["program"] == "grpc" else over_http
    proxied, bursts = "backends" in system, episodes(system.get("bursts"), name)

    async def ask(client: str, request: str, at: float = 0.0) -> None:
        await asyncio.sleep(zero + at - time.time())
        for attempt in range(1, 2 if proxied else settings["max_attempts"] + 1):
            if attempt > 1:
                longest = system["wait"] * system["growth"] ** (attempt - 2)
                await asyncio.sleep(longest * (1 - system["jitter"] * random.random()))
            began = time.time()
            outcome = await send(port, request, 60 if proxied else settings["timeouts"][client])
            rows.append((began, time.time(), client, request, attempt, outcome, ""))
            if outcome == "ok":
                break

    async def user(client: str, number: int, table: Table) -> None:
        await asyncio.sleep(zero - time.time() + random.uniform(0, table["think"]))
        while time.time() < zero + DURATION:
            await ask(client, f"{number}-{time.time_ns() // 1000 % 10**9}")
            await asyncio.sleep(table["think"] * (1 if table.get("steady") else random.expovariate(1)))

    async def pause(group: int, since: float, until: float) -> None:
        for at, number in ((since, signal.SIGSTOP), (until, signal.SIGCONT)):
            await asyncio.sleep(zero + at - time.time())
            os.killpg(group, number)

    jobs = [pause(*one) for one in pauses]
    for client, table in system["clients"].items():
        if "users" in table:
            jobs += [
                user(client, number, table) for number in range(round(table["users"] * settings["load"]))
            ]
        else:
            times = arrivals(table["rate"] * settings["load"], bursts, name + client)
            jobs += [ask(client, f"{client[0]}{number}", at) for number, at in enumerate(times)]
    await asyncio.gather(*jobs)
    return rows


def rows_of_nginx(log: Path, client: str) -> Iterator[Row]:
    for line in log.read_text().splitlines():
        end, request, *columns = line.split("|")
        tries = list(zip(*(column.split(", ") for column in columns), strict=True))
        began = float(end) - sum(float(took) for _, _, took in tries)
        for number, (server, status, took) in enumerate(tries, 1):
            outcome = {"200": "ok", "504": "timeout"}.get(status, "error")
            yield began, (began := began + float(took)), client, request[1:], number, outcome, server[-5:]


def record(name: str, settings: Table) -> list[Row]:
    system, zero, ports, pauses = SYSTEMS[name], time.time() + START_UP, [], []
    with ExitStack() as stack:
        for backend in range(system.get("backends", 1)):
            spells = episodes(system.get("spells"), f"{name}{backend}")
            ports.append(free_port())
            group = start_server(
                stack, system["server"] | {"port": ports[-1], "zero": zero, "spells": spells}
            )
            pauses += [(group, since, until) for since, until, factor in spells if not factor]
        if len(ports) == 1:
            return asyncio.run(drive(name, settings, ports[0], zero, pauses))
        folder, port = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_port()
        ((client, timeout),) = settings["timeouts"].items()
        servers = "".join(f"server 127.0.0.1:{one} max_fails=0;" for one in ports)
        values = {"timeout": round(1000 * timeout), "attempts": settings["max_attempts"], "servers": servers}
        (folder / "conf").write_text(NGINX.format(folder=folder, port=port, **values))
        start(stack, ["nginx", "-c", str(folder / "conf")])
        asyncio.run(drive(name, settings, port, zero, pauses))
        return list(rows_of_nginx(folder / "log", client))


def totals(rows: list[Row]) -> Table:
    requests = defaultdict(list)
    for row in sorted(rows):
        requests[row[3]].append(row)
    chains = list(requests.values())
    late = [chain[-1][5] == "ok" for chain in chains if chain[0][0] - chains[0][0][0] > DURATION * 7 / 8]
    return {
        "success_share": statistics.fmean(chain[-1][5] == "ok" for chain in chains),
        "attempts_per_request": len(rows) / len(chains),
        "latency_p99": statistics.quantiles((chain[-1][1] - chain[0][0] for chain in chains), n=100)[-1],
        "storm": statistics.fmean(late) < 0.5,
    }


def main(folder: Path, names: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    expected: Table = {}
    with suppress(FileNotFoundError):
        expected = json.loads((folder / "expected.json").read_text())
    jobs = [(name, *run) for name in names for run in reruns(SYSTEMS[name])]
    with ProcessPoolExecutor(AT_ONCE, max_tasks_per_child=1) as pool:
        futures = [pool.submit(record, name, settings) for name, _, settings in jobs]
        for (name, run, settings), future in zip(jobs, futures, strict=True):
            rows, width = sorted(future.result()), 6 + ("backends" in SYSTEMS[name])
            settings = settings | {"backoff": {"base": SYSTEMS[name].get("wait", 0)}}
            expected.setdefault(name, {"runs": {}})["runs"][run] = {
                "settings": settings,
                "total": totals(rows),
            }
            (folder / "expected.json").write_text(json.dumps(expected, indent=1))
            if run in ("base", "timeout_x2"):
                with gzip.open(
                    folder / f"{name}{'' if run == 'base' else '.' + run}.csv.gz", "wt", newline=""
                ) as file:
                    lines = ((f"{row[0]:.6f}", f"{row[1]:.6f}", *row[2:width]) for row in rows)
                    csv.writer(file, lineterminator="\n").writerows([COLUMNS[:width], *lines])
            print(name, run, expected[name]["runs"][run]["total"], flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(SYSTEMS))
