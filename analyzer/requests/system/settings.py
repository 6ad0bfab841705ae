"""What a replay may change: the callers' policies, the services, the load, and the drills."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.requests.system.parts import Cancels, Conditions, System

_TROUBLE_STARTS = (1 / 8, 1 / 2)
"""The earliest and the latest start of a pause or an outage, as shares of the run."""
LONGEST_PAUSE = 1 / 4
"""As a share of the run. It leaves time to recover before the last eighth."""
_REPLICA_OUTAGE = 1 / 8
"""The share of the run for which one replica of several is dead."""


class Settings(NamedTuple):
    """The changes of one replay. The first six fields have a value for each edge, and NaN keeps today's."""

    timeout: np.ndarray
    attempts: np.ndarray
    wait: np.ndarray
    hedge: np.ndarray
    deadline: np.ndarray
    scale: np.ndarray
    """A factor on the timeouts that are kept, after they are raised to `least_timeout`."""
    least_timeout: float = 0.0
    budget: float | None = None
    load: float = 1.0
    cancel: np.ndarray | float = np.nan
    """For each service or for all: 1 if it stops work that nobody awaits."""
    workers: np.ndarray | float = np.nan
    """The workers of each replica, for each service or for all."""
    pause: float = 0.0
    """Seconds for which a whole service pauses, once."""
    outage: float = 0.0
    """One replica refuses all attempts: for so long if it is the only one, and else for a part of the run."""
    loses: float = 0.0
    """The share of attempts that are lost on each edge, besides today's."""
    # How a given tool retries, for each edge or for all. Each is the field of `EDGE` of the same name.
    after_timeout: np.ndarray | float = np.nan
    after_failure: np.ndarray | float = np.nan
    growth: float = np.nan
    jitter: float = np.nan
    longest_wait: np.ndarray | float = np.nan
    most_retrying: float = np.nan

    @staticmethod
    def today(edges: int) -> "Settings":
        kept = np.full(edges, np.nan)
        return Settings(
            timeout=kept, attempts=kept, wait=kept, hedge=kept, deadline=kept, scale=np.ones(edges)
        )

    def timeouts(self, today: np.ndarray) -> np.ndarray:
        """Return each edge's timeout under these settings."""
        return np.where(
            np.isnan(self.timeout), np.maximum(today, self.least_timeout) * self.scale, self.timeout
        )

    def key(self) -> bytes:
        """Return bytes that are equal just for equal settings."""
        values = np.concatenate([np.array(field, float) for field in self], None)
        return np.where(np.isnan(values), -1.0, values).tobytes()


def with_services_set(system: System, settings: Settings, drift: float, when: float, where: float) -> System:
    """Return the system with the settings that concern its services.

    `drift` is a factor on the work of each replica that can fall behind. `when` and `where` lie from 0 to 1,
    and choose the start and the service of a pause or an outage.
    """
    services = system.services.copy()
    replicas = system.replicas.copy()
    cancel = np.where(services["apart"], np.nan, settings.cancel)
    services["cancels"] = np.select(
        [np.isnan(cancel), cancel == 1], [services["cancels"], Cancels.RUNNING], Cancels.NOTHING
    )
    workers = np.repeat(np.where(services["apart"], np.nan, settings.workers), services["replicas"])
    replicas["workers"] = np.where(np.isnan(workers), replicas["workers"], workers)
    replicas["scale"] *= np.where(system.limited, drift, 1.0)
    conditions = (
        _with_trouble(system, settings, when, where)
        if settings.pause or settings.outage
        else system.conditions
    )
    return replace(system, services=services, replicas=replicas, conditions=conditions)


def _with_trouble(system: System, settings: Settings, when: float, where: float) -> tuple[Conditions, ...]:
    """Return the replicas' conditions with the pause or outage. Outages prefer a replicated service."""
    candidates = system.services[~system.services["apart"]]
    if settings.outage and (candidates["replicas"] > 1).any():
        candidates = candidates[candidates["replicas"] > 1]
    first, count = candidates[["first_replica", "replicas"]][
        min(int(where * len(candidates)), len(candidates) - 1)
    ]
    start = system.duration * float(np.interp(when, (0, 1), _TROUBLE_STARTS))
    conditions = list(system.conditions)
    for replica in range(first, first + count) if settings.pause else ():
        speed = conditions[replica].speed.with_value(start, start + settings.pause, 0.0)
        conditions[replica] = conditions[replica]._replace(speed=speed)
    if settings.outage:
        end = start + (system.duration * _REPLICA_OUTAGE if count > 1 else settings.outage)
        conditions[first] = conditions[first]._replace(
            fails=conditions[first].fails.with_value(start, end, 1)
        )
    return tuple(conditions)
