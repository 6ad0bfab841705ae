"""A scenario of requests: a seeded description of clients and a server, from which a log is simulated."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from analyzer.requests.calls.log import Ending
from analyzer.requests.engine.simulator import MOST_SIMULATED, TooManyAttemptsError, simulate
from analyzer.requests.system.parts import (
    EDGE,
    NO_LIMIT,
    REPLICA,
    SERVICE,
    SERVICE_POINTS,
    Conditions,
    Routing,
    System,
    Work,
    most_tokens,
)
from analyzer.requests.system.steps import Steps
from analyzer.support import documents
from analyzer.support.errors import InputError, quoted
from analyzer.support.units import parse_duration
from analyzer.trace.metadata import Metadata
from analyzer.trace.rows import NO_SEQ, Event, concatenate, make_rows
from analyzer.trace.trace import Trace, in_batches, order_nodes

_MOST_EPISODES = 1_000_000
_EVENTS = np.array([Event.ACK, Event.TIMEOUT, Event.FAIL])
Table = dict[str, Any]


@dataclass(frozen=True)
class RequestsScenario:
    name: str
    nodes: tuple[str, ...]
    system: System
    seed: int
    metadata: Metadata

    def trace(self) -> Trace:
        try:
            log = simulate(self.system, self.seed, record=True).log()
        except TooManyAttemptsError as error:
            raise InputError(self.name, str(error)) from None
        if not log.count:
            raise InputError(self.name, "no request comes in so short a time", "duration")
        seq, several = np.arange(log.count), len(self.system.replicas) > 1
        retry_of, timer = (
            np.where(log.previous >= 0, log.previous, NO_SEQ),
            np.where(log.ending == Ending.TIMED_OUT, log.latency, np.nan),
        )
        starts = make_rows(
            log.start,
            np.full(log.count, Event.TX),
            node=log.edge,
            seq=seq,
            retry_of=retry_of,
            **({"server": log.server} if several else {}),
        )
        rows = concatenate(
            [starts, make_rows(log.end, _EVENTS[log.ending], node=log.edge, seq=seq, value=timer)]
        )
        rows = rows.take(np.argsort(rows.time, kind="stable"))
        servers = (
            tuple(f"backend{number + 1}" for number in range(len(self.system.replicas))) if several else ()
        )
        return Trace(
            self.name,
            self.nodes,
            False,
            len(rows.time),
            lambda: in_batches(rows),
            self.metadata,
            servers=servers,
        )


def build_scenario(document: Table, source: Path, seed: int | None = None) -> RequestsScenario:
    """`seed` replaces the scenario's own."""
    documents.validate(document, "requests-scenario", source)
    seed = int(document.get("seed", 0)) if seed is None else seed
    if seed < 0:
        raise InputError(source, "the seed must be 0 or more")
    duration, server = _positive(document["duration"], source, "duration"), document["server"]
    name, uses = Counter(table["name"] for table in document["nodes"]).most_common(1)[0]
    if uses > 1:
        raise InputError(source, f"two nodes are named {quoted(name)}", "nodes")
    places = {table["name"]: (table, f"nodes[{number}]") for number, table in enumerate(document["nodes"], 1)}
    nodes = order_nodes(places, str(source))
    bursts = _episodes(document.get("bursts"), duration, np.random.default_rng([seed, 1]), source, "bursts")
    clients, starts = EDGE(len(nodes)), []
    for number, (client, node) in enumerate(zip(clients, nodes, strict=True)):
        _fill_client(client, *places[node], duration, source)
        starts.append(
            _starts(*places[node], client, bursts, duration, np.random.default_rng([seed, 2, number]), source)
        )
    start, whose = (
        np.concatenate(starts),
        np.repeat(np.arange(len(nodes), dtype=np.int32), list(map(len, starts))),
    )
    order, count = np.argsort(start, kind="stable"), int(server.get("backends", 1))
    kind, delay = server.get("kind", "workers"), parse_duration(server.get("delay", 0))
    workers = server.get("workers", NO_LIMIT if kind == "no_queue" else 1)
    service = SERVICE(
        1,
        replicas=count,
        sliced=kind == "sliced",
        cancels=server.get("drops_expired", False),
        routing=Routing[server.get("routing", "in_turn").upper()],
        switches=1.0,
        slow_again=server.get("slow_again", 0),
        failure_latency=delay,
    )
    fails = Steps.constant(server.get("failure_share", 0))
    spells = (
        _episodes(
            server.get("spells"), duration, np.random.default_rng([seed, 3, one]), source, "server.spells"
        )
        for one in range(count)
    )
    system = System(
        duration,
        start[order],
        whose[order],
        clients,
        service,
        REPLICA(count, workers=workers, queue=server.get("queue", NO_LIMIT), delay=delay),
        tuple(Conditions(one._replace(value=np.divide(1, one.value)), fails) for one in spells),
        Work.plain([_service_times(server, source)]),
    )
    metadata: Metadata = {"traffic": "requests", "sized": False, "retries": "id"}
    if document.get("log", {}).get("metadata", True):
        metadata |= _settings(nodes, clients, server, kind != "no_queue")
    return RequestsScenario(str(source), nodes, system, seed, metadata)


