"""Records real servers on loopback: a log of each, and reruns of its demand with other settings.

python benchmarks/recording/record.py FOLDER [SYSTEM...]

README.md says what it needs. `requests_accuracy.py` reads the folder.
"""

import asyncio
import csv
import gzip
import json
import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path

from clients import TRANSPORTS, Caller, Row, over_http
from fronts import FRONTS
from plan import DURATION, Episode, Table, arrivals, episodes, reruns
from proxies import PROXIES
from running import HERE, free_port, gunicorn, pause, read_expected, record_all, set_zero, start, timed, until

SYSTEMS = tomllib.loads((HERE / "systems.toml").read_text())
KEPT = ("base", "timeout_x2", "hedge")
"""The runs whose logs are kept. Of the others, only totals are."""
PAUSED_BY_A_CLIENT = ("redis", "postgres")
"""These pause because a client holds them up. Others are stopped by a signal."""


def start_server(stack: ExitStack, folder: Path, server: Table) -> int:
    """Start the server, and return its group of processes."""
    program = server["program"]
    port = server["port"]
    popen_options = {}
    command = ["node", "server.js"] if program == "node" else [sys.executable, "servers.py"]
    if program == "gunicorn":
        command = gunicorn(server, "servers")
    elif program == "redis":
        command = ["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", ""]
        command += ["--enable-debug-command", "local", "--tcp-backlog", 4096]
    elif program == "postgres":
        popen_options = {"cwd": folder}
        if os.getuid() == 0:  # PostgreSQL does not run as root.
            popen_options["user"] = "nobody"
            shutil.chown(folder, "nobody")
        subprocess.run(
            ["initdb", "-N", "-A", "trust", "-U", "app", "data"],
            check=True,
            stdout=subprocess.DEVNULL,
            **popen_options,
        )
        command = ["postgres", "-D", "data", "-h", "127.0.0.1", "-p", port, "-k", folder, "-F"]
        command += ["-c", "shared_buffers=8MB", "-c", "dynamic_shared_memory_type=mmap"]
    return start(stack, command, port, server, **popen_options)


def spell_times(name: str, system: Table) -> list[list[Episode]]:
    return [
        episodes(system.get("spells"), f"{name}{backend}") for backend in range(system.get("backends", 1))
    ]


async def drive(
    name: str, system: Table, settings: Table, server: Table, groups: list[int], folder: Path
) -> tuple[list[Row], Table]:
    """Send the demand. Return a row for each attempt, and how late the timers fired."""
    connect = TRANSPORTS.get(server["program"], over_http)
    sends = [await connect(server | {"port": port}) for port in server["ports"]]
    front = next((kind(sends, **system[key]) for key, kind in FRONTS.items() if key in system), None)
    send = front.send if front else sends[0]
    caller = Caller(send, system["clients"], settings)
    zero = set_zero(folder)

    async def ask(client: str, request: str, at: float) -> None:
        await until(zero + at)
        await caller.ask(client, request)

    async def user(client: str, number: int, table: Table) -> None:
        await until(zero + random.uniform(0, table["think"]))
        while time.time() < zero + DURATION:
            await caller.ask(client, f"{number}-{time.time_ns() // 1000 % 10**9}")
            await asyncio.sleep(table["think"] * (1 if table.get("steady") else random.expovariate(1)))

    async def hold(since: float, end: float) -> None:
        await until(since)
        await send({"holds": end - since}, "", DURATION)

    jobs = [
        hold(zero + since, zero + end)
        if server["program"] in PAUSED_BY_A_CLIENT
        else pause(group, zero + since, zero + end)
        for group, spells in zip(groups, spell_times(name, system), strict=True)
        for since, end, factor in spells
        if not factor and server["program"] != "node"
    ]
    for index, (client, table) in enumerate(system["clients"].items(), 1):
        if "users" in table:
            jobs += [
                user(client, number, table) for number in range(round(table["users"] * settings["load"]))
            ]
        else:
            bursts = episodes(system.get("bursts"), name)
            times = arrivals(table["rate"] * settings["load"], bursts, name + client)
            jobs += [ask(client, f"{index}{number:05}", at) for number, at in enumerate(times)]
    lateness = await timed(jobs, zero)
    await asyncio.sleep(0.5)
    return sorted(front.labelled(caller.rows) if front else caller.rows), lateness


