"""A fitted log: its demand, its clients and its server, from which systems to replay are drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from analyzer.requests.calls.clock import blur_of, spread_out
from analyzer.requests.calls.log import Log
from analyzer.requests.fit.chance import Chance, Doubt
from analyzer.requests.fit.clients import Policies, Settings, fit_policies
from analyzer.requests.fit.demand import Demand, fit_demand
from analyzer.requests.fit.routes import Routes, find_backends, fit_routes
from analyzer.requests.fit.server import ServerFit, Stated, fit_server
from analyzer.requests.system.parts import NO_LIMIT, System

PAUSE_STARTS = (1 / 8, 1 / 2)
"""As shares of the run. With `LONGEST_PAUSE`, that leaves time to recover before its last eighth."""
LONGEST_PAUSE = 1 / 4


@dataclass(frozen=True)
class Fitted:
    log: Log
    backend: np.ndarray
    demand: Demand
    policies: Policies
    servers: dict[str, tuple[ServerFit, float]]
    routes: Routes
    blur: float
    """The step of the time stamps, if it hides which attempts overlapped."""

    @property
    def server(self) -> ServerFit:
        """The likeliest."""
        return next(iter(self.servers.values()))[0]


class World:
    """One account of all that the log leaves open."""

    def __init__(self, fitted: Fitted, number: int) -> None:
        self.fitted, self.number, self._chance = fitted, number, Chance(number)
        server = fitted.servers[
            self._chance.pick(Doubt.KIND, {name: weight for name, (_, weight) in fitted.servers.items()})
        ][0]
        self._limited = server.kind.limited
        self._server, self._table_of = server.draw(self._chance), server.services.table_of

    @property
    def drops(self) -> bool:
        return bool(self._chance.taken.get(Doubt.DROPS))

    @property
    def unlimited(self) -> bool:
        """Whether nothing that clients do can hold up an attempt."""
        return bool((self._server["replicas"]["workers"] >= NO_LIMIT).all())

    def system(self, settings: Settings, drift: float = 1.0) -> tuple[System, dict[Doubt, object]]:
        """And the choices that it rests on. `drift` is a factor on the work of a server that can fall
        behind."""
        fitted, chance, server = self.fitted, Chance(self.number), dict(self._server)
        duration, clients = fitted.demand.duration, fitted.policies.draw(settings, chance)
        clients["operation"] = self._table_of
        for whose, loop in fitted.demand.loops.items():
            client = clients[whose]
            client.think, client.steady_think, client.leaves = loop.think, loop.steady, loop.last
        server["replicas"] = server["replicas"].copy()
        server["replicas"]["scale"] *= drift if self._limited else 1.0
        if settings.pause:
            start = duration * float(np.interp(chance.uniform("pause"), (0, 1), PAUSE_STARTS))
            server["conditions"] = tuple(
                one._replace(speed=one.speed.with_value(start, start + settings.pause, 0.0))
                for one in server["conditions"]
            )
        server["services"]["routing"], server["services"]["switches"] = (
            fitted.routes.routing,
            fitted.routes.switches,
        )
        firsts = fitted.demand.draw(settings.load, np.random.default_rng(self.number))
        return System(
            duration, *firsts, clients, shares=fitted.routes.shares, **server
        ), self._chance.taken | chance.taken


def fit_log(
    log: Log,
    timeouts: np.ndarray,
    nodes: Sequence[Mapping[str, Any]],
    stated: Stated,
    linked: bool,
    time_step: float | None,
) -> Fitted:
    """`timeouts` and `nodes` are what flags and metadata say of each client."""
    log = spread_out(log, blur) if (blur := blur_of(log, time_step)) else log
    backend, clients = find_backends(log), len(nodes)
    return Fitted(
        log,
        backend,
        fit_demand(log, clients),
        fit_policies(log, timeouts, nodes, linked),
        fit_server(log, backend, clients, stated, blur > 0),
        fit_routes(log, backend, clients),
        blur,
    )