def _positive(value: float | str, source: Path, place: str) -> float:
    if (seconds := parse_duration(value)) == 0:
        raise InputError(source, "it must be above 0", place)
    return seconds


def _fill_client(client: Any, table: Table, place: str, duration: float, source: Path) -> None:
    if ("rate" in table) == ("users" in table):
        raise InputError(source, "a node has either a rate or users", place)
    client.timeout, client.attempts = (
        _positive(table["timeout"], source, f"{place}.timeout"),
        table.get("attempts", 1),
    )
    client.after_timeout = client.after_failure = 1.0
    client.wait, client.growth = parse_duration(table.get("retry_wait", 0)), table.get("retry_growth", 2)
    client.jitter, client.longest_wait = (
        table.get("retry_jitter", 0),
        parse_duration(table.get("retry_cap", "1h")),
    )
    client.think, client.leaves = (
        parse_duration(table.get("think", 0)) if "users" in table else np.nan,
        duration,
    )
    rate = table.get("rate") or table["users"] / max(client.think, client.timeout / 10)
    client.budget = table.get("retry_budget", np.inf)
    client.most_tokens = most_tokens(client.budget, rate)


def _starts(
    table: Table,
    place: str,
    client: Any,
    bursts: Steps,
    duration: float,
    generator: np.random.Generator,
    source: Path,
) -> np.ndarray:
    if "users" in table:
        return generator.random(int(table["users"])) * min(client.think, duration)
    times = np.r_[bursts.time[bursts.time < duration], duration]
    totals = bursts.integral(times) * table["rate"]
    if totals[-1] > MOST_SIMULATED:
        raise InputError(source, f"more requests than the limit of {MOST_SIMULATED:,}", f"{place}.rate")
    return np.interp(generator.random(generator.poisson(totals[-1])) * totals[-1], totals, times)


def _episodes(
    table: Table | None, duration: float, generator: np.random.Generator, source: Path, place: str
) -> Steps:
    """1 between them, and their factor in them. A spell without a factor is a pause. None starts in the last
    quarter of the run, where it would pass for a storm."""
    if table is None:
        return Steps.constant(1.0)
    gap, length = (sorted(map(parse_duration, table[key])) for key in ("gap", "length"))
    if duration > _MOST_EPISODES * (gap[0] + length[0]):
        raise InputError(
            source, f"they could come more often than the limit of {_MOST_EPISODES:,} times", place
        )
    count = int(duration / (gap[0] + length[0])) + 1
    edges = generator.uniform((gap[0], length[0]), (gap[1], length[1]), (count, 2)).cumsum().reshape(count, 2)
    edges = edges[edges[:, 0] < 0.75 * duration]
    return Steps(
        np.r_[0.0, edges.ravel()], np.r_[1.0, np.tile([table.get("factor", np.inf), 1.0], len(edges))]
    )


def _service_times(server: Table, source: Path) -> np.ndarray:
    """Lognormal, but for a share of slow ones, which are uniform."""
    slow, sigma = round(server.get("slow_share", 0) * SERVICE_POINTS), server.get("sigma", 0.5)
    usual = np.exp(
        sigma
        * np.array(
            [
                NormalDist().inv_cdf((one + 0.5) / (SERVICE_POINTS - slow))
                for one in range(SERVICE_POINTS - slow)
            ]
        )
    )
    usual *= _positive(server["service"], source, "server.service") / usual.mean()
    least, most = map(parse_duration, server.get("slow", (0, 0)))
    return np.r_[usual, np.linspace(least, most, slow)]


def _settings(nodes: tuple[str, ...], clients: np.ndarray, server: Table, limited: bool) -> Metadata:
    """What a log cannot always show. With it, a calm run still tells how near a storm is."""
    keys = {"timeout": "timeout", "attempts": "attempts", "retry_wait": "wait", "retry_growth": "growth"}
    keys |= {"retry_jitter": "jitter", "retry_cap": "longest_wait", "retry_budget": "budget"}
    stated = {"workers": 1, "drops_expired": False} if limited else {}
    return {
        "format": 2,
        "nodes": {
            node: {key: client[name].item() for key, name in keys.items() if np.isfinite(client[name])}
            for node, client in zip(nodes, clients, strict=True)
        },
        "server": stated
        | {key: server[key] for key in ("workers", "drops_expired", "queue") if key in server},
    }
