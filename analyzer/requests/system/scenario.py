"""A scenario of requests: a seeded description of clients and a server, from which a log is simulated."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from analyzer.requests.estimator.policies import STATED
from analyzer.requests.system import tables
from analyzer.requests.system.parts import EDGE, LINK, REPLICA, SERVICE, Conditions, System, Work, joined
from analyzer.requests.system.tables import ScenarioTable
from analyzer.support import documents
from analyzer.trace.metadata import Metadata
from analyzer.trace.rows import NO_SEQ, Event, concatenate, make_rows
from analyzer.trace.spans import Ending
from analyzer.trace.trace import Trace, in_batches, order_nodes

_END_EVENTS = np.array([Event.ACK, Event.TIMEOUT, Event.FAIL, Event.CANCEL])
"""In the order of `Ending`."""
_MIX_LINKS = 1024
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
        log = tables.record_run(self.system, self.seed, self.name).log()
        seq = np.arange(log.count)
        backends = int(self.system.services["replicas"][0])
        node, endpoint = np.divmod(log.edge, max(len(self.endpoints), 1))
        columns = {"retry_of": np.where(log.previous >= 0, log.previous, NO_SEQ)}
        columns |= {"server": np.where(log.server < backends, log.server, -1)} if backends > 1 else {}
        columns |= {"endpoint": endpoint} if self.endpoints else {}
        timer = np.where(log.ending == Ending.TIMED_OUT, log.latency, np.nan)
        rows = concatenate(
            [
                make_rows(log.start, np.full(log.count, Event.TX), node=node, seq=seq, **columns),
                make_rows(log.end, _END_EVENTS[log.ending], node=node, seq=seq, value=timer),
            ]
        )
        rows = rows.take(np.argsort(rows.time, kind="stable"))
        return Trace(
            name=self.name,
            nodes=self.nodes,
            fluid=False,
            rows=len(rows.time),
            read=lambda: in_batches(rows),
            metadata=self.metadata,
            servers=tuple(f"backend{number + 1}" for number in range(backends)) if backends > 1 else (),
            endpoints=self.endpoints,
        )


def build_scenario(document: dict[str, Any], source: Path, seed: int | None = None) -> RequestsScenario:
    """Return the scenario that a parsed file describes. `seed` replaces its own."""
    documents.validate(document, "requests-scenario", source)
    top = ScenarioTable(document, source)
    seed = tables.seed_of(top, seed)
    duration = top.positive_seconds("duration")
    server = top.table("server")
    nodes = top.tables_by_name("nodes")
    nodes = {name: nodes[name] for name in order_nodes(nodes, str(source))}
    named_endpoints = top.tables_by_name("endpoints")
    endpoints = list(named_endpoints.values()) or [ScenarioTable({}, source, "server")]
    cumulative_shares = np.cumsum([endpoint.get("share", 1) for endpoint in endpoints], dtype=float)

    def endpoints_at(quantiles: np.ndarray) -> np.ndarray:
        return cumulative_shares.searchsorted(quantiles * cumulative_shares[-1])

    factor = tables.demand_factor(top, duration, seed)
    edges = EDGE(len(nodes) * len(endpoints), leaves=duration)
    first_edges = np.arange(len(nodes)) * len(endpoints)
    starts = []
    start_edges = []
    for number, (node, of_node) in enumerate(zip(nodes.values(), np.split(edges, len(nodes)), strict=True)):
        _set_node(of_node, node, endpoints)
        of_node["owner"] = first_edges[number]
        of_node["first_next"] = number * _MIX_LINKS
        of_node["nexts"] = _MIX_LINKS if len(endpoints) > 1 else 0
        generator = np.random.default_rng([seed, tables.DEMAND_STREAM, number])
        starts.append(tables.first_requests(node, factor, duration, generator))
        start_edges.append(first_edges[number] + endpoints_at(generator.random(len(starts[-1]))))
    work = _work(server, endpoints)
    if len(endpoints) > 1:
        mix = endpoints_at((np.arange(_MIX_LINKS) + 0.5) / _MIX_LINKS)
        work = work._replace(links=LINK(len(nodes) * _MIX_LINKS, edge=(first_edges[:, None] + mix).ravel()))
    services, replicas, conditions = tables.build_service(server, duration, [seed, tables.SERVICE_STREAM])
    if cache := server.table("cache"):
        _set_cache(services, cache, rate=sum(map(_rough_rate, nodes.values())))
        work.operations["cached"] = work.operations["service"] == 0
    if work.operations["service"].any():
        services = joined(services, SERVICE(1, first_replica=len(replicas), apart=True))
        replicas = joined(replicas, REPLICA(1))
        conditions = (*conditions, Conditions())
    order = np.argsort(start := np.concatenate(starts), kind="stable")
    system = System(
        duration=duration,
        first_start=start[order],
        first_edge=np.concatenate(start_edges)[order],
        edges=edges,
        services=services,
        replicas=replicas,
        conditions=conditions,
        work=work,
    )
    metadata: Metadata = {"traffic": "requests", "sized": False, "retries": "id"}
    if top.table("log").get("metadata", True):
        metadata |= _stated_settings(list(nodes), list(named_endpoints), edges, server)
    return RequestsScenario(str(source), tuple(nodes), tuple(named_endpoints), system, seed, metadata)


def _rough_rate(node: ScenarioTable) -> float:
    """Return about how many requests the node makes in a second. Users wait a tenth of a timeout at least."""
    return node.get("rate") or node["users"] / max(
        node.seconds("think"), node.positive_seconds("timeout") / 10
    )


def _set_node(edges: np.ndarray, node: ScenarioTable, endpoints: list[ScenarioTable]) -> None:
    if ("rate" in node) == ("users" in node):
        raise node.error("a node has either a rate or users")
    edges["think"] = node.seconds("think") if "users" in node else np.nan
    edges["operation"] = np.arange(len(edges))
    for edge, endpoint in zip(edges, endpoints, strict=True):
        tables.set_policy(
            edge, node, _rough_rate(node)
        )  # So that an error in the node's keys names the node.
        tables.set_policy(edge, endpoint.with_defaults(node), _rough_rate(node))


def _set_cache(service: np.ndarray, cache: ScenarioTable, rate: float) -> None:
    """Give the service a cache, as warm at the start as `rate` lookups a second leave it."""
    service["keys"] = cache["keys"]
    service["skew"] = cache.get("skew", 1)
    service["ttl"] = cache.positive_seconds("ttl")
    service["lookups"] = rate * service["ttl"]
    service["hit_latency"] = cache.seconds("hit_latency", "1ms")
    service["flushed"] = cache.seconds("flush_at") if "flush_at" in cache else -np.inf


def _work(server: ScenarioTable, endpoints: list[ScenarioTable]) -> Work:
    """Return an operation for each endpoint. Those that take no worker belong to a second service."""
    with_server = [endpoint.with_defaults(server) for endpoint in endpoints]
    for endpoint in with_server:
        if "service" not in endpoint:
            raise endpoint.error("'service' is missing")
    work = Work.plain(list(map(tables.service_times, with_server)))
    work.operations["service"] = [not endpoint.get("takes_worker", True) for endpoint in endpoints]
    return work.mostly_idle(server.seconds("turn", "1ms")) if server.get("kind") == "single_thread" else work


def _stated_settings(
    nodes: list[str], endpoints: list[str], edges: np.ndarray, server: ScenarioTable
) -> Metadata:
    """Return the settings that a log cannot always show, but which tell how near a storm is."""

    def of_node(of_edges: np.ndarray) -> Metadata:
        fields = STATED | {"timeout": "timeout"}
        shared = {
            key: of_edges[name][0].item()
            for key, name in fields.items()
            if (of_edges[name] == of_edges[name][0]).all()
        }
        stated: Metadata = {key: value for key, value in shared.items() if np.isfinite(value)}
        if "timeout" not in shared:
            stated["timeouts"] = dict(zip(endpoints, of_edges["timeout"].tolist(), strict=True))
        return stated

    has_workers = server.get("kind", "workers") in ("workers", "sliced")
    of_server = {"workers": 1, "drops_expired": False} if has_workers else {}
    of_server |= {key: server[key] for key in ("workers", "drops_expired", "queue") if key in server}
    if server.get("cancels"):
        of_server["drops_expired"] = True
    by_node = dict(zip(nodes, map(of_node, np.split(edges, len(nodes))), strict=True))
    return {"format": 2, "nodes": by_node, "server": of_server}
