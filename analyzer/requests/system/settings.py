"""What a replay may change: the callers' policies, the services, the load, and the drills."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analyzer.requests.system.parts import Cancels, System

_TROUBLE_STARTS = (1 / 8, 1 / 2)
"""As shares of the run. With `LONGEST_PAUSE`, that leaves time to recover before its last eighth."""
LONGEST_PAUSE = 1 / 4
_DEAD_FOR = 1 / 8


class Settings(NamedTuple):
    """The first six have a value for each edge. NaN keeps today's."""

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
    """For each service or for all, as are each replica's `workers`: 1 if it stops work that nobody awaits."""
    workers: np.ndarray | float = np.nan
    pause: float = 0.0
    """Of a whole service, once."""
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
        return Settings(kept := np.full(edges, np.nan), kept, kept, kept, kept, np.ones(edges))

    def timeouts(self, today: np.ndarray) -> np.ndarray:
        return np.where(
            np.isnan(self.timeout), np.maximum(today, self.least_timeout) * self.scale, self.timeout
        )

    def key(self) -> bytes:
        """Equal for settings that are."""
        values = np.concatenate([np.array(one, float) for one in self], None)
        return np.where(np.isnan(values), -1.0, values).tobytes()


def with_services_set(system: System, settings: Settings, drift: float, when: float, where: float) -> System:
    """`drift` is a factor on the work of each replica that can fall behind. `when` and `where`, from 0 to 1,
    place a pause or an outage."""
    services, replicas, conditions = system.services.copy(), system.replicas.copy(), list(system.conditions)
    own = ~services["apart"]
    cancel, workers = (np.where(own, one, np.nan) for one in (settings.cancel, settings.workers))
    services["cancels"] = np.where(
        np.isnan(cancel), services["cancels"], (cancel == 1) * int(Cancels.RUNNING)
    )
    replicas["scale"] *= np.where(system.limited, drift, 1.0)
    workers = np.repeat(workers, services["replicas"])
    replicas["workers"] = np.where(np.isnan(workers), replicas["workers"], workers)
    if settings.pause or settings.outage:
        several = own & (services["replicas"] > 1)
        among = services[several if settings.outage and several.any() else own]
        first, count = among[["first_replica", "replicas"]][min(int(where * len(among)), len(among) - 1)]
        start = system.duration * float(np.interp(when, (0, 1), _TROUBLE_STARTS))
        for place in range(first, first + count) if settings.pause else ():
            paused = conditions[place].speed.with_value(start, start + settings.pause, 0.0)
            conditions[place] = conditions[place]._replace(speed=paused)
        if settings.outage:
            end = start + (system.duration * _DEAD_FOR if count > 1 else settings.outage)
            conditions[first] = conditions[first]._replace(
                fails=conditions[first].fails.with_value(start, end, 1)
            )
    return replace(system, services=services, replicas=replicas, conditions=tuple(conditions))
