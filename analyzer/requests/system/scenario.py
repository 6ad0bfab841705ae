"""A scenario of requests: a seeded description of clients and a server, from which a log is simulated."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from analyzer.requests.estimator.policies import STATED
from analyzer.requests.system import tables
from analyzer.requests.system.parts import EDGE, LINK, REPLICA, SERVICE, Conditions, System, Work, joined
from analyzer.requests.system.tables import Table
from analyzer.support import documents
from analyzer.support.errors import InputError
from analyzer.support.units import parse_duration
from analyzer.trace.metadata import Metadata
from analyzer.trace.rows import NO_SEQ, Event, concatenate, make_rows
from analyzer.trace.spans import Ending
from analyzer.trace.trace import Trace, in_batches, order_nodes

_EVENTS = np.array([Event.ACK, Event.TIMEOUT, Event.FAIL, Event.CANCEL])
_MIX = 1024
"""So many links stand for the shares of the endpoints, among a user's requests."""


@dataclass(frozen=True)
class RequestsScenario:
    """Its edges are those of the first node with each endpoint, then those of the second, and so on."""

    name: str
    nodes: tuple[str, ...]
    endpoints: tuple[str, ...]
    system: System
    seed: int
    metadata: Metadata

    def trace(self) -> Trace:
        log = tables.recorded(self.system, self.seed, self.name).log()
        seq, backends = np.arange(log.count), int(self.system.services["replicas"][0])
        node, endpoint = np.divmod(log.edge, max(len(self.endpoints), 1))
        columns = {"retry_of": np.where(log.previous >= 0, log.previous, NO_SEQ)}
        columns |= {"server": np.where(log.server < backends, log.server, -1)} if backends > 1 else {}
        columns |= {"endpoint": endpoint} if self.endpoints else {}
        timer = np.where(log.ending == Ending.TIMED_OUT, log.latency, np.nan)
        rows = concatenate(
            [
                make_rows(log.start, np.full(log.count, Event.TX), node=node, seq=seq, **columns),
                make_rows(log.end, _EVENTS[log.ending], node=node, seq=seq, value=timer),
            ]
        )
        rows = rows.take(np.argsort(rows.time, kind="stable"))
        return Trace(
            self.name,
            self.nodes,
            False,
            len(rows.time),
            lambda: in_batches(rows),
            self.metadata,
            servers=tuple(f"backend{number + 1}" for number in range(backends)) if backends > 1 else (),
            endpoints=self.endpoints,
        )


def build_scenario(document: Table, source: Path, seed: int | None = None) -> RequestsScenario:
    """`seed` replaces the scenario's own."""
    documents.validate(document, "requests-scenario", source)
    (seed, duration), server = tables.seed_and_duration(document, source, seed), document["server"]
    nodes, named = (tables.by_name(document.get(key, []), key, source) for key in ("nodes", "endpoints"))
    nodes = {name: nodes[name] for name in order_nodes(nodes, str(source))}
    endpoints = list(named.values()) or [({}, "server")]
    count, shares = len(endpoints), np.cumsum([table.get("share", 1) for table, _ in endpoints], dtype=float)
    mix = shares.searchsorted((np.arange(_MIX) + 0.5) / _MIX * shares[-1])
    bursts = tables.bursts(document, duration, seed, source)
    edges, starts, whose = EDGE(len(nodes) * count, leaves=duration), [], []
    for number, (node, place) in enumerate(nodes.values()):
        own, generator = edges[number * count :][:count], np.random.default_rng([seed, 2, number])
        _set_node(own, node, endpoints, source, place)
        own["owner"], own["first_next"], own["nexts"] = number * count, number * _MIX, _MIX * (count > 1)
        starts.append(tables.starts(node, place, bursts, duration, generator, source))
        whose.append(number * count + shares.searchsorted(generator.random(len(starts[-1])) * shares[-1]))
    order, work = np.argsort(start := np.concatenate(starts), kind="stable"), _work(server, endpoints, source)
    if count > 1:
        work = work._replace(
            links=LINK(len(nodes) * _MIX, edge=(np.arange(len(nodes))[:, None] * count + mix).ravel())
        )
    services, replicas, conditions = tables.service_of(server, duration, [seed, 3], source, "server")
    if work.operations["service"].any():
        services = joined(services, SERVICE(1, first_replica=len(replicas), apart=True))
        replicas, conditions = joined(replicas, REPLICA(1)), (*conditions, Conditions())
    system = System(
        duration, start[order], np.concatenate(whose)[order], edges, services, replicas, conditions, work
    )
    metadata: Metadata = {"traffic": "requests", "sized": False, "retries": "id"}
    if document.get("log", {}).get("metadata", True):
        metadata |= _settings(list(nodes), list(named), edges, server)
    return RequestsScenario(str(source), tuple(nodes), tuple(named), system, seed, metadata)


def _set_node(
    edges: np.ndarray, node: Table, endpoints: list[tuple[Table, str]], source: Path, place: str
) -> None:
    if ("rate" in node) == ("users" in node):
        raise InputError(source, "a node has either a rate or users", place)
    think, timeout = (
        parse_duration(node.get("think", 0)),
        tables.positive(node["timeout"], source, f"{place}.timeout"),
    )
    rate = node.get("rate") or node["users"] / max(think, timeout / 10)
    edges["think"], edges["operation"] = think if "users" in node else np.nan, np.arange(len(edges))
    for edge, (endpoint, own_place) in zip(edges, endpoints, strict=True):
        tables.set_policy(edge, node, rate, source, place)
        tables.set_policy(edge, node | endpoint, rate, source, own_place)


def _work(server: Table, endpoints: list[tuple[Table, str]], source: Path) -> Work:
    for endpoint, place in endpoints:
        if "service" not in server | endpoint:
            raise InputError(source, "'service' is missing", place)
    work = Work.plain(
        [tables.service_times(server | endpoint, source, place) for endpoint, place in endpoints]
    )
    work.operations["service"] = [not endpoint.get("takes_worker", True) for endpoint, _ in endpoints]
    return (
        work.mostly_idle(parse_duration(server.get("turn", "1ms")))
        if server.get("kind") == "single_thread"
        else work
    )


def _settings(nodes: list[str], endpoints: list[str], edges: np.ndarray, server: Table) -> Metadata:
    """What a log cannot always show. With it, a calm run still tells how near a storm is."""

    def of_node(own: np.ndarray) -> Table:
        alike = {
            key: own[name][0].item()
            for key, name in (STATED | {"timeout": "timeout"}).items()
            if (own[name] == own[name][0]).all()
        }
        timeouts = (
            {}
            if "timeout" in alike
            else {"timeouts": dict(zip(endpoints, own["timeout"].tolist(), strict=True))}
        )
        return {key: value for key, value in alike.items() if np.isfinite(value)} | timeouts

    stated = (
        {"workers": 1, "drops_expired": False}
        if server.get("kind", "workers") in ("workers", "sliced")
        else {}
    )
    stated |= {key: server[key] for key in ("workers", "drops_expired", "queue") if key in server}
    return {
        "format": 2,
        "nodes": dict(zip(nodes, map(of_node, np.split(edges, len(nodes))), strict=True)),
        "server": stated | ({"drops_expired": True} if server.get("cancels") else {}),
    }