def record(name: str, system: Table, settings: Table) -> Table:
    """Make one run. Return a row for each attempt and, if there is a proxy, its own log."""
    clients = {
        key: table | {"line": key} if " " in key else table for key, table in system["clients"].items()
    }
    server = system["server"] | {key: settings[key] for key in ("workers", "cancel") if key in settings}
    server["means"] = {
        key.split("/")[1]: client["mean"] for key, client in clients.items() if "mean" in client
    }
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ports = []
        groups = []
        for spells in spell_times(name, system):
            ports.append(port := free_port())
            of_backend = {"port": port, "zero": str(folder / "zero"), "spells": spells}
            groups.append(start_server(stack, folder, server | of_backend))
        if proxy := PROXIES.get(system.get("proxy")):
            proxy.start(stack, folder, port := free_port(), ports, settings)
            once = {"timeouts": dict.fromkeys(clients, 60), "max_attempts": 1}
            settings = {key: settings[key] for key in ("backoff", "load")} | once
        server["ports"] = [port] if proxy else ports
        rows, lateness = asyncio.run(
            drive(name, system | {"clients": clients}, settings, server, groups, folder)
        )
        run = {"rows": rows, "lateness": lateness}
        if proxy:
            names = {row.request_id: row.client for row in rows}
            hosts = [str(backend_port)[-5:] for backend_port in ports]
            tries = [
                row._replace(client=names[row.request_id], server=f"s{hosts.index(row.server) + 1}")
                for row in proxy.rows(folder, "")
                if row.server
            ]
            run |= {"rows": sorted(tries), "asked": rows, "access": (folder / "access").read_bytes()}
        return run


def totals(rows: list[Row]) -> Table:
    requests = defaultdict(list)
    outcomes = Counter(row.outcome for row in rows)
    for row in rows:
        requests[row.request_id].append(row)
    chains = list(requests.values())
    answered = [any(row.outcome == "ok" for row in chain) for chain in chains]
    latencies = [max(row.end for row in chain) - chain[0].start for chain in chains]
    answered_in_last_eighth = [
        ok
        for ok, chain in zip(answered, chains, strict=True)
        if chain[0].start > chains[-1][0].start - DURATION / 8
    ]
    return {
        "requests": len(chains),
        "succeeded": sum(answered),
        "success_share": round(statistics.fmean(answered), 4),
        "attempts": len(rows),
        "timeouts": outcomes["timeout"],
        "rejected": outcomes["rejected"],
        "errors": outcomes["error"],
        "attempts_per_request": round(len(rows) / len(chains), 4),
        "latency_median": round(statistics.median(latencies), 4),
        "latency_p99": round(statistics.quantiles(latencies, n=100)[-1], 4),
        "storm": statistics.fmean(answered_in_last_eighth) < 0.5,
    }


def write_log(path: Path, rows: list[Row]) -> None:
    """Write a CSV log. Clients that are named like `GET /path` become the endpoints of one client."""
    endpoints = " " in rows[0].client
    servers = bool(rows[0].server)
    with gzip.open(path, "wt", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*Row._fields[: 6 + servers], *["endpoint"] * endpoints])
        for row in rows:
            times = (f"{row.start:.6f}", f"{row.end:.6f}")
            client = "app" if endpoints else row.client
            writer.writerow([*times, client, *row[3 : 6 + servers], *[row.client] * endpoints])


def describe(name: str, system: Table) -> Table:
    """Return the system's entry of expected.json, with no runs yet."""
    server = {"kind": system["server"]["program"]} | system["server"]
    server |= {key: system[key] for key in ("spells", "backends", "proxy", *FRONTS) if key in system}
    if means := {key: client["mean"] for key, client in system["clients"].items() if "mean" in client}:
        server["mean"] = means
    return {
        "description": system.get("description", ""),
        "seed": name,
        "server": server,
        "spell_times": spell_times(name, system),
        "requests_per_s": {key: client.get("rate") for key, client in system["clients"].items()},
        "think_mean": next(
            (client["think"] for client in system["clients"].values() if "think" in client), None
        ),
        "burst_times": episodes(system.get("bursts"), name),
        "runs": {},
        "extra_runs": {},
    }


def main(folder: Path, names: list[str]) -> None:
    expected = read_expected(folder) | {name: describe(name, SYSTEMS[name]) for name in names}
    plans = [(name, *run) for name in names for run in reruns(SYSTEMS[name])]
    jobs = [(name, SYSTEMS[name], settings) for name, _, _, settings in plans]
    for (name, group, label, settings), run in zip(plans, record_all(record, jobs), strict=True):
        rows = run["rows"]
        clients = SYSTEMS[name]["clients"]
        expected[name][group][label] = {
            "settings": settings,
            "cut_off_by_drain": 0,
            "total": totals(rows),
            "clients": {client: totals([row for row in rows if row.client == client]) for client in clients},
        } | {key: run[key] for key in ("lateness", "spoiled") if key in run}
        (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
        if label in KEPT:
            write_log(folder / f"{name}{'' if label == 'base' else '.' + label}.csv.gz", rows)
        if label == "base" and "access" in run:
            ending = "jsonl" if SYSTEMS[name]["proxy"] == "envoy" else "log"
            (folder / f"{name}.access.{ending}.gz").write_bytes(gzip.compress(run["access"]))
        print(name, label, expected[name][group][label]["total"], run["lateness"], flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(SYSTEMS))
